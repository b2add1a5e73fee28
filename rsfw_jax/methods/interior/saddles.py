"""The search for negative curvature that precedes a stop, unless f is known to be convex."""

import jax
import jax.numpy as jnp
from jax import Array

from ...linalg.factorisations import cholesky
from ...linalg.orthonormal import relative_shift
from ...linalg.probes import generic_vector
from ...linalg.vectors import eps
from ..negative_curvature import lowest_curvature
from .cones.product import Cones
from .point import PrimalDual
from .problem import ScaledProblem

_MOST_PRODUCTS = 24
# Active rows get a penalty of this multiple of the curvature found, to keep the direction tangent to them.
_PENALTY = 100.0


def is_semidefinite(hessian: Array) -> Array:
    shift = relative_shift(hessian) * jnp.abs(jnp.diagonal(hessian)) + jnp.finfo(hessian.dtype).tiny ** 0.5
    return jnp.isfinite(cholesky(hessian + jnp.diag(shift))[-1, -1])


def look_for_escape(
    problem: ScaledProblem, cones: Cones, current: PrimalDual, least_gain: Array
) -> tuple[Array, Array, Array]:
    """Whether f is not convex, a step along negative curvature of the Lagrangian, and that curvature.

    The first search is of f's own Hessian. If it finds negative curvature, a second searches the Lagrangian's
    along the active constraints. Curvature counts only if it could gain `least_gain` over a typical length.
    """
    x, size, y = current.point.x, problem.size, cones.multipliers(current.pairs)
    binds = jnp.abs(y) > eps(y) ** 0.5 * jnp.max(jnp.abs(current.point.gradient))
    of_objective, of_rows = problem.objective_hessian(x), problem.row_curvature(x, y)
    jacobian, start = problem.jacobian(current.point), generic_vector(x)
    least = jnp.maximum(2 * least_gain, eps(x) ** 0.5 * jnp.mean(jnp.abs(current.point.gradient)))

    def search(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, found, passes = state
        is_free = (passes == 0) | ~binds[:size]

        def product(vector: Array) -> Array:
            held = jacobian.transposed_times(jnp.where(binds[size:], jacobian.times(vector), 0))
            return is_free * (
                of_objective(vector) + passes * of_rows(vector) - _PENALTY * size * found * held
            )

        way, curvature = lowest_curvature(product, is_free * start, jnp.int32(min(2 * size, _MOST_PRODUCTS)))
        return way, jnp.where(curvature < -least, curvature, 0), passes + 1

    way, curvature, passes = jax.lax.while_loop(
        lambda state: (state[2] == 0) | ((state[2] == 1) & (state[1] < 0)),
        search,
        (start, jnp.zeros_like(least), jnp.zeros_like(least)),
    )
    return passes > 1, jnp.where(curvature < 0, way, 0), curvature
