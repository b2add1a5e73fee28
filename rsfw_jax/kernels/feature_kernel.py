"""The kernel matrix of a feature map, as an operator."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..inputs import checks
from ..linalg.operators import Factor, Operator, cholesky_solver
from ..linalg.products import times, times_transpose
from ..linalg.rows import Rows
from ..linalg.vectors import eps
from ..runtime.causes import Cause, first_cause
from ..runtime.placement import num_devices

# Rows of Φ that are transposed at a time: few enough for a small temporary, enough for a quick product.
_GRAM_BLOCK = 2048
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


def feature_gram(features: Array, weights: Array) -> Array:
    """Φᵀ·diag(weights)·Φ, summed over blocks of rows so that only one block is ever transposed."""
    if num_devices(features) > 1:  # Slicing a matrix that is sharded by rows would gather it.
        return jax.lax.dot_general(weights[:, None] * features, features, (((0,), (0,)), ((), ())))
    height, width = features.shape
    block = min(_GRAM_BLOCK, height)

    def add(index: Array, total: Array) -> Array:
        start = jnp.minimum(index * block, height - block)
        rows = jax.lax.dynamic_slice_in_dim(features, start, block)
        unseen = start + jnp.arange(block) >= index * block
        scale = jnp.where(unseen, jax.lax.dynamic_slice_in_dim(weights, start, block), 0)
        return total + (scale[:, None] * rows).T @ rows

    return jax.lax.fori_loop(0, -(-height // block), add, jnp.zeros((width, width), features.dtype))


def _fitted(features: Array, solve: Callable[[Array], Array], vectors: Array) -> Array:
    return times_transpose(solve(times(vectors, features)), features)


def _woodbury(fit: Callable[[Array], Array], ridge: Array, vectors: Array) -> Array:
    return (vectors - fit(vectors)) / ridge


def ridge_fit(features: Array, ridge: Array) -> tuple[Callable[[Array], Array], Array]:
    """The map v ↦ Φ(ΦᵀΦ + ρI)⁻¹Φᵀv as a pytree, and the ρ that it uses.

    A ρ below the rounding of ΦᵀΦ is raised to that level, where the factorisation is stable.
    """
    gram = feature_gram(features, jnp.ones(len(features), features.dtype))
    ridge = jnp.maximum(ridge, _GRAM_ROUNDINGS * eps(gram) * jnp.linalg.norm(gram))
    solve, _ = cholesky_solver(gram + ridge * jnp.eye(len(gram), dtype=gram.dtype))
    return jax.tree_util.Partial(_fitted, features, solve), ridge
