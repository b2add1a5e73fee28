"""The polish: steps of a primal-dual active-set method, from the active set that the interior steps suggest.

Newton's step holds the active constraints as equalities and leaves out the others. Afterwards a constraint
with a negative multiplier is released, and a violated one is added.
"""

import jax.numpy as jnp
from jax import Array

from ...geometry.margins import SUM_ROUNDINGS
from ...linalg.vectors import eps, finite_part, reduce_together
from .cones.base import Pair
from .cones.product import Cones, Masks, Pairs
from .point import FEASIBLE_ROUNDINGS, PrimalDual
from .problem import Point, ScaledProblem

# If a step changes the active constraints' violation by less than this share, they are inconsistent.
_LEAST_CHANGE = 0.1


def snapped(problem: ScaledProblem, cones: Cones, old: PrimalDual, x: Array, is_full_step: Array) -> Array:
    """`x` placed exactly on the active bounds, with entries that are only cancellation error set to zero."""
    start, size, rounding = old.point, len(x), 2 * SUM_ROUNDINGS * eps(x)
    lower, upper, is_held = (
        cones.intervals.lower[:size],
        cones.intervals.upper[:size],
        old.active[0][:, :size] & is_full_step,
    )
    negligible = eps(x) ** 1.5 * ((lower != 0) & (upper != 0)).astype(x.dtype)
    if cones.second_order:
        at_apex = [
            jnp.repeat(active[0], cone.width)
            for cone, active in zip(cones.second_order, old.active[1:], strict=True)
        ]
        rows = jnp.concatenate([jnp.zeros(cones.intervals.span.stop - size, x.dtype), *at_apex])
        is_read = problem.jacobian(start).entrywise(jnp.abs).transposed_times(rows) > 0
        negligible = jnp.where(is_read, rounding, negligible)
    is_zero = jnp.abs(x) <= jnp.maximum(rounding * jnp.abs(start.x), negligible * start.largest)
    return jnp.where(is_held[0], lower, jnp.where(is_held[1], upper, jnp.where(is_zero, 0, x)))


def with_bound_multipliers(
    problem: ScaledProblem, cones: Cones, point: Point, pairs: Pairs, is_held: Array
) -> Pairs:
    """`pairs` with each active bound's multiplier set to cancel its entry of ∇f + Jᵀy."""
    size, (s, z) = problem.size, pairs[0]
    of_rows = problem.jacobian(point).transposed_times(cones.multipliers(pairs)[size:])
    left = jnp.pad(finite_part(point.gradient) + of_rows, (0, z.shape[1] - size))
    is_taken = (is_held | cones.intervals.is_equality) & (jnp.arange(z.shape[1]) < size)
    return Pair(s, jnp.where(is_taken, jnp.stack([left, -left]), z)), *pairs[1:]


def _along_dual_ray(cones: Cones, old: PrimalDual, point: Point, pairs: Pairs) -> Pairs:
    """Extrapolate the multipliers so that an active constraint is released, if those are inconsistent.

    The step then hardly moves x, and moves the multipliers along a ray. The ray is followed until a
    multiplier is negative, as in the dual active-set method of Goldfarb and Idnani.
    """
    intervals, z, roundoff = cones.intervals, old.pairs[0].z, eps(point.x)

    def violations(point: Point) -> Array:
        excess = jnp.abs(intervals.slacks(point.values[intervals.span]))
        excess -= FEASIBLE_ROUNDINGS * point.rounding[intervals.span]
        return jnp.where(intervals.is_equality | old.active[0], excess, 0)

    rates = jnp.where(old.active[0] & (z - pairs[0].z > roundoff**0.75 * z), 1 - pairs[0].z / z, 0)
    before, after, rate = reduce_together(maxima=[violations(old.point), violations(point), jnp.abs(rates)])
    is_stuck = (after > 0) & (jnp.abs(after - before) < _LEAST_CHANGE * before) & (rate > 0)
    extra = jnp.where(is_stuck, jnp.maximum((1 + roundoff**0.5) / rate - 1, 0), 0)
    return tuple(Pair(s, z + extra * (z - was.z)) for (s, z), was in zip(pairs, old.pairs, strict=True))


def revised(cones: Cones, old: PrimalDual, point: Point, pairs: Pairs) -> tuple[Pairs, Masks]:
    """The pairs and the active set after a step from `old`."""
    pairs, allowed = _along_dual_ray(cones, old, point, pairs), FEASIBLE_ROUNDINGS * point.rounding
    active = cones.map(
        lambda cone, pair, *own: cone.revised(pair.z, *own), pairs, point.values, allowed, old.active
    )
    return cones.on_face(pairs, point.values, active), active
