"""The kernel matrix of a feature map, as an operator."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..inputs import checks
from ..linalg.gram import weighted_gram
from ..linalg.operators import Factor, Operator, cholesky_solver
from ..linalg.products import times, times_transpose
from ..linalg.rows import Rows
from ..linalg.vectors import eps
from ..runtime.causes import Cause, first_cause

# The error of ΦᵀΦ beside its norm, in roundings.
_GRAM_ROUNDINGS = 16


class KernelImage(NamedTuple):
    weights: Array
    """pΦ"""
    scores: Array
    """pK"""


class FeatureKernel(Operator):
    """K = ΦΦᵀ + ρI for `features` Φ of shape (n, m) and `ridge` ρ. Calling it gives K·v.

    K is never formed, and Φ is neither copied nor transposed.
    """

    features: Array
    ridge: Array
    is_cheap = False

    def __init__(self, features: Any, ridge: Any = 0.0) -> None:
        self.features = checks.real_array(features, "features", 2)
        self.ridge = checks.non_negative(ridge, "ridge").astype(self.features.dtype)

    @property
    def size(self) -> int:
        return len(self.features)

    def apply(self, rows: Rows) -> Array:
        return self.image(rows.dense, rows.times(self.features)).scores

    def image(self, rows: Array, weights: Array) -> KernelImage:
        """Both images of `rows`, given the first."""
        return KernelImage(weights, times_transpose(weights, self.features) + self.ridge * rows)

    def curvature_floor(self, factor: Factor, like: Array) -> Array:
        """Woodbury's formula already resolves every axis, so no search for a hidden one is paid for."""
        return jnp.full((), jnp.inf, like.dtype)

    def factor(self, like: Array) -> Factor:
        fit, resolved_ridge = ridge_fit(self.features, self.ridge)
        solve = jax.tree_util.Partial(_woodbury, fit, resolved_ridge)
        invertible = (self.ridge > 0) | (self.features.shape[1] >= self.size)
        fault = first_cause(
            (~(self.ridge >= 0), Cause.METRIC_INDEFINITE), (~invertible, Cause.METRIC_SINGULAR)
        )
        return Factor(solve, jnp.sum(self.features**2, axis=1) + self.ridge, fault)


def _fitted(features: Array, solve: Callable[[Array], Array], vectors: Array) -> Array:
    return times_transpose(solve(times(vectors, features)), features)


def _woodbury(fit: Callable[[Array], Array], ridge: Array, vectors: Array) -> Array:
    return (vectors - fit(vectors)) / ridge


def ridge_fit(features: Array, ridge: Array) -> tuple[Callable[[Array], Array], Array]:
    """The map v ↦ Φ(ΦᵀΦ + ρI)⁻¹Φᵀv as a pytree, and the ρ that it uses.

    A ρ below the rounding of ΦᵀΦ is raised to that level, where the factorisation is stable.
    """
    gram = weighted_gram(features, jnp.ones(len(features), features.dtype))
    ridge = jnp.maximum(ridge, _GRAM_ROUNDINGS * eps(gram) * jnp.linalg.norm(gram))
    solve, _ = cholesky_solver(gram + ridge * jnp.eye(len(gram), dtype=gram.dtype))
    return jax.tree_util.Partial(_fitted, features, solve), ridge
