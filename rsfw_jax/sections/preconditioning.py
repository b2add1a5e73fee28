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

# The multiplier must have settled.
_EARLIEST_STEP = 4
# A factor may hold this share of the numbers that a product reads.
_LARGEST_SHARE = 1 / 8


def first_factor_step(problem: Problem, like: Array) -> int | None:
    """The step for the first factor. None if there is none, or it would be large beside the data."""
    objective, point, work = problem.objective, problem.lift(Rows(like)), problem.product_work(like)
    metric = _metric(problem)
    factor = None if metric is None else jax.eval_shape(lambda: objective.factor_hessian(point, metric))
    if factor is None or tree_bytes(factor) > _LARGEST_SHARE * work * like.dtype.itemsize:
        return None
    return max(int(estimated_work(lambda: objective.factor_hessian(point, metric)) / work), _EARLIEST_STEP)


def _metric(problem: Problem) -> Any:
    """The set's metric as the objective needs it: a diagonal, or 1 if it is the objective's own."""
    return 1.0 if problem.objective.knows_metric else problem.geometry.metric.diagonal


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

    def guide(self, problem: Problem, residual: Array, otherwise: Array) -> Array:
        """The preconditioned `residual`, once there is a sound factor."""
        return when(
            self.is_sound, lambda _: problem.objective.solve_hessian(self.factor, residual), otherwise
        )


def _factor(position: Position, multiplier: Array) -> Any:
    return position.problem.objective.factor_hessian(position.point, multiplier * _metric(position.problem))
