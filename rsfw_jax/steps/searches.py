"""Step sizes found by searching along the segment.

Both searches rely on slopes. A gap of 1e-4 can correspond to a decrease of 1e-9, which float32 values cannot
show and float32 slopes can.

Both back away from points where f or its slope is not finite, so f need not be defined on the whole set.
Steps can still jam at the edge of f's domain, and the run then ends `NONFINITE`. Where possible, state the
domain with `Bounds` or `LinearInequality`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.vectors import divide, eps, norm, quadratic_step_size
from ..runtime.trees import select
from ..sections.section import Move, Section
from .base import Rule
from .segment import Probe, Segment

# Enough halvings to get from 1 to the rounding of float64.
MAX_TRIALS = 60
# While a bracket's lower end is zero, its upper end is divided by _RETREAT. While the ratio of its ends
# exceeds _WIDE_BRACKET, it is bisected at their geometric mean.
_RETREAT = 8
_WIDE_BRACKET = 4
# The estimate of L is multiplied by _OPTIMISM at each step. After a failed trial it grows by a factor between
# _LEAST_GROWTH and _MOST_GROWTH, or by _BLIND_GROWTH if f was not finite there.
_OPTIMISM = 0.9
_LEAST_GROWTH, _MOST_GROWTH, _BLIND_GROWTH = 2, 1e3, 4


class Bracket(NamedTuple):
    """Step sizes between which the slope changes sign. It shrinks by the secant method, or by bisection."""

    trial: Array
    low: Array
    low_slope: Array
    high: Array
    high_slope: Array
    trials: Array

    @classmethod
    def first(cls, like: Array) -> "Bracket":
        zero = jnp.zeros_like(like)
        return cls(zero + 1, zero, zero, zero + 1, zero, jnp.int32(0))

    def narrowed(self, first_slope: Array, slope: Array, is_falling: Array) -> "Bracket":
        """The bracket after its trial found this `slope`. `first_slope` is the slope at step size zero."""
        low_slope = jnp.where(self.low == 0, first_slope, self.low_slope)
        low, low_slope = select(is_falling, (self.trial, slope), (self.low, low_slope))
        high, high_slope = select(is_falling, (self.high, self.high_slope), (self.trial, slope))
        secant = low + (high - low) * divide(low_slope, low_slope - high_slope)
        middle = jnp.where(high > _WIDE_BRACKET * low, jnp.sqrt(low) * jnp.sqrt(high), (low + high) / 2)
        middle = jnp.where(low == 0, high / _RETREAT, middle)
        # Secant steps may all fall on one side, so every other one must have halved the bracket.
        is_slow = (self.trials % 2 == 0) & (self.trials > 0) & (2 * (high - low) > self.high - self.low)
        trial = jnp.where((low < secant) & (secant < high) & ~is_slow, secant, middle)
        return Bracket(trial, low, low_slope, high, high_slope, self.trials + 1)

    def is_narrow(self, tolerance: Array | float) -> Array:
        return self.high - self.low <= tolerance * self.high


def exact_tolerance(like: Array) -> float:
    """The share of the first slope that may remain: the decrease is then right to rounding."""
    return eps(like) ** 0.5


def line_search(segment: Segment, tolerance: Array | float) -> Probe:
    """A step in [0, 1] that does not raise f, at which the slope is at most `tolerance` of the first.

    It backs away from a point where f or its slope is NaN or +∞. A value of −∞ is returned, so that
    the run can report it.
    """
    gap, rounding = segment.gap, segment.position.value_rounding
    clearly_higher = segment.value + rounding / eps(gap) ** 0.5

    def iterate(state: tuple[Probe, Bracket, Array]) -> tuple[Probe, Bracket, Array]:
        best, bracket, _ = state
        probe = segment.probe(bracket.trial)
        step_size, value = probe.step_size, probe.evaluation.value
        unbounded, undefined = value == -jnp.inf, ~jnp.isfinite(value + probe.slope)
        value, slope = jnp.where(undefined, jnp.inf, value), jnp.where(undefined, jnp.inf, probe.slope)
        # For a convex f a falling slope proves a decrease, and a rising one bounds the increase.
        falling = (slope <= 0) & (value <= clearly_higher)
        no_higher = (
            falling | (value <= segment.value) | ((step_size * slope <= rounding) & (value <= clearly_higher))
        )
        found = no_higher & ((jnp.abs(slope) <= tolerance * gap) | (falling & (step_size == 1)))
        # With no slope to follow, only negative curvature can help, and the value must show it.
        take = jnp.where(gap > 0, found | falling, value < segment.value - rounding) | unbounded

        bracket = bracket.narrowed(-gap, slope, falling)
        is_negligible = bracket.high * gap <= eps(gap) * rounding * eps(gap)
        done = found | unbounded | ~(gap > 0) | bracket.is_narrow(tolerance) | is_negligible
        return select(take, probe, best), bracket, done

    start = segment.start(), Bracket.first(gap), jnp.bool(False)
    best, bracket, _ = jax.lax.while_loop(
        lambda state: ~state[2] & (state[1].trials < MAX_TRIALS), iterate, start
    )
    return best._replace(blocked=jnp.isinf(bracket.high_slope) & (best.slope < -tolerance * gap))


class LineSearch(Rule):
    """The exact minimum of f along the segment. The default for sections that are not `Guided`."""

    searches_for_step = True

    def take_step(self, section: Section, memory: Any) -> tuple[Move, Any]:
        segment = Segment.frank_wolfe(section)
        return segment.move_to(line_search(segment, exact_tolerance(segment.gap))), memory


class Backtracking(Rule):
    """The short step with an estimate of L that shrinks at each step and grows until f falls enough."""

    searches_for_step = True

    def init_memory(self, dtype: Any) -> Array:
        return jnp.zeros((), dtype)

    def take_step(self, section: Section, memory: Array) -> tuple[Move, Array]:
        segment = Segment.frank_wolfe(section)
        gap, squared_length = segment.gap, norm(segment.direction) ** 2

        def attempt(state: tuple[Probe, Array, Array, Array]) -> tuple[Probe, Array, Array, Array]:
            best, curvature, _, trials = state
            step_size = quadratic_step_size(gap, curvature)
            probe = segment.probe(step_size)
            enough = segment.decrease(probe) >= step_size * (gap - step_size * curvature / 2)
            undefined = ~jnp.isfinite(probe.evaluation.value + probe.slope)
            accepted = (enough & ~undefined) | (probe.evaluation.value == -jnp.inf)
            seen = jnp.where(undefined, _BLIND_GROWTH * curvature, divide(probe.slope + gap, step_size))
            larger = jnp.clip(seen, _LEAST_GROWTH * curvature, _MOST_GROWTH * curvature)
            best = select(accepted, probe, best)._replace(blocked=best.blocked | undefined)
            return best, jnp.where(accepted, curvature, larger), accepted, trials + 1

        start = (
            segment.start(),
            jnp.maximum(_OPTIMISM * memory * squared_length, gap),
            ~(gap > 0),
            jnp.int32(0),
        )
        probe, curvature, accepted, trials = jax.lax.while_loop(
            lambda state: ~state[2] & (state[3] < MAX_TRIALS), attempt, start
        )
        # A first trial that passes says nothing new about L: its curvature may be just the floor, `gap`.
        estimate = jnp.where(trials == 1, _OPTIMISM * memory, divide(curvature, squared_length))
        return segment.move_to(probe), jnp.where(accepted & (gap > 0), estimate, memory)
