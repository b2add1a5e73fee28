"""Guided sections: rows chosen by the problem, kept in a cache, with a few random ones.

A random section keeps only about d/n of the progress, so most rows are chosen, as in SESOP and Hager's
sequential subspace method. The random rows carry the paper's guarantee. Which family is used depends on the
cost of a Hessian product, estimated when the problem is traced.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..designs.sampling import NARROW
from ..geometry.optimality import guide_rows, inward_rows
from ..inputs import checks
from ..inputs.layout import Layout
from ..linalg.conversion import as_operator
from ..linalg.operators import Operator
from ..linalg.orthonormal import orthonormal_rows
from ..linalg.rows import Rows
from ..linalg.vectors import unit
from ..runtime.devices.platforms import costs
from ..runtime.trees import replaced, tree_bytes
from ..runtime.work import EXPENSIVE_WORK
from .base import SectionFamily
from .cached import MOST_GUIDES, CachedSections, new_rows
from .newton_guide import newton_budget
from .preconditioning import factor_cost, factor_form
from .problem import Position, Problem
from .section import Section
from .subspace import SubspaceSections
from .unit_ball import is_scaled_ball
from .whole_ball import WholeBall

# A sketch of _DEFAULT_SKETCH rows (64 with the iterate) costs a few passes over dense data. It is worthwhile
# only with more than _SMALLEST_SKETCHED variables.
_DEFAULT_SKETCH = 63
_SMALLEST_SKETCHED = 256
# Up to this size the cache holds the whole space, so that the steps become Newton's.
_SMALL_PROBLEM = 64
# A cache always spans the iterate and the last step.
_ESSENTIAL_ROWS = 2
# Besides its guides, a section for sampled gradients spans two rows that lead inwards and two estimates.
_ROWS_FOR_SAMPLES = 4
# A default sketch takes at most this share of a small cache, and leaves the rest to the steps.
_SKETCH_SHARE = 2 / 3
# A cache that spans the whole space needs spare room only for this many steps' rows, which are dependent.
_SPARE_STEPS = 3
# If a factor costs this many steps or more, a sketch is tried first, though easy problems need neither.
_EXPENSIVE_FACTOR = 48
# A step reads its cache several times, so the cache is this many times smaller than what a product reads.
_READS_OF_CACHE = 16
_SMALLEST_CACHE = 5
# With only the Hessian's diagonal, as for a sparse design, more rows cost more than the steps they save.
_CACHE_BESIDE_DIAGONAL = 6
# A default cache takes at most this many bytes, unless that leaves it too few rows to work with.
_CACHE_BUDGET = 1 << 28


class Guided(SectionFamily):
    """The default sections: rows that follow the problem, and fresh random rows.

    Where products with the data are cheap, conjugate gradients give the rows. Where they are expensive,
        or if `cache` or `sketch` is given, a cache keeps earlier rows.

    With mini-batch gradients, as in `optimizer`, nothing is cached: `cache` and `sketch` have no effect.

    Args:
        cache: The most rows to keep. Memory is O(cache · n). The default fits the problem, and 256 MB.
        random: Fresh Haar rows per step. `Corrective` gains at least the paper's step on them.
        sketch: Rows of a random range sketch of the Hessian to start the cache with. With a `cache` given,
            there is one by default on large problems over a ball or a diagonal ellipsoid.
        preconditioner: An approximate inverse of the Lagrangian's Hessian, in any form that
            `Ellipsoid` takes. It preconditions the rows that follow the residual.
    """

    cache: int | None = eqx.field(static=True)
    random: int = eqx.field(static=True)
    sketch: int | None = eqx.field(static=True)
    preconditioner: Operator | None
    is_guided = True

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
        smallest = _ESSENTIAL_ROWS + (self.sketch or 0) + self.random + MOST_GUIDES
        self.cache = (
            None if cache is None else checks.count(cache, "cache (with this sketch and random)", smallest)
        )
        self.preconditioner = (
            None if preconditioner is None else as_operator(preconditioner, "preconditioner")
        )

    def conformed_to(self, layout: Layout) -> SectionFamily:
        preconditioner = self.preconditioner and self.preconditioner.conformed_to(
            layout.flat, "preconditioner"
        )
        return replaced(self, random=min(self.random, layout.size), preconditioner=preconditioner)

    def fitted_to(self, problem: Problem, like: Array) -> SectionFamily:
        """The family that suits the problem. Sampled gradients, not worth caching, keep this one."""
        if not problem.estimator.is_exact:
            return self
        is_free_to_choose = self.cache is None and self.sketch is None and is_scaled_ball(problem.geometry)
        if is_free_to_choose and (quicker := self._over_scaled_ball(problem, like)) is not None:
            return quicker
        size, per_step, sketch = len(like), self.random + MOST_GUIDES, self.sketch
        most = self.cache or max(
            _CACHE_BUDGET // tree_bytes(problem.lifted_form(like)), _ESSENTIAL_ROWS + (sketch or 0) + per_step
        )
        if sketch is None:
            worthwhile = problem.geometry.metric.diagonal is not None and size > _SMALLEST_SKETCHED
            sketch = _DEFAULT_SKETCH if worthwhile else 0
            sketch = min(sketch, int((most - per_step - _ESSENTIAL_ROWS) * _SKETCH_SHARE))
        sketch = min(sketch, size)
        permanent = max(sketch, size if size <= _SMALL_PROBLEM else 0) + _ESSENTIAL_ROWS
        capacity = self.cache or max(sketch + problem.geometry.cache_rows, permanent + 2 * per_step)
        capacity = min(capacity, most, size + _ESSENTIAL_ROWS + _SPARE_STEPS * per_step)
        keep = min(max(capacity // 2, permanent), capacity - per_step)
        work = problem.product_work(like)
        cost = factor_cost(problem, like, work) if work > EXPENSIVE_WORK else None
        products = newton_budget(problem, like, work) if self.cache is None and size > _SMALL_PROBLEM else 0
        return CachedSections(self.random, self.preconditioner, capacity, keep, sketch, cost, products)

    def _over_scaled_ball(self, problem: Problem, like: Array) -> SectionFamily | None:
        """The family for a ball or a diagonal ellipsoid, or None to use the general cache.

        A cache is worthwhile only if the objective's guides are good enough to need few expensive steps. None
        is for an objective whose factor is too large or expensive and which has no `rough_hessian`, such as a
        kernel with about 3,000 features or more. It has few large eigenvalues, and the general cache's small
        sketch finds them.
        """
        work = problem.product_work(like)
        is_expensive, form = work > costs().cached_step, problem.lifted_form(like)
        if is_expensive and len(like) <= NARROW:
            rough = jax.eval_shape(problem.objective.rough_hessian, form)
            is_whole = rough is not None and rough.rows.shape == (len(like),) * 2
            return WholeBall(self.random, self.preconditioner, is_whole)
        cost = factor_cost(problem, like, work) if is_expensive else None
        has_cheap_factor = cost is not None and cost.steps < _EXPENSIVE_FACTOR
        needs_rough = is_expensive and not has_cheap_factor
        rough = jax.eval_shape(problem.objective.rough_hessian, form) if needs_rough else None
        if not has_cheap_factor and rough is None:
            if is_expensive and factor_form(problem, like) is not None:
                return None
            return WholeBall(self.random, self.preconditioner)
        affordable = int(min(work * like.dtype.itemsize / _READS_OF_CACHE, _CACHE_BUDGET) / tree_bytes(form))
        has_only_diagonal = cost is None and rough is not None and rough.is_diagonal
        most = _CACHE_BESIDE_DIAGONAL if has_only_diagonal else problem.geometry.cache_rows
        rows = max(min(affordable, most), _SMALLEST_CACHE)
        return SubspaceSections(self.random, CachedSections(0, self.preconditioner, rows, rows // 2, 0, cost))

    def count_rows(self, size: int) -> int:
        return self.random + MOST_GUIDES + _ROWS_FOR_SAMPLES

    def choose_section(self, position: Position, memory: Any, key: Array) -> tuple[Section, Any]:
        geometry, point, gradient = position.problem.geometry, position.point, position.gradient()
        rows = [
            jnp.stack(inward_rows(geometry, point)),
            new_rows(gradient, guide_rows(geometry, point, gradient), self.preconditioner, self.random, key),
            geometry.metric.solve(jnp.stack(position.estimates)),
        ]
        return Section.along(position, Rows(orthonormal_rows(unit(jnp.concatenate(rows))))), memory
