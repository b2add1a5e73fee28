"""Guided sections over a ball or a diagonal ellipsoid, for an objective whose images are expensive.

A step costs one product for the gradient and one to lift one guide, which joins a cache. So the guide must be
good: it minimises the model with the objective's `rough_hessian`, or is the preconditioned residual.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..linalg.gram import LowRank
from ..linalg.lifted import Lifted
from ..linalg.probes import seed_words
from ..linalg.trust_region import Preconditioner, minimize_in_ball
from ..linalg.vectors import LinearMap, attainable_accuracy, finite_part, positive_diagonal
from ..runtime.lanes import when
from .base import SectionFamily
from .cached import CachedSections
from .problem import Position
from .section import Model, Move, Section, SpannedSection, Target, short_step_bound
from .unit_ball import UnitBall, metric_diagonal

# The approximate model is solved to this share of its first residual, in products that cost next to nothing.
# A model that is small enough to be kept at full rank may be exact, and is solved to full accuracy.
_FORCING = 0.003
_BUDGET = 512
# A run that can have no factor and has taken _PATIENCE steps is ill-conditioned. Its guides then come from
# conjugate gradients on the true Hessian, to _LOOSE_FORCING of the residual, with a budget that grows by
# _MORE_PRODUCTS in each step.
_PATIENCE, _MORE_PRODUCTS, _LOOSE_FORCING = 24, 16, 0.03


class _Memory(NamedTuple):
    cached: Any
    gradient: Array
    """∇f at the iterate. It is taken at the end of a step, where it also tells whether to stop. After the
    escape from a saddle it is out of date, which wastes one step but compiles no second gradient."""
    curvature: LowRank | Array
    """An approximate Hessian, or else a typical eigenvalue."""
    seed: Array


class SubspaceSections(SectionFamily):
    random: int = eqx.field(static=True)
    cached: CachedSections
    is_guided = True

    def count_rows(self, size: int) -> int:
        return self.cached.count_rows(size)

    def init_memory(self, position: Position, key: Array) -> _Memory:
        (objective, geometry, _), point = position.problem, position.point
        curvature: Any = objective.rough_hessian(point)
        if curvature is None:
            is_ball = metric_diagonal(geometry).ndim == 0
            curvature = jnp.zeros_like(position.scale) if is_ball else objective.typical_curvature(point)
        gradient = objective.gradient(position.observed, point.vector)
        return _Memory(self.cached.init_memory(position, key), gradient, curvature, seed_words(key))

    def first_gap(self, position: Position, memory: _Memory) -> Array:
        return gap_at(position, position.point.vector, memory.gradient)

    def choose_section(self, position: Position, memory: _Memory, key: Array) -> tuple[Section, _Memory]:
        ball = UnitBall.at(position.problem.geometry, position.point.vector, memory.gradient)
        gradient = position.gradient(memory.gradient)
        metric = metric_diagonal(position.problem.geometry)
        if isinstance(memory.curvature, LowRank):
            memory = memory._replace(curvature=_renewed(memory.curvature, position, memory.cached))
            guide = self._guide(position, ball, memory.curvature)
        else:
            shift = jnp.where(memory.curvature > 0, gradient.multipliers[0], 1) * metric
            guide = gradient.residual / positive_diagonal(memory.curvature + shift)
        section, cached = self.cached.section_with(position, memory.cached, gradient, [guide], key)
        own = {field.name: getattr(section, field.name) for field in dataclasses.fields(section)}
        return _Section(**own, ball=ball, family=self, seed=memory.seed), memory._replace(cached=cached)

    def _guide(self, position: Position, ball: UnitBall, rough: Any) -> Array:
        diagonal = rough.whole_diagonal(len(ball.gradient))
        forcing = attainable_accuracy(diagonal) if rough.is_whole else _FORCING
        guide = to_minimum(ball, rough.times, ball.jacobi(diagonal), forcing, _BUDGET)
        if self.cached.factor_cost is not None or rough.is_whole:
            return guide
        budget = jnp.clip(_MORE_PRODUCTS * (position.step_index - _PATIENCE), 0, _BUDGET)

        def by_newton(_: Array) -> Array:
            hessian_times = position.problem.objective.hessian_operator(position.point)
            return to_minimum(ball, hessian_times, ball.jacobi(diagonal), _LOOSE_FORCING, budget)

        return when(budget > 0, by_newton, guide)

    def record_move(self, memory: _Memory, position: Position, move: Move) -> _Memory:
        cached = self.cached.record_move(memory.cached, position, move)
        cached = cached._replace(has_jumped=cached.has_jumped | (move.target == Target.RANDOM_VERTEX))
        gradient = _gradient_after(position, move) if move.notes is None else move.notes
        return memory._replace(cached=cached, gradient=gradient)

    def record_jump(self, memory: _Memory) -> _Memory:
        return memory._replace(cached=self.cached.record_jump(memory.cached))


def gap_at(position: Position, x: Array, gradient: Array) -> Array:
    """An estimate of the Frank-Wolfe gap, or zero if that overflows."""
    return finite_part(UnitBall.at(position.problem.geometry, x, gradient).gap)


def _gradient_after(position: Position, move: Move) -> Array:
    return position.problem.objective.gradient(move.evaluation.partials, move.point.vector)


def _renewed(rough: LowRank, position: Position, cached: Any) -> LowRank:
    """`rough`, recomputed whenever the cache's Hessian is, if it is a diagonal and so costs only one pass."""
    if not rough.is_diagonal:
        return rough

    def afresh(_: LowRank) -> LowRank:
        renewed = position.problem.objective.rough_hessian(position.point)
        assert renewed is not None
        return renewed

    return when(cached.model_is_stale, afresh, rough)


def to_minimum(
    ball: UnitBall,
    hessian_times: LinearMap,
    precondition: Preconditioner,
    forcing: float,
    budget: Array | int,
) -> Array:
    """The step to the quadratic model's minimum over the set, in the user's variables."""
    start, first = ball.point, ball.at_rest()
    product, squared_residual = ball.scaled(hessian_times), jnp.sum(first.direction**2)
    run = minimize_in_ball(
        product,
        start,
        product(start),
        first.gradient,
        first,
        precondition=precondition,
        is_enough=lambda _change, _gap, residual: residual**2 <= forcing**2 * squared_residual,
        budget=budget,
        continues=jnp.bool(False),
    )
    is_usable = jnp.all(jnp.isfinite(run.step)) & jnp.any(run.step != 0)
    return ball.axes * jnp.where(is_usable, run.step, first.direction)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Section(SpannedSection):
    """The span of the cache, and random rows that are lifted only if a step is taken along them."""

    ball: UnitBall
    family: SubspaceSections
    seed: Array

    def model(self) -> Model:
        position, of_cache = self.position, super().model()
        geometry, hessian = position.problem.geometry, self.hessian
        assert hessian is not None
        random, gap, squared_length = self.ball.random_segment(
            self.seed, position.step_index, self.family.random
        )
        # The cached rows have length 1 in the metric, so no valid L is below this.
        met = jnp.max(jnp.diagonal(hessian)) * jnp.min(metric_diagonal(geometry))

        def towards(target: Array) -> tuple[Lifted, Array]:
            direction, curvature = of_cache.towards(target)
            lifted = when(target == Target.RANDOM_VERTEX, lambda _: self.feasible(random), direction)
            return lifted, curvature

        def after(move: Move) -> tuple[Array, Array]:
            gradient = _gradient_after(position, move)
            return gap_at(position, move.point.vector, gradient), gradient

        return Model(towards, gap, short_step_bound(gap, met * squared_length), after)
