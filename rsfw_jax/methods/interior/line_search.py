"""A backtracking line search along Newton's step, until the problem is near enough to its quadratic model.

The Lagrangian may rise above its tangent by less than the model's decrease, which is Armijo's condition. A
curved row may exceed its linearisation by no more than its own size, since a step could otherwise end far
outside a row whose multiplier is small. A quadratic program never backtracks.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...geometry.margins import SUM_ROUNDINGS
from ...linalg.vectors import divide, eps, finite_part, reduce_together
from .cones.product import Cones
from .newton import Direction
from .point import COLD, PrimalDual
from .problem import Point, ScaledProblem

_MOST_TRIALS = 40
_SUFFICIENT_DECREASE = 0.1


class Search(NamedTuple):
    point: Point
    size: Array
    """The step size, or zero if none was acceptable."""
    remainder: Array
    """An estimate of the error of the Lagrangian's quadratic model at `point`."""
    curvature: Array
    """The Lagrangian's mean curvature along the step. Zero if it is quadratic or the first trial passed."""
    is_blocked: Array
    """Whether the search met points where f or a constraint is not finite."""


def search_line(
    problem: ScaledProblem,
    cones: Cones,
    current: PrimalDual,
    direction: Direction,
    trial: Callable[[Array], Array],
) -> Search:
    """`trial(size)` is the point at a step size."""
    start, curved, is_cold = current.point, problem.constraints.curved_span, current.phase == COLD
    jacobian_of = problem.constraints.curved_jacobian
    multipliers, normals = cones.multipliers(current.pairs)[curved], jacobian_of(start.normals)
    gradient, values, roundoff = finite_part(start.gradient), start.values[curved], eps(start.x)
    slope = gradient + normals.transposed_times(multipliers)
    largest_excess = 1 + jnp.abs(values) + normals.entrywise(jnp.abs).times(jnp.abs(start.x))
    noise, total = reduce_together(
        sums=[[roundoff * jnp.abs(slope * start.x), jnp.abs(multipliers) * start.rounding[curved]], values]
    )
    noise = SUM_ROUNDINGS * (noise + roundoff * jnp.abs(start.value))
    leeway = noise + jnp.where(is_cold, _SUFFICIENT_DECREASE * direction.complementarity, 0)
    is_start_defined = jnp.isfinite(start.value + total)

    def attempt(state: tuple[Search, Array, Array]) -> tuple[Search, Array, Array]:
        """One trial. The next size is −1 once a trial is accepted, and zero once the trials run out."""
        last, size, trials = state
        point = problem.evaluate(jnp.where(size > 0, trial(size), start.x))
        step, gain = point.x - start.x, size * direction.gain
        excess = point.values[curved] - values - normals.times(step)
        there = point.gradient + jacobian_of(point.normals).transposed_times(multipliers)
        rise, bend, squared_length, of_rows, total, is_far = reduce_together(
            sums=[
                [-gradient * step, multipliers * excess],
                (there - slope) * step,
                step**2,
                jnp.abs(multipliers * excess),
                [there, point.values[curved]],
            ],
            maxima=[excess > largest_excess],
        )
        rise += point.value - start.value
        allowed, departure = (1 - _SUFFICIENT_DECREASE) * gain + leeway, jnp.abs(bend - 2 * rise)
        # Where the values are mostly rounding error, the slopes decide.
        is_near = (rise <= allowed) | ((bend <= 1.2 * gain) & (rise <= allowed + noise / roundoff**0.5))
        # The first step is moved inside the bounds, and may rise as long as f looks quadratic along it.
        is_near |= is_cold & (departure <= _SUFFICIENT_DECREASE * rise)
        is_defined = jnp.isfinite(point.value + total)
        is_accepted = (is_defined & ((is_near & (is_far == 0)) | ~is_start_defined)) | (size == 0)
        curvature = jnp.where(
            (trials > 0) & (departure > roundoff**0.5 * bend),
            jnp.maximum(finite_part(divide(bend, squared_length)), 0),
            0,
        )
        found = Search(
            point, size, finite_part(of_rows + departure), curvature, last.is_blocked | ~is_defined
        )
        shorter = size * jnp.clip(finite_part(divide(gain, 2 * rise)), 0.1, 0.5) * (trials < _MOST_TRIALS)
        return found, jnp.where(is_accepted, -1, shorter), trials + 1

    zero = jnp.zeros_like(noise)
    size = jnp.where(direction.is_indefinite, -1, direction.longest)
    first = Search(start, zero, zero, zero, jnp.bool(False)), size, jnp.int32(0)
    return jax.lax.while_loop(lambda state: state[1] >= 0, attempt, first)[0]
