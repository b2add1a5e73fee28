"""Guided sections: rows chosen by the problem, kept in a cache, with a few random ones."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..linalg import checks
from ..linalg.arrays import norm, unit
from ..linalg.conversion import as_operator
from ..linalg.lanes import when
from ..linalg.layout import Layout
from ..linalg.operators import Operator
from ..linalg.orthonormal import orthonormal_rows
from ..linalg.rows import Rows
from ..sets.geometry import Gradient
from . import low_rank
from .base import Family, FamilyChoice
from .cache import Cache
from .problem import Position, Problem
from .random import gaussian_rows
from .section import Move, Section, SpannedSection

_DEFAULT_SKETCH = 64
_SMALL_PROBLEM = 64
_MOST_GUIDES = 4
_TOLERATED_MODEL_ERROR = 0.2


class Guided(FamilyChoice):
    """The default sections: a cache of earlier rows, the optimality residual, and fresh random rows.

    With mini-batch gradients, as in `optimizer`, nothing is cached: `cache` and `sketch` have no effect.

    Args:
        cache: The most rows to keep. Memory is O(cache · n). By default it follows the problem.
        random: Fresh Haar rows per step. `Corrective` gains at least the paper's step on them.
        sketch: Rows of a random range sketch of the Hessian to start the cache with. By default
            there is one on large problems over a ball or a diagonal ellipsoid.
        preconditioner: An approximate inverse of the Lagrangian's Hessian, in any form that
            `Ellipsoid` takes. Its product with the residual joins each section.
    """

    cache: int | None = eqx.field(static=True)
    random: int = eqx.field(static=True)
    sketch: int | None = eqx.field(static=True)
    preconditioner: Operator | None

    def __init__(
        self,
        *,
        cache: int | None = None,
        random: int = 1,
        sketch: int | None = None,
        preconditioner: Any = None,
    ) -> None:
        self.random = checks.count(random, "random", 0)
        self.sketch = None if sketch is None else checks.count(sketch, "sketch", 0)
        smallest = 2 + (self.sketch or 0) + self.random + _MOST_GUIDES
        self.cache = (
            None if cache is None else checks.count(cache, "cache (with this sketch and random)", smallest)
        )
        self.preconditioner = (
            None if preconditioner is None else as_operator(preconditioner, "preconditioner")
        )

    def _fitted(self, problem: Problem, layout: Layout) -> Family:
        size, random = layout.size, min(self.random, layout.size)
        preconditioner = self.preconditioner and self.preconditioner.conform(layout.flat, "preconditioner")
        if problem.objective.is_stochastic:
            return _Uncached(random, preconditioner)
        per_step, sketch = random + _MOST_GUIDES, self.sketch
        if sketch is None:
            worthwhile = problem.geometry.metric_diagonal() is not None and size > 4 * _DEFAULT_SKETCH
            sketch = _DEFAULT_SKETCH if worthwhile else 0
            if self.cache is not None:
                sketch = min(sketch, (self.cache - per_step - 2) * 2 // 3)
        sketch = min(sketch, size)
        # A small problem's cache holds the whole space, so that its steps become Newton's.
        capacity = self.cache or max(
            sketch + problem.geometry.cache_rows,
            sketch + 2 + 2 * per_step,
            size + 2 + 2 * per_step if size <= _SMALL_PROBLEM else 0,
        )
        capacity = min(capacity, size + 2 + 3 * per_step)
        keep = min(
            max(capacity // 2, sketch + 2, size + 2 if size <= _SMALL_PROBLEM else 0), capacity - per_step
        )
        return _Cached(
            random, preconditioner, capacity, keep, sketch, low_rank.suits(problem, size, capacity)
        )


class _Steered(Family):
    random: int = eqx.field(static=True)
    preconditioner: Operator | None
    _is_guided = True

    def _candidates(self, position: Position, gradient: Gradient, guides: Array, key: Array) -> Array:
        """The user's preconditioned residual, the guides, then the random rows."""
        geometry, point = position.problem.geometry, position.point
        rows = [guides]
        if self.preconditioner is not None:
            rows.insert(0, self.preconditioner(geometry.residual(point, gradient))[None])
        return jnp.concatenate(
            [*rows, gaussian_rows(key, self.random, len(point.vector), point.vector.dtype)]
        )


