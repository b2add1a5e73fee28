"""When to compute the factor of an objective's own preconditioner, from `factor_hessian`.

A factor may cost as much as many steps. So it is made only once the run has taken that many, or at its
present rate will need that many more: an easy problem ends without one, and a hard one at most doubles its
cost. It is renewed when the multiplier or the Hessian has changed.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.oracle import Gradient
from ..linalg.products import dots
from ..linalg.rows import Rows
from ..linalg.vectors import finite_part, norm, unit
from ..runtime.lanes import when
from ..runtime.trees import all_finite, tree_bytes, zeros_like_result
from .problem import Position, Problem
from .section import Move
from .unit_ball import is_scaled_ball, metric_diagonal

# No factor is made before this step: the multiplier must settle, and the rate of convergence be measurable.
_EARLIEST_STEP = 2
# A factor may be renewed early, before the steps have cost as much, once the multiplier is off by this ratio.
STALE_FACTOR = 4
# Far from the optimum the multiplier may be much too low. It is taken as at least this share of gap/R²,
# since gap/R² bounds it from above while the iterate is well inside.
LEAST_SHARE_OF_BOUND = 0.003
# A factor may hold _LARGEST_SHARE of the numbers that a product reads, up to _MOST_NUMBERS. Every lane of a
# sweep has its own factor, and making one takes a few more matrices of its size.
_LARGEST_SHARE, _MOST_NUMBERS = 1 / 8, (1 << 24) + (1 << 22)
# For far more expensive products, as with features that are never stored, these limits allow a larger one.
_SMALL_SHARE, _MOST_NUMBERS_AT_ALL = 1 / 256, (1 << 26) + (1 << 22)
# A lane allocates its factor even if it never computes it. Where the steps have good guides anyway, a factor
# saves only about what it costs once it exceeds both _FEW_NUMBERS and _SHARE_BESIDE_GUIDES of a product's
# work.
_FEW_NUMBERS, _SHARE_BESIDE_GUIDES = (1 << 22) + (1 << 20), 1 / 32
_COPIES_OF_FACTOR = 2


class FactorCost(NamedTuple):
    steps: int
    """The number of steps that take as much work as the factor."""
    rows: int
    """The number of lifted rows that take as much memory."""


def factor_form(problem: Problem, like: Array) -> Any:
    """The shapes of the objective's factor over this set, or None if it has none."""
    point, metric = problem.lift(Rows(like)), _metric(problem)
    return None if metric is None else jax.eval_shape(lambda: problem.objective.factor_hessian(point, metric))


def factor_cost(problem: Problem, like: Array, work: float) -> FactorCost | None:
    """The cost of the objective's factor; None if it has none, or it is too large for a product's `work`."""
    objective, point, factor = problem.objective, problem.lift(Rows(like)), factor_form(problem, like)
    most = max(min(_LARGEST_SHARE * work, _MOST_NUMBERS), min(_SMALL_SHARE * work, _MOST_NUMBERS_AT_ALL))
    numbers = tree_bytes(factor) / like.dtype.itemsize
    if factor is None or numbers > most:
        return None
    if numbers > max(_FEW_NUMBERS, _SHARE_BESIDE_GUIDES * work) and (
        objective.knows_metric or jax.eval_shape(objective.rough_hessian, point) is not None
    ):
        return None
    rows = _COPIES_OF_FACTOR * tree_bytes(factor) // tree_bytes(point)
    return FactorCost(int(objective.factor_work(point, _metric(problem)) / work), rows)


def _metric(problem: Problem) -> Any:
    """The set's metric as the objective needs it: a diagonal, or 1 if it is the objective's own."""
    return 1.0 if problem.objective.knows_metric else problem.geometry.metric.diagonal


