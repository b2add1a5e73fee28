"""The Gram matrix of a tall matrix's columns, whole or approximate. The matrix is never copied."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime.lanes import on_stored
from ..runtime.placement import num_devices
from ..runtime.work import PRODUCTS_PER_ACCESS
from .factorisations import cholesky, cholesky_solve
from .orthonormal import orthonormal_rows
from .probes import generic_rows
from .products import times, times_transpose
from .vectors import divide, eps, finite_part, unit

# Rows that are transposed at a time: few enough for a CPU's cache, enough for a quick product.
_BLOCK = 512
# Bands of this many columns, up to this many of them, skip most of the lower triangle.
_BAND, _MOST_BANDS = 256, 4
# A low-rank part of this rank costs a few passes over its rows. Up to the second size all of it is kept.
_RANK, _LARGEST_WHOLE = 48, 256
# With this many rows a column, a sampled Gram matrix leaves a condition number of about 9. A matrix of the
# second width is taken whole in the time of a dozen passes.
_ROWS_PER_COLUMN, _AFFORDABLE_WIDTH = 4, 128
# A rough Gram matrix reads one row in so many, and no fewer than find its steepest axes.
_ROWS_PER_SAMPLED, _FEWEST_SAMPLED = 16, 2048
_SHIFT_ROUNDINGS = 16


def weighted_gram(matrix: Array, weights: Array, stride: Array | int = 1) -> Array:
    """Aᵀ·diag(weights)·A. With a `stride`, only one block of rows in so many is added."""
    if num_devices(matrix) > 1:  # Slicing a matrix that is sharded by rows would gather it.
        return jax.lax.dot_general(weights[:, None] * matrix, matrix, (((0,), (0,)), ((), ())))
    height, width = matrix.shape
    block = min(_BLOCK, height)
    edges = np.linspace(0, width, np.clip(width // _BAND, 1, _MOST_BANDS) + 1).astype(int)
    bands = list(itertools.pairwise(edges.tolist()))

    def add(index: Array, totals: list[Array]) -> list[Array]:
        first = index * stride * block
        start = jnp.minimum(first, height - block)
        rows = jax.lax.dynamic_slice_in_dim(matrix, start, block)
        unseen = start + jnp.arange(block) >= first
        scale = jnp.where(unseen, jax.lax.dynamic_slice_in_dim(weights, start, block), 0)
        # A transposition that is fused into a product makes it several times slower.
        columns = on_stored(lambda rows: (scale[:, None] * rows).T, rows, first)
        return [total + columns[a:b] @ rows[:, a:] for total, (a, b) in zip(totals, bands, strict=True)]

    zeros = [jnp.zeros((b - a, width - a), matrix.dtype) for a, b in bands]
    totals = jax.lax.fori_loop(0, (height - 1) // (stride * block) + 1, add, zeros)
    upper = jnp.concatenate([jnp.pad(total, ((0, 0), (width - total.shape[1], 0))) for total in totals])
    return jnp.where(jnp.tri(width, dtype=bool), upper.T, upper)


def _stride(matrix: Array, weights: Array) -> Array:
    """A preconditioner needs a few rows for each column, and more if a few weights outweigh the rest."""
    height, width = matrix.shape
    effective_rows = jnp.sum(unit(weights)) ** 2
    stride = jnp.minimum(finite_part(effective_rows) / (_ROWS_PER_COLUMN * width), width / _AFFORDABLE_WIDTH)
    return jnp.clip(jnp.round(stride), 1, 1 if num_devices(matrix) > 1 else height).astype(jnp.int32)


def on_sample(matrix: Array, weights: Array) -> Array:
    """Weights for an estimate of Aᵀ·diag(weights)·A: larger on a sample of the rows, and zero on the rest."""
    is_sampled = jnp.arange(len(matrix), dtype=jnp.int32) // _BLOCK % _stride(matrix, weights) == 0
    return jnp.where(is_sampled, weights / jnp.mean(is_sampled, dtype=weights.dtype), 0)


def factor_of_sampled_gram(matrix: Array, weights: Array, shift: Array) -> Array:
    """The `cholesky` factor of that estimate plus diag(shift)."""
    gram = weighted_gram(matrix, on_sample(matrix, weights), _stride(matrix, weights))
    return raised_factor(gram, _with_unseen_columns(jnp.diagonal(gram), len(matrix)) + shift)


def sampled_gram_work(height: int, width: int) -> float:
    """The work of that factor for even weights, which `estimated_work` cannot read off its trace."""
    num_rows = min(max(_ROWS_PER_COLUMN * width, height * _AFFORDABLE_WIDTH / width), height)
    return num_rows * width**2 / PRODUCTS_PER_ACCESS


def raised_factor(gram: Array, diagonal: Array) -> Array:
    """The factor of `gram` with this `diagonal`, raised by enough to survive dependent columns."""
    raised = (1 + _SHIFT_ROUNDINGS * len(gram) ** 0.5 * eps(gram)) * diagonal
    return cholesky(jnp.where(jnp.eye(len(gram), dtype=bool), raised, gram))


class LowRank(NamedTuple):
    """The matrix rowsᵀ·rows + diag(diagonal)."""

    rows: Array
    diagonal: Array

    def times(self, vector: Array) -> Array:
        return times(times_transpose(vector, self.rows), self.rows) + self.diagonal * vector

    def inverse(self) -> Array:
        if len(self.rows) == len(self.diagonal):
            matrix = self.rows.T @ self.rows
            factor = raised_factor(matrix, jnp.diagonal(matrix) + self.diagonal)
            return cholesky_solve(factor, jnp.eye(len(matrix), dtype=matrix.dtype))
        scaled = self.rows / self.diagonal
        small = times_transpose(scaled, self.rows)
        solved = cholesky_solve(raised_factor(small, jnp.diagonal(small) + 1), scaled.T)
        return jnp.diag(1 / self.diagonal) - solved @ scaled


def approximate_gram(matrix: Array, weights: Array) -> LowRank:
    """Aᵀ·diag(weights)·A from a sample of the rows: its steepest axes, and the diagonal of the rest.

    The axes come from a randomised range finder with one power iteration (Halko, Martinsson and Tropp), on
    columns of equal length. So the result does not depend on the columns' scales.
    """
    num_rows = max(len(matrix) // _ROWS_PER_SAMPLED, min(len(matrix) // 4, _FEWEST_SAMPLED), 1)
    # An odd stride does not fall into step with classes that alternate.
    stride = 1 if num_devices(matrix) > 1 else max(len(matrix) // num_rows, 1) | 1
    sample, weights = matrix[::stride], stride * jnp.maximum(weights[::stride], 0)
    if sample.shape[1] <= _LARGEST_WHOLE:
        gram = weighted_gram(sample, weights)
        diagonal = _with_unseen_columns(jnp.diagonal(gram), len(sample))
        return LowRank(finite_part(raised_factor(gram, diagonal)), eps(gram) * diagonal)
    diagonal, roots = _with_unseen_columns(times(weights, sample**2), len(sample)), jnp.sqrt(weights)
    scales = divide(1.0, jnp.sqrt(diagonal))

    def refined(_: int, rows: Array) -> Array:
        basis = orthonormal_rows(roots * times_transpose(orthonormal_rows(rows) * scales, sample))
        return times(basis * roots, sample) * scales

    rows = jax.lax.fori_loop(0, 2, refined, generic_rows(diagonal, _RANK))
    rest = jnp.maximum(1 - jnp.sum(rows**2, axis=0), eps(rows) ** 0.5)
    return LowRank(rows * jnp.sqrt(diagonal), rest * diagonal)


def _with_unseen_columns(diagonal: Array, num_rows: int) -> Array:
    """A column that is zero in a sample is taken to be as if one typical entry had been met."""
    return jnp.where(diagonal > 0, diagonal, jnp.mean(diagonal) / num_rows)