class _Memory(NamedTuple):
    cache: Cache
    last_step: Array
    model_is_stale: Array
    has_jumped: Array
    """Whether the cache no longer spans the iterate."""
    inverse: low_rank.LowRankInverse | None


class _Cached(_Steered):
    capacity: int = eqx.field(static=True)
    keep: int = eqx.field(static=True)
    sketch: int = eqx.field(static=True)
    is_low_rank: bool = eqx.field(static=True)

    def _num_rows(self, size: int) -> int:
        return self.capacity

    def _start(self, position: Position, key: Array) -> _Memory:
        problem, point = position.problem, position.point
        sketch = None
        if self.sketch:
            rows = problem.objective.range_rows(
                point, lambda width: gaussian_rows(key, self.sketch, width, point.vector.dtype)
            )
            sketch = problem.geometry.precondition(jnp.where(jnp.isfinite(rows), rows, 0))
        cache = Cache.starting_with(problem, point, sketch, self.capacity)
        inverse = low_rank.LowRankInverse.pending(problem) if self.is_low_rank else None
        return _Memory(cache, jnp.zeros_like(point.vector), jnp.bool(False), jnp.bool(False), inverse)

    def _section(self, position: Position, memory: _Memory, key: Array) -> tuple[Section, _Memory]:
        problem, point = position.problem, position.point
        gradient, inverse = problem.gradient(position.observed), memory.inverse
        guides = problem.geometry.guides(point, gradient)
        if inverse is not None:
            # It takes the place of the plain residual, which is the last guide.
            inverse = inverse.updated(position, problem.geometry.radial_multiplier(point, gradient))
            guides = guides.at[-1].set(inverse.apply(problem, guides[-1]))
        guides = guides.at[0].set(
            jnp.where(memory.has_jumped, problem.geometry.from_center(point.vector), guides[0])
        )
        lead = problem.geometry.lead(point, gradient, memory.cache.curvature_along(problem, memory.last_step))
        if lead is None:
            candidates = self._candidates(position, gradient, guides, key)
        else:
            others = self._candidates(position, gradient, guides[: _MOST_GUIDES - 2], key)
            candidates = jnp.concatenate([lead[None], others])
        essential = jnp.stack([problem.geometry.from_center(point.vector), memory.last_step])
        full = memory.cache.used + len(candidates) > self.capacity
        cache = when(full, lambda cache: cache.compacted(problem, essential, self.keep), memory.cache)
        if not problem.objective.is_quadratic:
            cache = cache.anchored_at(problem, point, memory.model_is_stale)
        cache, coordinates = cache.extended(problem, candidates)
        random_part = coordinates[len(coordinates) - self.random :]
        section = SpannedSection(
            position,
            cache.rows,
            cache.gram,
            hessian=cache.hessian,
            random_part=random_part,
            lead=None if lead is None else norm(lead) * coordinates[0],
        )
        return section, memory._replace(cache=cache, has_jumped=jnp.bool(False), inverse=inverse)

    def _record(self, memory: _Memory, position: Position, move: Move) -> _Memory:
        last_step = move.point.vector - position.point.vector
        return memory._replace(last_step=last_step, model_is_stale=move.model_error > _TOLERATED_MODEL_ERROR)

    def _record_jump(self, memory: _Memory) -> _Memory:
        return memory._replace(model_is_stale=jnp.bool(True), has_jumped=jnp.bool(True))


class _Uncached(_Steered):
    """For gradients that are only estimates: the momentum, the gradient, the normal and random rows."""

    def _num_rows(self, size: int) -> int:
        return self.random + _MOST_GUIDES + 4

    def _section(self, position: Position, memory: Any, key: Array) -> tuple[Section, Any]:
        assert position.estimates is not None
        geometry, gradient = position.problem.geometry, position.problem.gradient(position.observed)
        rows = [
            geometry.retreats(position.point),
            self._candidates(position, gradient, geometry.guides(position.point, gradient), key),
            geometry.precondition(position.estimates),
        ]
        section = SpannedSection.along(position, Rows(orthonormal_rows(unit(jnp.concatenate(rows)))))
        return dataclasses.replace(section, rows=None), memory
