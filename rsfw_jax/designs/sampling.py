"""Approximations of Aᵀ·diag(weights)·A from a sample of a design's rows, to precondition with."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.gram import LowRank, low_rank_gram, raised_factor, sampled_indices
from ..linalg.vectors import eps, finite_part, unit
from ..runtime.devices.platforms import costs
from ..runtime.lanes import when
from .base import Design, Stored

# A Gram matrix sampled at _ROWS_PER_COLUMN rows per column leaves a condition number of about 9. Up to
# _AFFORDABLE_WIDTH columns all rows are used, which takes the time of a dozen passes.
_ROWS_PER_COLUMN, _AFFORDABLE_WIDTH = 4, 128
# Beyond this many rows per column, a larger sample gains next to nothing.
_MOST_ROWS_PER_COLUMN = 256
# `approximate_gram` reads one row in _ROWS_PER_SAMPLED, but needs _FEWEST_SAMPLED rows to find the dominant
# eigenvectors. It holds the whole sample at once, so that is limited to _MOST_SAMPLED_NUMBERS numbers.
_ROWS_PER_SAMPLED, _FEWEST_SAMPLED, _MOST_SAMPLED_NUMBERS = 16, 2048, 1 << 24
# Up to _LARGEST_WHOLE columns `approximate_gram` keeps full rank. Up to NARROW, using all rows costs only a
# few passes.
_LARGEST_WHOLE, NARROW = 256, 64
# From _WIDE columns on, the factor is tried in float32 first. It is kept if no squared pivot is below
# _SOUND_PIVOT times its diagonal entry, where rounding error would begin to matter.
_WIDE, _SOUND_PIVOT = 512, 1e-3


def _stride(design: Design, weights: Array) -> Array:
    """The sampling stride. A preconditioner needs a few rows per column, and more for uneven weights."""
    height, width = design.shape
    rows_per_column = finite_part(jnp.sum(unit(weights)) ** 2) / width
    stride = jnp.minimum(
        rows_per_column / _ROWS_PER_COLUMN,
        jnp.maximum(width / _AFFORDABLE_WIDTH, rows_per_column / _MOST_ROWS_PER_COLUMN * (width > _WIDE)),
    )
    return jnp.clip(jnp.round(stride), 1, height if design.can_be_sampled else 1).astype(jnp.int32)


def forward_on_sample(design: Design, weights: Array, coefficients: Array) -> Array:
    """`weights * design.forward(coefficients)` on a sample of the rows, scaled up to stand for them all."""
    if not design.can_be_sampled:
        return weights * design.forward(coefficients)
    stride, (height, width) = _stride(design, weights), design.shape
    rows = max(min(costs().feature_block // width, height // 4), 1)

    def write(block: Array, results: Array) -> Array:
        indices = sampled_indices(block * rows + jnp.arange(rows, dtype=jnp.int32), stride)
        scores = design.take(jnp.minimum(indices, height - 1)) @ coefficients
        return results.at[indices].set(scores, mode="drop")

    blocks = (height - 1) // (stride * rows) + 1
    return stride * weights * jax.lax.fori_loop(jnp.int32(0), blocks, write, jnp.zeros_like(weights))


def factor_of_sampled_gram(design: Design, weights: Array, shift: Array) -> Array:
    """The `cholesky` factor of diag(shift) plus the Gram matrix, on the same rows as `forward_on_sample`."""
    stride = _stride(design, weights)

    def factored(dtype: Any) -> tuple[Array, Array]:
        gram = design.upper_gram(weights, stride, dtype)
        diagonal = (_with_unseen_columns(jnp.diagonal(gram), len(weights)) + shift).astype(dtype)
        return raised_factor(gram, diagonal).astype(weights.dtype), diagonal

    if weights.dtype == jnp.float32 or design.shape[1] < _WIDE:
        return factored(weights.dtype)[0]
    factor, diagonal = factored(jnp.float32)
    is_in_range = diagonal > jnp.finfo(jnp.float32).tiny / eps(diagonal)
    is_sound = jnp.all(is_in_range & (jnp.diagonal(factor) ** 2 > _SOUND_PIVOT * diagonal))
    return when(~is_sound, lambda _: factored(weights.dtype)[0], factor)


def sampled_gram_work(height: int, width: int) -> float:
    """The work of `factor_of_sampled_gram` for equal weights. `estimated_work` cannot see it in a trace."""
    affordable = min(
        height * _AFFORDABLE_WIDTH / width, _MOST_ROWS_PER_COLUMN * width if width > _WIDE else height
    )
    return (
        min(max(_ROWS_PER_COLUMN * width, affordable), height) * width**2 / (2 * costs().products_per_access)
    )


def approximate_gram(design: Design, weights: Array, in_full: bool = False) -> LowRank:
    """The Gram matrix of a small sample of rows, or of all if `in_full`. A wide one is cut to low rank."""
    (height, width), weights = design.shape, jnp.maximum(weights, 0)
    most = max(_MOST_SAMPLED_NUMBERS // width, _FEWEST_SAMPLED)
    num_rows = max(min(height // _ROWS_PER_SAMPLED, most), min(height // 4, _FEWEST_SAMPLED), 1)
    stride = height // num_rows if design.can_be_sampled and not in_full else 1
    if width <= _LARGEST_WHOLE:
        gram = design.upper_gram(weights, stride)
        diagonal = _with_unseen_columns(jnp.diagonal(gram), height // stride)
        return LowRank(finite_part(raised_factor(gram, diagonal)), eps(gram) * diagonal)
    if design.can_be_sampled:
        indices = sampled_indices(jnp.arange(height // stride, dtype=jnp.int32), stride)
        design, weights = Stored(design.take(indices)), stride * weights[indices]
    squares = design.column_squares(weights)
    assert squares is not None
    return low_rank_gram(design.forward, design.adjoint, weights, _with_unseen_columns(squares, len(weights)))


def _with_unseen_columns(diagonal: Array, num_rows: int) -> Array:
    """`diagonal`, where a column that is zero in the sample counts as having one entry of typical size."""
    return jnp.where(diagonal > 0, diagonal, jnp.mean(diagonal) / num_rows)
