"""Where a ray leaves a smooth convex set, by a secant method safeguarded with bisection."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..linalg.vectors import divide, eps
from ..runtime.lanes import inner_loop
from .ellipsoid_region import longest_step
from .margins import SUM_ROUNDINGS

# Enough trials to cross the range of float64 in jumps of `_LARGEST_JUMP`, and then to bisect.
_MAX_TRIALS = 80
_LARGEST_JUMP = 1e3
# If the fitted parabola gives no usable trial, a one-sided bracket moves by this factor.
_BLIND_JUMP = 16
# The secant method normally converges within this many trials. After them, every other trial bisects.
_QUICK_TRIALS = 4
# A ray counts as unbounded beyond this power of the largest float, just before its square would overflow.
_HORIZON_EXPONENT = 0.45
# A trial counts as reaching the far root of its parabola if log(root / trial) is below this.
_NEAR_ROOT = 0.5


class _Search(NamedTuple):
    trial: Array
    inside: Array
    outside: Array
    previous_trial: Array
    previous_error: Array
    at_edge: Array
    done: Array
    trials: Array


def boundary_step(
    value_at: Callable[[Array], Array], start: Array, slope: Array, rounding: Array, limit: float
) -> tuple[Array, Array]:
    """The largest t ≤ `limit` found with value_at(t) ≤ max(start, rounding); infinite on an unbounded ray.

    `value_at` is convex, with value `start` and derivative `slope` at 0. Each trial fits a parabola,
    and the secant method runs on log(t / the parabola's root). That is exact for an ellipsoid,
    nearly linear for any power law, and indifferent to scale.

    The second result says whether the ray ended at the edge of the domain of `value_at`.
    """
    level = jnp.maximum(start, 0)
    horizon = jnp.finfo(start.dtype).max ** _HORIZON_EXPONENT

    def iterate(search: _Search) -> _Search:
        trial = search.trial
        value = value_at(trial)
        feasible = value <= jnp.maximum(level, rounding)
        inside = jnp.where(feasible, trial, search.inside)
        outside = jnp.where(feasible, search.outside, trial)

        curvature = 2 * ((value - start) / trial - slope) / trial
        error = jnp.log(trial / longest_step(curvature, slope, level - start))
        rate = divide(error - search.previous_error, jnp.log(trial / search.previous_trial))
        proposal = trial * jnp.exp(-error / jnp.where(jnp.isfinite(rate) & (rate > 0), rate, 1))
        proposal = jnp.clip(proposal, trial / _LARGEST_JUMP, jnp.minimum(trial * _LARGEST_JUMP, limit))

        middle = jnp.where(inside > 0, jnp.sqrt(inside) * jnp.sqrt(outside), outside / _BLIND_JUMP)
        middle = jnp.where(jnp.isfinite(outside), middle, jnp.minimum(_BLIND_JUMP * trial, limit))
        slow = (search.trials > _QUICK_TRIALS) & (search.trials % 2 == 1)
        proposal = jnp.where((inside < proposal) & (proposal < outside) & ~slow, proposal, middle)

        # Just past a start on the boundary the value is near zero too, but that is the wrong root.
        arrived = (value >= level - 2 * rounding) & (
            (error > -_NEAR_ROOT) | (slope * trial > -SUM_ROUNDINGS * rounding)
        )
        closed = (outside - inside <= 2 * eps(start) * inside) | (outside < 1 / horizon) | (inside > horizon)
        done = (feasible & (arrived | (trial >= limit))) | closed | jnp.isnan(start + slope)
        at_edge = jnp.where(feasible, search.at_edge & ~arrived & (trial < limit), ~jnp.isfinite(value))
        return _Search(proposal, inside, outside, trial, error, at_edge, done, search.trials + 1)

    one, no = jnp.ones_like(start), jnp.bool(False)
    first = _Search(one, 0 * one, jnp.inf * one, one, jnp.nan * one, no, no, jnp.int32(0))
    found = inner_loop(lambda search: ~search.done & (search.trials < _MAX_TRIALS), iterate, first)
    return jnp.where(found.inside > horizon, jnp.inf, found.inside), found.at_edge
