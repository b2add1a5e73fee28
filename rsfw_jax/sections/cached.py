"""Guided sections for any set: every row is kept with its images, until the cache is full.

Each step adds the residual ∇f + ν∇h, and the same preconditioned by the metric where that is cheap. On a
quadratic these span a Krylov space. On an `LpBall`, and on a sublevel set that is thin or has a domain, a
step also adds the projected gradient step. A full cache keeps the iterate, the last step and the directions
of highest curvature.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..geometry.optimality import guide_rows
from ..geometry.oracle import Gradient
from ..linalg.operators import Operator
from ..linalg.vectors import finite_part, norm
from ..runtime.lanes import when
from .base import SectionFamily
from .cache import Cache
from .newton_guide import newton_guide
from .preconditioning import FactorCost, KeptFactor
from .problem import Position
from .random import gaussian_rows
from .section import Move, Section, SpannedSection

MOST_GUIDES = 4
"""The most rows that a step adds, apart from its random ones."""

# The cached Hessian is taken afresh once it misjudges the slope at the end of a step by this share.
_TOLERATED_MODEL_ERROR = 0.2


def new_rows(
    gradient: Gradient, guides: list[Array], preconditioner: Operator | None, random: int, key: Array
) -> Array:
    """The residual times the user's preconditioner, the guides, and then the random rows."""
    first = [] if preconditioner is None else [preconditioner(gradient.residual)]
    rows = jnp.stack(first + guides)
    return jnp.concatenate([rows, gaussian_rows(key, random, rows.shape[1], rows.dtype)]) if random else rows


class _Memory(NamedTuple):
    cache: Cache
    last_step: Array
    model_is_stale: Array
    has_jumped: Array
    """Whether the cache no longer spans the iterate."""
    factor: KeptFactor | None


class CachedSections(SectionFamily):
    random: int = eqx.field(static=True)
    preconditioner: Operator | None
    capacity: int = eqx.field(static=True)
    keep: int = eqx.field(static=True)
    """The rows that survive when a full cache is compacted."""
    sketch: int = eqx.field(static=True)
    factor_cost: FactorCost | None = eqx.field(static=True)
    newton_budget: int = eqx.field(static=True, default=0)
    """The budget of products for a truncated Newton direction that replaces the first guide, or zero."""
    is_guided = True

    def count_rows(self, size: int) -> int:
        return self.capacity + (self.factor_cost.rows if self.factor_cost else 0)

    def init_memory(self, position: Position, key: Array) -> _Memory:
        problem, point = position.problem, position.point
        sketch = None
        if self.sketch:
            rows = problem.objective.sketch_rows(
                point, lambda width: gaussian_rows(key, self.sketch, width, point.vector.dtype)
            )
            sketch = problem.geometry.metric.solve(finite_part(rows))
        cache, no = Cache.starting_with(problem, point, sketch, self.capacity), jnp.bool(False)
        pending = None if self.factor_cost is None else KeptFactor.pending(position)
        return _Memory(cache, jnp.zeros_like(point.vector), no, no, pending)

    def choose_section(self, position: Position, memory: _Memory, key: Array) -> tuple[Section, _Memory]:
        gradient = position.gradient()
        guides = guide_rows(position.problem.geometry, position.point, gradient)
        if self.newton_budget:
            guides[0] = newton_guide(position, gradient, self.newton_budget)
        return self.section_with(position, memory, gradient, guides, key)

    def section_with(
        self, position: Position, memory: _Memory, gradient: Gradient, guides: list[Array], key: Array
    ) -> tuple[SpannedSection, _Memory]:
        """The span of the cache and the `guides`. The objective's preconditioner may replace the first."""
        problem, point = position.problem, position.point
        geometry, factor = problem.geometry, memory.factor
        outward = geometry.from_center(point.vector)
        if factor is not None and self.factor_cost is not None:
            factor = factor.updated(position, gradient.multipliers[0], self.factor_cost.steps)
            guides[0] = factor.guide(position, gradient, guides[0])
        guides[0] = jnp.where(memory.has_jumped, outward, guides[0])
        if geometry.projected_step is not None:
            curvature = memory.cache.curvature_along(problem, memory.last_step)
            guides = [geometry.projected_step(point, gradient, curvature), *guides[: MOST_GUIDES - 2]]
        candidates = new_rows(gradient, guides, self.preconditioner, self.random, key)

        essential = jnp.stack([outward, memory.last_step])
        full = memory.cache.used + len(candidates) > self.capacity
        cache = when(full, lambda cache: cache.compacted(problem, essential, self.keep), memory.cache)
        if not problem.objective.is_quadratic:
            cache = cache.anchored_at(problem, point, memory.model_is_stale)
        cache, coordinates = cache.extended(problem, candidates)
        first_random = len(coordinates) - self.random
        section = SpannedSection(
            position,
            cache.rows,
            cache.gram,
            hessian=cache.hessian,
            random_part=coordinates[first_random:],
            lead=geometry.projected_step and norm(guides[0]) * coordinates[first_random - len(guides)],
        )
        return section, memory._replace(cache=cache, has_jumped=jnp.bool(False), factor=factor)

    def record_move(self, memory: _Memory, position: Position, move: Move) -> _Memory:
        is_stale = move.model_error > _TOLERATED_MODEL_ERROR
        last_step = move.point.vector - position.point.vector
        return memory._replace(
            last_step=last_step,
            model_is_stale=is_stale,
            factor=memory.factor and memory.factor.after(move, is_stale),
        )

    def record_jump(self, memory: _Memory) -> _Memory:
        return memory._replace(model_is_stale=jnp.bool(True), has_jumped=jnp.bool(True))
