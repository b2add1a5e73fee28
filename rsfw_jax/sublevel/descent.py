"""Line searches and safeguards for a convex function that may have kinks, flat directions and a domain."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.boundary_search import boundary_step
from ..geometry.constraint import Constraint
from ..geometry.margins import NORM_ROUNDINGS
from ..linalg.vectors import divide, eps, finite_part
from ..runtime.lanes import until

# Enough halvings to get from 1 down to ε: `_MAX_TRIALS` in float64, and `_MAX_HALVINGS` in float32.
_MAX_TRIALS = 60
_MAX_HALVINGS = 30
# The strong Wolfe curvature condition: the share of the initial slope that may remain at the end of a step.
_SLOPE_TOLERANCE = 0.1
# At an approximate boundary point, h may be off by this share of the depth.
_ROUGHLY = 1e-3
# A line search ends once its bracket is narrower than this share of the step size.
_NARROW_BRACKET = 0.01
# A coordinate that a step would shrink by more than this share is shrunk geometrically instead.
_LARGE_SHRINKAGE = 0.5


def squared_hessian(h: Constraint, x: Array, normal: Array, weight: Array) -> Callable[[Array], Array]:
    """The product with ∇²h + weight·∇h∇hᵀ.

    That is the Hessian of a quadratic function of h, which has the same sublevel sets. Unlike a norm's
    Hessian it is not singular along rays.
    """
    hessian = h.hessian_operator(x)
    return lambda vector: finite_part(hessian(vector)) + (weight * (normal @ vector)) * normal


def distance_to_boundary(h: Constraint, center: Array, depth: Array, direction: Array) -> Array:
    """Approximately the multiple of `direction` that leads from the centre to the boundary."""
    return boundary_step(
        lambda amount: h.value_and_gradient(center + amount * direction)[0],
        -depth,
        jnp.zeros_like(depth),
        _ROUGHLY * depth,
        jnp.inf,
    )[0]


def line_minimum(slope_at: Callable[[Array], Array], slope: Array, longest: float) -> Array:
    """A step of up to `longest` near the minimum of a convex function, whose slope at zero is `slope`.

    The search uses slopes only, which stay accurate where differences of values are lost to rounding. A slope
    of NaN stands for a point outside the domain.
    """

    class Bracket(NamedTuple):
        trial: Array
        low: Array
        high: Array
        done: Array
        trials: Array

    def iterate(state: Bracket) -> Bracket:
        seen = slope_at(state.trial)
        found = jnp.abs(seen) <= -_SLOPE_TOLERANCE * slope
        falling = found | (seen < 0)
        low, high = jnp.where(falling, state.trial, state.low), jnp.where(falling, state.high, state.trial)
        # Jumps grow with the number of trials, so that any scale is reached in a few.
        jump = 2.0 ** (state.trials + 1).astype(slope.dtype)
        middle = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / jump)
        middle = jnp.where(jnp.isfinite(high), middle, low * jump)
        secant = state.trial * divide(slope, slope - seen)
        usable = (state.trials == 0) & (low < secant) & (secant < high)
        done = found | (low >= longest) | (high - low <= _NARROW_BRACKET * low) | (high == 0)
        return Bracket(
            jnp.minimum(jnp.where(usable, secant, middle), longest), low, high, done, state.trials + 1
        )

    one = jnp.ones_like(slope)
    first = Bracket(one, 0 * one, jnp.inf * one, ~(slope < 0), jnp.int32(0))
    return jax.lax.while_loop(lambda state: ~state.done & (state.trials < _MAX_TRIALS), iterate, first).low


def bent_into_domain(h: Constraint, y: Array, step: Array, center: Array) -> Array:
    """`step`, with only those entries shortened that take it out of the domain; else `step` itself.

    Shortening the whole step for the sake of one tiny coordinate would halt all the others. First,
    entries that head for zero shrink by a factor, as they would in logarithms. Then those whose
    derivative is still undefined are halved.
    """
    ratio = divide(step, y)
    smallest = jnp.minimum(eps(y) ** 2 * jnp.abs(center), jnp.abs(y))
    shrunk = jnp.sign(y) * jnp.maximum(
        jnp.abs(y) * jnp.maximum(jnp.exp(ratio), NORM_ROUNDINGS * eps(y)), smallest
    )
    short_of_zero = jnp.where(ratio < -_LARGE_SHRINKAGE, shrunk - y, step)

    def iterate(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        trial, _, _, count = state
        value, normal = h.value_and_gradient(y + trial)
        undefined = ~jnp.isfinite(normal)
        inside = jnp.isfinite(value) & ~jnp.any(undefined)
        shorter = jnp.where(count == 0, short_of_zero, jnp.where(undefined, trial / 2, trial))
        hopeless = (count > 0) & (~jnp.any(undefined) | (count > _MAX_HALVINGS))
        return jnp.where(inside, trial, shorter), inside, inside | hopeless, count + 1

    no = jnp.bool(False)
    bent, inside, _, _ = until(lambda state: state[2], iterate, (step, no, no, jnp.int32(0)))
    return jnp.where(inside, bent, step)
