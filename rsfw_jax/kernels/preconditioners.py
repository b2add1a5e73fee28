"""Approximate inverses of the kernel problem's Hessian, through Woodbury's formula on m features."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..designs.base import Design
from ..designs.sampling import approximate_gram, factor_of_sampled_gram, forward_on_sample
from ..linalg.factorisations import cholesky, cholesky_solve
from ..linalg.gram import sampled_indices
from ..linalg.nystrom import divided_by_factor
from ..linalg.vectors import eps, finite_part, norm
from .base import Kernel

# A kernel without features gets Nyström features from up to _MOST_LANDMARKS of its columns (landmarks): at
# most _SHARE_OF_COLUMNS of them, and _MOST_NUMBERS numbers. Fewer than _FEWEST_LANDMARKS would not help.
_MOST_LANDMARKS, _SHARE_OF_COLUMNS, _MOST_NUMBERS, _FEWEST_LANDMARKS = 1024, 1 / 8, 1 << 24, 16
_ROWS_FOR_SCALE = 32
# A shift below this share of the eigenvalues changes a preconditioner by next to nothing.
_NEGLIGIBLE_SHIFT = 0.03


def count_landmarks(size: int) -> int:
    count = min(_MOST_LANDMARKS, int(_SHARE_OF_COLUMNS * size), _MOST_NUMBERS // size)
    return count if count >= _FEWEST_LANDMARKS else 0


def nystrom_features(kernel: Kernel, like: Array) -> Array:
    """A matrix Ψ with ΨΨᵀ ⪯ K, and near equality on a sample of the columns."""
    count = count_landmarks(len(like))
    indices = sampled_indices(jnp.arange(count, dtype=jnp.int32), len(like) // count)
    columns = kernel.columns(indices, like)
    core = columns[:, indices]
    shift = eps(like) ** 0.5 * jnp.mean(jnp.diagonal(core))
    return finite_part(
        divided_by_factor(cholesky(core + shift * jnp.eye(count, dtype=like.dtype)), columns.T)
    )


def _squared_row(features: Design) -> Array:
    """The mean squared length of a row, from a sample, since any one row may be zero."""
    count = min(_ROWS_FOR_SCALE, height := features.shape[0])
    rows = features.take(sampled_indices(jnp.arange(count, dtype=jnp.int32), height // count))
    return jnp.sum(rows**2) / count


class InKernelBall(NamedTuple):
    """The inverse of WΦΦᵀ + shift·I up to a scalar, with the curvatures W on a sample of the rows."""

    curvatures: Array
    triangle: Array
    shift: Array
    stand_in: Array | None = None
    """The Nyström features of a kernel that has none of its own."""

    @classmethod
    def of(cls, features: Design, curvatures: Array, shift: Array) -> "InKernelBall":
        # A smaller shift would leave no digits in the difference that `solve` takes.
        least = eps(curvatures) ** 0.75 * jnp.sum(curvatures) * _squared_row(features)
        shift = jnp.maximum(shift, least)
        return cls(curvatures, factor_of_sampled_gram(features, curvatures, shift), shift)

    def solve(self, features: Design, residual: Array, is_whole_kernel: Array | bool) -> Array:
        """`is_whole_kernel` says that K = ΦΦᵀ exactly, so that the null space of Φᵀ does not matter."""
        weights = cholesky_solve(self.triangle, features.adjoint(residual))
        # Woodbury's formula divides the residual's part in that null space by the shift. If the shift is far
        # below the eigenvalues, the coefficients grow until Φᵀa cancels. WΦ·`shrunk` then has nearly the same
        # image under Φᵀ, and no such part.
        shrunk = self.shift * cholesky_solve(self.triangle, weights)
        in_range = is_whole_kernel & (norm(shrunk) < _NEGLIGIBLE_SHIFT * norm(weights))
        image = forward_on_sample(features, self.curvatures, jnp.where(in_range, shrunk, weights))
        return jnp.where(in_range, image, residual - image)


class InDiagonalMetric(NamedTuple):
    """The inverse of Φ(ΦᵀWΦ + λI)Φᵀ + diag(shift), with an approximate ΦᵀWΦ for the curvatures W.

    When the constraint barely binds, all m eigenvalues of ΦΦᵀ matter, and no small cache can hold them.
    """

    inverse: Array
    triangle: Array

    @classmethod
    def of(cls, features: Design, curvatures: Array, l2: Array, shift: Array) -> "InDiagonalMetric":
        core = approximate_gram(features, curvatures)
        core = core._replace(diagonal=core.diagonal + l2)
        # A diagonal below this would leave no digits in the difference that `solve` takes.
        least = eps(curvatures) ** 0.5 * jnp.mean(core.diagonal) * _squared_row(features)
        inverse = jnp.broadcast_to(1 / jnp.maximum(shift, least), curvatures.shape)
        return cls(inverse, cholesky(features.upper_gram(inverse) + core.inverse()))

    def solve(self, features: Design, residual: Array) -> Array:
        weights = cholesky_solve(self.triangle, features.adjoint(self.inverse * residual))
        return self.inverse * (residual - features.forward(weights))