class KeptFactor(NamedTuple):
    """The objective's factor, with what decides when to make the next."""

    factor: Any
    is_sound: Array
    made_at: Array
    """The step of the last factor, or zero."""
    multiplier: Array
    """The multiplier that the factor was made for."""
    is_outdated: Array
    """Whether the Hessian has changed much since the factor was made."""
    lowest_gaps: Array
    """The lowest estimated gap so far, and what that was one and two steps ago."""

    @classmethod
    def pending(cls, position: Position) -> "KeptFactor":
        zero = jnp.zeros_like(position.scale)
        factor = zeros_like_result(lambda: _factor(position, zero))
        return cls(
            factor,
            jnp.bool(False),
            position.step_index,
            zero,
            jnp.bool(False),
            jnp.full(3, jnp.inf, zero.dtype),
        )

    def after(self, move: Move, has_changed: Array) -> "KeptFactor":
        lowest = jnp.fmin(move.estimated_gap, self.lowest_gaps[:1])
        return self._replace(
            lowest_gaps=jnp.concatenate([lowest, self.lowest_gaps[:-1]]),
            is_outdated=self.is_outdated | has_changed,
        )

    def updated(self, position: Position, multiplier: Array, cost: int) -> "KeptFactor":
        gap, previous, earlier = self.lowest_gaps
        geometry = position.problem.geometry
        ((constraint, seen), *_), depth = geometry.members(position.point), geometry.depths[0]
        # From inside, the multiplier falls about as the inverse square of the distance from the centre.
        multiplier *= jnp.clip(1 + constraint.value(seen) / depth, 0, 1)
        multiplier = jnp.maximum(multiplier, LEAST_SHARE_OF_BOUND * gap / (2 * depth))

        def afresh(old: KeptFactor) -> KeptFactor:
            factor = _factor(position, multiplier)
            return KeptFactor(
                factor, all_finite(factor), position.step_index, multiplier, jnp.bool(False), old.lowest_gaps
            )

        rate = jnp.where(jnp.isfinite(earlier), jnp.log(earlier / gap) / 2, jnp.log(previous / gap))
        is_slow = jnp.log(gap / position.wanted_gap(position.evaluation.value)) >= cost * rate
        is_stale = ~self.is_sound | (jnp.abs(jnp.log(multiplier / self.multiplier)) > math.log(STALE_FACTOR))
        taken = position.step_index - self.made_at
        has_doubled = taken >= jnp.maximum(self.made_at, _EARLIEST_STEP)
        is_due = has_doubled & ((is_slow & is_stale) | (taken >= cost))
        is_due |= is_slow & (is_stale | self.is_outdated) & (taken >= max(cost, _EARLIEST_STEP))
        return when(is_due, afresh, self)

    def guide(self, position: Position, gradient: Gradient, otherwise: Array) -> Array:
        """A Newton direction once there is a finite factor, and until then the guide `otherwise`."""
        objective, geometry, _ = position.problem
        solve = functools.partial(objective.solve_hessian, self.factor)
        if not is_scaled_ball(geometry):
            residual = otherwise if objective.knows_metric else gradient.residual
            return when(self.is_sound, lambda _: solve(residual), otherwise)
        return when(self.is_sound, lambda _: _newton_step(position, gradient, solve), otherwise)


def _newton_step(position: Position, gradient: Gradient, solve: Callable[[Array], Array]) -> Array:
    """Newton's step on the Lagrangian, for the multiplier ν ≥ 0 that brings it nearest to the boundary."""
    geometry, (multiplier,) = position.problem.geometry, gradient.multipliers
    ((constraint, seen),), metric = geometry.members(position.point), metric_diagonal(geometry)
    normal = constraint.gradient(seen)
    step, inwards = -jax.lax.map(solve, jnp.stack([gradient.residual, normal]))
    inwards, length = unit(inwards), norm(inwards)
    excess, slope, curvature = dots(
        (step, normal + metric * step / 2), (inwards, normal + metric * step), (inwards, metric * inwards)
    )
    excess += constraint.value(seen)
    squared = slope**2 - 2 * curvature * excess
    amount = jnp.where(
        (squared > 0) & (slope < 0), 2 * excess / (jnp.sqrt(squared) - slope), -slope / curvature
    )
    return step + jnp.maximum(finite_part(amount), -multiplier * length) * inwards


def _factor(position: Position, multiplier: Array) -> Any:
    return position.problem.objective.factor_hessian(position.point, multiplier * _metric(position.problem))
