"""The line search of a step in the ball. One loop evaluates f, whichever direction it follows.

The first direction leads to the model's minimum. If that gains far less than the model predicted, the
Frank-Wolfe segment is searched too. So is the random rows' segment, if the paper's short step on it could
gain more. The searches rely on slopes, which resolve a decrease that is below the rounding of the values.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ....geometry.geometry import Geometry
from ....geometry.margins import SUM_ROUNDINGS, inward_factor
from ....linalg.products import dots
from ....linalg.vectors import eps
from ....objectives.structured import StructuredObjective
from ....runtime.lanes import until
from ....runtime.trees import select
from ....sections.section import Target
from ....sections.unit_ball import semi_axes
from ....steps.corrective import LEAST_SHARE_OF_PROMISE, SLOPE_TOLERANCE
from ....steps.searches import MAX_TRIALS, Bracket, exact_tolerance
from ....steps.segment import MEASURABLE
from ...negative_curvature import MAX_SADDLE_TRIALS
from ..descent import Point
from .saddles import Saddle


def pulled_inside(geometry: Geometry, x: Array) -> Array:
    """`x` if it is inside, and else the point where the ray from the centre to `x` meets the boundary."""
    outward = geometry.from_center(x)
    squared_length = jnp.sum((outward / semi_axes(geometry)) ** 2)
    inside = inward_factor(x) / jnp.sqrt(squared_length) * outward
    return jnp.where(squared_length > 1, inside if geometry.center is None else geometry.center + inside, x)


class Directions(NamedTuple):
    """The full steps to search along, in the user's variables, with their predicted decreases of f."""

    newton: Array
    promise: Array
    vertex: Array
    random: Array
    short_step_bound: Array


class Outcome(NamedTuple):
    point: Point
    gain: Array
    step_size: Array
    rounding: Array
    """The change in f that rounding errors in f and in x can explain."""
    is_concave: Array
    is_blocked: Array
    """Whether a search ended only because f is not finite further on."""
    is_unbounded: Array
    """Whether f was −∞."""


class _Search(NamedTuple):
    outcome: Outcome
    bracket: Bracket
    target: Array


def search(
    objective: StructuredObjective,
    geometry: Geometry,
    start: Point,
    scale: Array,
    directions: Directions,
    first_target: Array,
    saddle: Saddle | None,
) -> Outcome:
    """The best trial point, or `start`. f varies by about `scale`."""
    x, _, value, gradient = start
    no, zero = jnp.bool(False), jnp.zeros_like(value)

    def attempt(state: _Search) -> _Search:
        best, bracket, target = state
        size, is_newton = bracket.trial, target == Target.MODEL_MINIMUM
        if saddle is not None:
            size = jnp.where(saddle.is_sought, saddle.multiple(bracket.trials), size)
        fallback = jnp.where(target == Target.RANDOM_VERTEX, directions.random, directions.vertex)
        aim = x + size * jnp.where(is_newton, directions.newton, fallback)
        trial = Point.at(objective, pulled_inside(geometry, aim))
        # The changes that the slopes at the two ends predict.
        step = trial.x - x
        here, there, terms = dots((gradient, step), (trial.gradient, step), (jnp.abs(gradient), jnp.abs(x)))
        change, rounding = trial.value - value, SUM_ROUNDINGS * eps(x) * (jnp.abs(value) + terms)
        is_finite, noise = jnp.isfinite(change + there), rounding + eps(x) ** 0.5 * scale

        # For a convex f a falling slope proves a decrease, and a rising one bounds the increase.
        is_falling = is_finite & (there <= 0) & (change <= noise)
        is_no_higher = is_finite & ((change <= 0) | ((there <= rounding) & (change <= noise)))
        gain = jnp.where(
            jnp.abs(here) + jnp.abs(change) > MEASURABLE * rounding, -change, -(here + there) / 2
        )
        gain = jnp.where(is_falling & (here <= there), jnp.maximum(gain, -there), gain)
        is_taken = is_no_higher & (gain >= jnp.where(best.step_size == 0, -rounding, best.gain))
        is_concave = (change < here - noise) & (there < here - noise)

        tolerance = jnp.where(target == Target.RANDOM_VERTEX, exact_tolerance(x), zero + SLOPE_TOLERANCE)
        is_flat = jnp.abs(there) <= tolerance * jnp.abs(here) + rounding
        is_found = is_no_higher & (is_flat | (is_falling & (size == 1)))
        slope = jnp.where(is_finite, there / size, jnp.inf)
        bracket = bracket.narrowed(here / size, slope, is_falling)
        is_over = is_found | ~(here < 0) | bracket.is_narrow(tolerance) | (bracket.trials >= MAX_TRIALS)
        is_blocked = is_over & ~is_found & jnp.isinf(bracket.high_slope)

        best_gain = jnp.where(is_taken, gain, best.gain)
        is_misled = is_newton & ~(best_gain + rounding >= LEAST_SHARE_OF_PROMISE * directions.promise)
        owes_random = (target != Target.RANDOM_VERTEX) & (best_gain + rounding < directions.short_step_bound)
        following = jnp.where(owes_random, Target.RANDOM_VERTEX, Target.NONE)
        following = jnp.where(is_misled, Target.SECTION_VERTEX, following)
        is_unbounded = trial.value == -jnp.inf
        if saddle is not None:
            is_below_tangent = change < here - saddle.least_gain
            is_lower = is_finite & is_below_tangent & (change < -saddle.least_gain)
            is_short = ~(2 * jnp.abs(saddle.multiple(bracket.trials)) > saddle.shortest)
            is_last = is_lower | is_short | (bracket.trials >= MAX_SADDLE_TRIALS)
            is_concave, is_taken, is_over, following, is_blocked, is_unbounded = select(
                saddle.is_sought,
                (is_below_tangent, is_lower & saddle.may_be_left, is_last, jnp.int32(Target.NONE), no, no),
                (is_concave, is_taken, is_over, following, is_blocked, is_unbounded),
            )
        outcome = Outcome(
            *select(is_taken, (trial, gain, jnp.abs(size)), best[:3]),
            rounding,
            best.is_concave | (is_finite & is_concave),
            best.is_blocked | is_blocked,
            is_unbounded,
        )
        target = jnp.where(is_unbounded, Target.NONE, jnp.where(is_over, following, target))
        return _Search(outcome, select(is_over, Bracket.first(zero), bracket), target.astype(jnp.int32))

    first = _Search(Outcome(start, zero, zero, zero, no, no, no), Bracket.first(zero), first_target)
    return until(lambda state: state.target == Target.NONE, attempt, first).outcome
