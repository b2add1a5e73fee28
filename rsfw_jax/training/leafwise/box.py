"""Scaled gradient projection on bounds: the step −S·u of `free_steps`, clipped to the bounds.

The projection on a box is the same in the norm of any diagonal scaling S.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...blocks.functions import bounds_fault
from ...runtime.causes import first_of
from ..feasible_updates import rounded
from ..leaves import widened
from .base import LeafwiseSet, Leaves, Schedule
from .euclidean import free_steps
from .scaling import Direction


def _rounded_up(bound: Array, dtype: Any) -> Array:
    """The least number of `dtype` that is not below `bound`."""
    if jnp.promote_types(bound.dtype, dtype) == dtype:
        return bound
    bound = widened(bound)
    limits, nearest = jnp.finfo(dtype), rounded(bound, dtype)
    # This is between 0.5 and 1.5 ulp, so adding it and rounding gives the next number of `dtype`.
    spacing = jnp.maximum(0.6 * float(limits.eps) * jnp.abs(nearest), float(limits.smallest_subnormal))
    nearest = jnp.where(nearest < bound, rounded(nearest + spacing, dtype), nearest)
    return jnp.where(bound < float(limits.min), -jnp.inf, nearest)


class _Interval(NamedTuple):
    """The bounds of one leaf, rounded inwards to its `dtype` and held in at least float32."""

    lower: Array
    upper: Array
    dtype: Any

    @classmethod
    def of(cls, lower: Array, upper: Array, leaf: Array) -> "_Interval":
        wide, dtype = widened(leaf).dtype, leaf.dtype
        return cls(_rounded_up(lower, dtype).astype(wide), -_rounded_up(-upper, dtype).astype(wide), dtype)

    def direction(self, x: Array, momentum: Array, gradient: Array, weight: Array) -> Direction:
        """The direction without the entries at an active bound, which would shorten the others' steps."""
        is_free = jnp.where(momentum > 0, x > self.lower, x < self.upper)
        return Direction.of(x, jnp.where(is_free, momentum, 0), jnp.where(is_free, gradient, 0), weight)

    def clipped(self, x: Array, step: Array | float) -> Array:
        """The update nearest to `step` whose sum with `x` is within the bounds.

        The distance to a bound is rounded inwards, so the exact sum is inside, and then the rounded one is.
        No margin is taken at a zero bound, whose distance is exact, or between equal bounds.
        """

        def inwards(bound: Array, nearer: Callable[[Array, Array], Array]) -> Array:
            # The factors are constants. The compiler may expand d·(1 − margin), which is NaN for d = ∞.
            is_exact, margin = (bound == 0) | (self.lower == self.upper), float(jnp.finfo(self.dtype).eps)
            less, more = (jnp.where(is_exact, jnp.ones((), x.dtype), 1 + each) for each in (-margin, margin))
            return nearer((bound - x) * less, (bound - x) * more)

        least, most = inwards(self.lower, jnp.maximum), inwards(self.upper, jnp.minimum)
        return rounded(jnp.minimum(jnp.maximum(step, least), most), self.dtype)

    def can_be_reached(self, x: Array) -> Array:
        """Whether an update can take `x` into the interval, which may be narrower than its rounding error."""
        landed = rounded(x + self.clipped(x, 0.0), self.dtype)
        return jnp.all((self.lower <= landed) & (landed <= self.upper))


class InBox(LeafwiseSet):
    """Bounds, as a lower and an upper array for each leaf, which broadcast against it."""

    lower: list[Array]
    upper: list[Array]

    @classmethod
    def of(cls, lower: list[Array], upper: list[Array], dtype: Any) -> "InBox":
        """Scalar bounds are cast to the working `dtype`, as Python numbers are elsewhere in JAX."""
        return cls(*jax.tree.map(lambda each: each if each.ndim else each.astype(dtype), (lower, upper)))

    def find_fault(self) -> Array:
        return first_of(*map(bounds_fault, *jax.lax.optimization_barrier((self.lower, self.upper))))

    def updates(self, leaves: Leaves, schedule: Schedule) -> tuple[list[Array], Array]:
        lower, upper = jax.lax.optimization_barrier((self.lower, self.upper))
        params, intervals = (
            list(map(widened, leaves.params)),
            list(map(_Interval.of, lower, upper, leaves.params)),
        )
        directions = [
            each.direction(x, m, g, schedule.weight)
            for each, x, m, g in zip(intervals, params, leaves.momenta, leaves.gradients, strict=True)
        ]
        steps = free_steps(directions, [each.upper - each.lower for each in intervals], schedule.rate)
        updates = []
        for each, x, step in zip(intervals, params, steps, strict=True):
            update = each.clipped(x, jnp.where(schedule.moves, step, 0))
            updates.append(jnp.where(schedule.is_usable & jnp.isfinite(update), update, 0).astype(each.dtype))
        return updates, functools.reduce(jnp.logical_and, map(_Interval.can_be_reached, intervals, params))
