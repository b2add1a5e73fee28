"""Conjugate gradients with a running bound on the error.

The library versions report neither such a bound nor negative curvature, and cannot stop as soon
as a caller's question is decided. Certificates need all three.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..runtime.lanes import inner_loop
from .vectors import divide, eps, norm

# The limit suffices for a condition number of about 1/ε on a small system, and caps a large one at seconds.
_SPARE_ITERATIONS, _ITERATIONS_PER_DIMENSION, _MOST_ITERATIONS = 200, 50, 20_000


class KrylovRun(NamedTuple):
    """The state of a solve of A·y = b with ‖b‖ = 1 and preconditioner M."""

    solution: Array
    residual: Array
    direction: Array
    residual_energy: Array
    """rᵀM⁻¹r"""
    energy: Array
    """yᵀAy, a lower bound on bᵀA⁻¹b."""
    radau_factor: Array
    """The φ in the Gauss-Radau error bound φ·rᵀM⁻¹r/λ_min."""
    largest_curvature: Array
    last_curvature: Array
    indefinite: Array
    iterations: Array

    def error_bound(self, smallest_eigenvalue: Array | float = 0.0) -> Array:
        """An upper bound on bᵀA⁻¹b − energy, by Gauss-Radau quadrature.

        It holds if no eigenvalue of M⁻¹A is below `smallest_eigenvalue`. Where that is zero, it
        holds unless the matrix is singular to working precision.
        """
        floor = jnp.where(
            smallest_eigenvalue > 0, smallest_eigenvalue, eps(self.energy) * self.largest_curvature
        )
        bound = divide(self.residual_energy * self.radau_factor, floor, jnp.inf)
        return jnp.where(self.indefinite, jnp.inf, jnp.where(self.residual_energy == 0, 0, bound))

    def error_bound_above(self, verified_floor: Array) -> Array:
        """`error_bound` at the lower of this floor and ε·`largest_curvature`; infinite for a floor of 0."""
        floor = jnp.minimum(verified_floor, eps(self.energy) * self.largest_curvature)
        return jnp.where(verified_floor > 0, self.error_bound(floor), jnp.inf)


def iteration_limit(size: int) -> int:
    """The default limit. Rounding delays convergence far beyond `size` steps on ill-conditioned systems."""
    return min(_SPARE_ITERATIONS + _ITERATIONS_PER_DIMENSION * size, _MOST_ITERATIONS)


def conjugate_gradients(
    apply: Callable[[Array], Array],
    right_side: Array,
    is_enough: Callable[[KrylovRun], Array],
    precondition: Callable[[Array], Array] = lambda residual: residual,
    limit: Array | int | None = None,
) -> tuple[KrylovRun, Array]:
    """Solve for `right_side` scaled to length 1. Returns the final state and that length."""
    length = norm(right_side)
    residual = divide(right_side, length)
    direction = precondition(residual)
    zero = jnp.zeros_like(length)
    start = KrylovRun(
        jnp.zeros_like(residual),
        residual,
        direction,
        residual @ direction,
        zero,
        zero + 1,
        zero,
        zero,
        jnp.bool(False),
        jnp.int32(0),
    )
    limit = iteration_limit(len(residual)) if limit is None else limit

    def unfinished(state: KrylovRun) -> Array:
        return (
            (state.residual_energy > 0) & ~state.indefinite & (state.iterations < limit) & ~is_enough(state)
        )

    def iterate(state: KrylovRun) -> KrylovRun:
        image = apply(state.direction)
        curvature = state.direction @ image / state.residual_energy
        definite = curvature > 0
        amount = jnp.where(definite, 1 / curvature, 0)
        residual = jnp.where(definite, state.residual - amount * image, state.residual)
        preconditioned = precondition(residual)
        residual_energy = residual @ preconditioned
        decay = residual_energy / state.residual_energy
        return KrylovRun(
            solution=state.solution + amount * state.direction,
            residual=residual,
            direction=jnp.where(definite, preconditioned + decay * state.direction, state.direction),
            residual_energy=residual_energy,
            energy=state.energy + amount * state.residual_energy,
            radau_factor=state.radau_factor / (state.radau_factor + decay),
            largest_curvature=jnp.fmax(state.largest_curvature, curvature),
            last_curvature=curvature,
            indefinite=~definite,
            iterations=state.iterations + 1,
        )

    return inner_loop(unfinished, iterate, start), length
