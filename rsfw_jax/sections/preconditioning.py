"""When to pay for an objective's own preconditioner.

Its factor may cost as much as many steps. So it is first made once the run has taken that many, and
again whenever the run has doubled: an easy problem never pays, and a hard one at most doubles its cost.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.rows import Rows
from ..runtime.lanes import when
from ..runtime.trees import all_finite, tree_bytes, zeros_like_result
from ..runtime.work import estimated_work
from .problem import Position, Problem

# Below this size the cache soon holds what matters, and the factor would only add to the compile time.
_SMALLEST_PROBLEM = 4096
# The multiplier must have settled.
_EARLIEST_STEP = 8
# A cached step costs about this many products with the Hessian.
_PRODUCTS_PER_STEP = 1.5


def first_factor_step(problem: Problem, like: Array, cache_rows: int) -> int | None:
    """The step for the first factor. None if there is none, or it would be larger than the cache."""
    objective, metric = problem.objective, problem.geometry.metric.diagonal
    if metric is None or len(like) < _SMALLEST_PROBLEM:
        return None
    point = problem.lift(Rows(like))
    factor = jax.eval_shape(lambda: objective.factor_hessian(point, metric))
    if factor is None or tree_bytes(factor) > (cache_rows + 1) * tree_bytes(like):
        return None
    step_work = _PRODUCTS_PER_STEP * estimated_work(objective.hessian_operator(point), like)
    return max(
        int(estimated_work(lambda: objective.factor_hessian(point, metric)) / step_work), _EARLIEST_STEP
    )


class Preconditioner(NamedTuple):
    factor: Any
    is_sound: Array
    next_update: Array

    @classmethod
    def pending(cls, position: Position, first_step: int) -> "Preconditioner":
        factor = zeros_like_result(lambda: _factor(position, jnp.zeros_like(position.scale)))
        return cls(factor, jnp.bool(False), jnp.int32(first_step))

    def updated(self, position: Position, multiplier: Array) -> "Preconditioner":
        def afresh(old: Preconditioner) -> Preconditioner:
            factor = _factor(position, multiplier)
            return Preconditioner(factor, all_finite(factor), 2 * old.next_update)

        return when(position.step_index >= self.next_update, afresh, self)

    def apply(self, problem: Problem, residual: Array) -> Array:
        """The preconditioned `residual`; unchanged while there is no sound factor."""
        return when(self.is_sound, lambda row: problem.objective.solve_hessian(self.factor, row), residual)


def _factor(position: Position, multiplier: Array) -> Any:
    objective, geometry, _ = position.problem
    return objective.factor_hessian(position.point, multiplier * geometry.metric.diagonal)  # type: ignore[operator]
