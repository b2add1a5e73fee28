"""The Gram matrix of a tall matrix's columns, whole or approximate. The matrix is never copied."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime.devices.placement import num_devices
from ..runtime.lanes import on_stored
from .factorisations import cholesky, cholesky_solve
from .orthonormal import orthonormal_rows
from .probes import generic_rows, hashed
from .products import times, times_transpose
from .vectors import LinearMap, divide, eps

# _BLOCK rows are multiplied at a time, split into _PARTS so that a CPU's cores can share them.
_BLOCK, _PARTS = 2048, 2
# Each lane copies its block, so a block is at most _LARGEST_SHARE of the rows, or _SMALL_BLOCK if more.
_LARGEST_SHARE, _SMALL_BLOCK = 1 / 4, 256
# The product is formed in up to _MOST_BANDS bands of at least _BAND columns, to skip most of the lower half.
_BAND, _MOST_BANDS = 256, 4
# The rank of `low_rank_gram`, at which it costs a few passes over the data.
_RANK = 48
_SHIFT_ROUNDINGS = 16


def sampled_indices(runs: Array, stride: Array | int) -> Array:
    """One index from each of these runs of `stride` rows, hashed so that periodic data cause no aliasing."""
    return runs * stride + (hashed(runs.astype(jnp.uint32)) >> 8).astype(jnp.int32) % stride


def upper_gram_of_rows(
    take: Callable[[Array], Array], width: int, weights: Array, stride: Array | int = 1, dtype: Any = None
) -> Array:
    """A matrix whose upper triangle is that of Aᵀ·diag(weights)·A, where `take(indices)` gives rows of A.

    The weights must not be negative. With a `stride` it is estimated from one row in every `stride`.
    """
    height, dtype = len(weights), dtype or weights.dtype
    wanted = min(_BLOCK, max(int(_LARGEST_SHARE * height) + 1, _SMALL_BLOCK), height)
    block = _PARTS * -(-wanted // _PARTS)
    edges = np.linspace(0, width, np.clip(width // _BAND, 1, _MOST_BANDS) + 1).astype(int)
    bands = list(itertools.pairwise(edges.tolist()))

    def products(rows: Array) -> Any:
        return [jnp.einsum("bni,bnj->bij", rows[..., a:b], rows[..., a:]) for a, b in bands]

    def add(index: Array, totals: list[Array]) -> list[Array]:
        indices = sampled_indices(index * block + jnp.arange(block, dtype=jnp.int32), stride)
        roots = jnp.sqrt(stride * weights.at[indices].get(mode="fill", fill_value=0))
        rows = (roots[:, None] * take(jnp.minimum(indices, height - 1))).astype(dtype)
        # Fusing the gather and the scaling into the product would make it several times slower.
        terms = on_stored(products, rows.reshape(_PARTS, -1, width), index)
        return [total + jnp.sum(term, axis=0) for total, term in zip(totals, terms, strict=True)]

    zeros = [jnp.zeros((b - a, width - a), dtype) for a, b in bands]
    totals = jax.lax.fori_loop(jnp.int32(0), jnp.int32((height - 1) // (stride * block) + 1), add, zeros)
    return jnp.concatenate([jnp.pad(total, ((0, 0), (width - total.shape[1], 0))) for total in totals])


def upper_gram(matrix: Array, weights: Array, stride: Array | int = 1, dtype: Any = None) -> Array:
    """`upper_gram_of_rows` for a stored matrix. A sharded one is not sampled: its rows must stay in place."""
    if num_devices(matrix) > 1:
        gram = jax.lax.dot_general(weights[:, None] * matrix, matrix, (((0,), (0,)), ((), ())))
        return gram.astype(dtype or gram.dtype)
    return upper_gram_of_rows(functools.partial(rows_at, matrix), matrix.shape[1], weights, stride, dtype)


def rows_at(matrix: Array, indices: Array) -> Array:
    """`matrix[indices]` for indices that are known to be in range."""
    return matrix.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def raised_factor(gram: Array, diagonal: Array) -> Array:
    """The Cholesky factor of `gram` with this `diagonal`, raised enough to tolerate dependent columns."""
    raised = (1 + _SHIFT_ROUNDINGS * len(gram) ** 0.5 * eps(gram)) * diagonal
    return cholesky(jnp.where(jnp.eye(len(gram), dtype=bool), raised, gram))


class LowRank(NamedTuple):
    """The matrix rowsᵀ·rows + diag(diagonal).

    A vector longer than `diagonal` is a flattened matrix, each of whose columns is multiplied.
    """

    rows: Array
    diagonal: Array

    def times(self, vector: Array) -> Array:
        columns = vector if len(vector) == len(self.diagonal) else vector.reshape(len(self.diagonal), -1).T
        return (times(times_transpose(columns, self.rows), self.rows) + self.diagonal * columns).T.ravel()

    def whole_diagonal(self, size: int) -> Array:
        return jnp.repeat(self.diagonal + jnp.sum(self.rows**2, axis=0), size // len(self.diagonal))

    @property
    def is_whole(self) -> bool:
        """Whether the rows have full rank."""
        return len(self.rows) == len(self.diagonal)

    @property
    def is_diagonal(self) -> bool:
        return self.rows.shape[0] == 0

    def inverse(self) -> Array:
        if self.is_whole:
            matrix = self.rows.T @ self.rows
            factor = raised_factor(matrix, jnp.diagonal(matrix) + self.diagonal)
            return cholesky_solve(factor, jnp.eye(len(matrix), dtype=matrix.dtype))
        scaled = self.rows / self.diagonal
        small = times_transpose(scaled, self.rows)
        solved = cholesky_solve(raised_factor(small, jnp.diagonal(small) + 1), scaled.T)
        return jnp.diag(1 / self.diagonal) - solved @ scaled


def low_rank_gram(forward: LinearMap, adjoint: LinearMap, weights: Array, diagonal: Array) -> LowRank:
    """A low-rank plus diagonal approximation of Aᵀ·diag(weights)·A, given that matrix's `diagonal`.

    The dominant eigenvectors come from a randomised range finder with one power iteration (Halko, Martinsson
    and Tropp). The columns are first scaled to equal length, so the result does not depend on their scales.
    """
    roots, scales = jnp.sqrt(weights), divide(1.0, jnp.sqrt(diagonal))

    def refined(_: int, rows: Array) -> Array:
        return adjoint(orthonormal_rows(roots * forward(orthonormal_rows(rows) * scales)) * roots) * scales

    rows = jax.lax.fori_loop(0, 2, refined, generic_rows(diagonal, _RANK))
    rest = jnp.maximum(1 - jnp.sum(rows**2, axis=0), eps(rows) ** 0.5)
    return LowRank(rows * jnp.sqrt(diagonal), rest * diagonal)
