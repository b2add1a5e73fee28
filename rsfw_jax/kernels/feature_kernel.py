"""The kernel matrix of a feature map, as an operator."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..designs.base import Design, as_design
from ..designs.conversion import checked_features
from ..designs.fourier import FourierFeatures
from ..inputs import checks, labels
from ..linalg.lifted import Lifted
from ..linalg.operators import Factor, cholesky_solver
from ..linalg.rows import Rows
from ..linalg.vectors import eps
from ..runtime.causes import Cause, first_cause
from ..runtime.trees import cast
from .base import Kernel, KernelImage, paired

# The rounding error of ΦᵀΦ relative to its norm, in units of ε.
_GRAM_ROUNDINGS = 16


class FeatureKernel(Kernel):
    """K = ΦΦᵀ + ρI for `features` Φ of shape (n, m) and `ridge` ρ. Calling it gives K·v.

    Φ is a matrix, which is neither copied nor transposed, or `FourierFeatures`. K is never formed.
    """

    features: Array | FourierFeatures
    ridge: Array

    def __init__(self, features: Any, ridge: Any = 0.0) -> None:
        self.features = checked_features(features, "features")
        labels.remember(self, labels.along_rows(features, "features"))
        self.ridge = checks.non_negative(ridge, "ridge").astype(self.features.dtype)

    @property
    def size(self) -> int:
        return len(self.features)

    @property
    def design(self) -> Design:
        return as_design(self.features)

    def apply(self, rows: Rows) -> Array:
        kernel = self if isinstance(self.features, Array) else cast(self, rows.dense.dtype)
        return kernel.image(rows).scores

    def image(self, rows: Rows) -> KernelImage:
        return self.image_given(rows.dense, self.design.adjoint_of(rows))

    def image_given(self, rows: Array, weights: Array) -> KernelImage:
        """Both images of `rows`, given `weights` = rows·Φ."""
        return KernelImage(weights, self.design.forward(weights) + self.ridge * rows)

    def pairing(self, left: Lifted, right: Lifted, ridge: Array | float = 0.0) -> Array:
        """Features and ridge are summed apart: nothing cancels, and float32 would lose a small ridge in K."""
        through_features = paired(left.objective_image.weights, right.objective_image.weights)
        return through_features + (self.ridge + ridge) * paired(left.vector, right.vector)

    def pairing_rounding(self, vectors: Array) -> Array:
        return jnp.zeros(vectors.shape[:-1], vectors.dtype)

    def scores_at(self, coefficients: Array, new: Any) -> Array:
        rows = new if isinstance(new, FourierFeatures) else checks.real_array(new, "features", (1, 2))
        if rows.shape[-1] != (width := self.features.shape[1]):
            raise ValueError(f"features has {rows.shape[-1]} columns, but the kernel's features have {width}")
        return cast(rows, coefficients.dtype) @ self.design.adjoint(coefficients)

    def curvature_floor(self, factor: Factor, like: Array) -> Array:
        """Infinity, to skip the search for a hidden small eigenvalue: Woodbury's formula resolves all."""
        return jnp.full((), jnp.inf, like.dtype)

    def find_fault(self, like: Array) -> Array:
        return self.design.find_fault(like)

    def smoother(self, ridge: Array) -> Callable[[Array], Array]:
        return ridge_fit(self.design, self.ridge + ridge)[0]

    def factor(self, like: Array) -> Factor:
        fit, resolved_ridge = ridge_fit(self.design, self.ridge)
        solve = jax.tree_util.Partial(_woodbury, fit, resolved_ridge)
        invertible = (self.ridge > 0) | (self.features.shape[1] >= self.size)
        fault = first_cause(
            (~(self.ridge >= 0), Cause.METRIC_INDEFINITE), (~invertible, Cause.METRIC_SINGULAR)
        )
        return Factor(solve, self.design.row_squares() + self.ridge, fault)


def _fitted(features: Design, solve: Callable[[Array], Array], vectors: Array) -> Array:
    return features.forward(solve(features.adjoint(vectors)))


def _woodbury(fit: Callable[[Array], Array], ridge: Array, vectors: Array) -> Array:
    return (vectors - fit(vectors)) / ridge


def ridge_fit(features: Design, ridge: Array) -> tuple[Callable[[Array], Array], Array]:
    """The map v ↦ Φ(ΦᵀΦ + ρI)⁻¹Φᵀv as a pytree, and the ρ that it uses.

    A ρ below the rounding of ΦᵀΦ is raised to that level, where the factorisation is stable.
    """
    gram = jnp.triu(features.upper_gram(jnp.ones(features.shape[0], ridge.dtype)))
    size = jnp.sqrt(2 * jnp.sum(gram**2) - jnp.sum(jnp.diagonal(gram) ** 2))
    ridge = jnp.maximum(ridge, _GRAM_ROUNDINGS * eps(gram) * size)
    solve, _ = cholesky_solver(gram + ridge * jnp.eye(len(gram), dtype=gram.dtype))
    return jax.tree_util.Partial(_fitted, features, solve), ridge
