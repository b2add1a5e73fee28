"""A preconditioner for a Hessian of the form w·ΦΦᵀ + floor·I, over a set with a diagonal metric.

When the constraint barely binds, all m eigenvalues of ΦΦᵀ matter, and no small cache can hold them.
Woodbury's formula inverts w·ΦΦᵀ + floor·I + νH through an m × m factor. That costs as much as some
steps, so it is first made once the run has taken that many, and again whenever the run has doubled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.arrays import eps
from ..linalg.factorisations import cholesky, cholesky_solve
from ..linalg.kernel import feature_gram
from ..linalg.lanes import when
from ..linalg.products import times, times_transpose
from ..objectives.model import LowRank
from .problem import Position, Problem

_SMALLEST_PROBLEM = 4096
_FEATURES_PER_STEP = 100
_EARLIEST_STEP = 8


def suits(problem: Problem, size: int, cache: int) -> bool:
    """Whether the structure is there, and the factor is no larger than the cache."""
    structure = problem.objective.low_rank_curvature()
    # Rows of Φ may be sharded on several devices, and the factor is summed over blocks of rows.
    if structure is None or problem.geometry.metric_diagonal() is None or jax.device_count() > 1:
        return False
    return size >= _SMALLEST_PROBLEM and structure.features.shape[1] ** 2 <= cache * size


def _structure(problem: Problem) -> tuple[LowRank, Array]:
    """The Hessian's form and the metric's diagonal, for a problem that `suits`."""
    structure, metric = problem.objective.low_rank_curvature(), problem.geometry.metric_diagonal()
    assert structure is not None and metric is not None
    return structure, metric


class LowRankInverse(NamedTuple):
    inverse_diagonal: Array
    factor: Array
    next_update: Array

    @classmethod
    def pending(cls, problem: Problem) -> "LowRankInverse":
        features = _structure(problem)[0].features
        (size, width), dtype = features.shape, features.dtype
        first_step = max(width // _FEATURES_PER_STEP, _EARLIEST_STEP)
        return cls(jnp.zeros(size, dtype), jnp.zeros((width, width), dtype), jnp.int32(first_step))

    def updated(self, position: Position, multiplier: Array) -> "LowRankInverse":
        (features, weight, floor), metric = _structure(position.problem)

        def factored(old: LowRankInverse) -> LowRankInverse:
            least = eps(features) ** 0.5 * weight * jnp.sum(features[0] ** 2)
            inverse_diagonal = 1 / jnp.maximum(floor + multiplier * metric, least)
            inverse_diagonal = jnp.broadcast_to(inverse_diagonal, len(features))  # A ball's is a scalar.
            identity = jnp.eye(len(old.factor), dtype=features.dtype)
            factor = cholesky(weight * feature_gram(features, inverse_diagonal) + identity) / jnp.sqrt(weight)
            return LowRankInverse(inverse_diagonal, factor, 2 * old.next_update)

        return when(position.step_index >= self.next_update, factored, self)

    def apply(self, problem: Problem, residual: Array) -> Array:
        """The preconditioned `residual`; unchanged while there is no sound factor."""
        features = _structure(problem)[0].features

        def solve(residual: Array) -> Array:
            scaled = self.inverse_diagonal * residual
            weights = cholesky_solve(self.factor, times(scaled, features))
            return scaled - self.inverse_diagonal * times_transpose(weights, features)

        return when(self.factor[-1, -1] > 0, solve, residual)
