"""A sparse symmetric operator whose product is a few gathers, on a CPU and on a GPU."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from ..runtime.causes import first_of
from .operators import ROUNDING_OF_DATA, Factor, Operator, curvature_fault, diagonal_fault, scaling
from .rows import Rows

# Wider chunks waste more on padding, and each column of a chunk is one more gather to compile.
_CHUNK_WIDTH = 8


class Sparse(Operator):
    """The diagonal, and the rest of each row cut into zero-padded chunks of equal width.

    Equal widths make the product regular. Chunks keep the padding small when one row is much
    longer than the others, as a hub's is in a graph.
    """

    diagonal: Array
    columns: Array
    """(width, chunks)"""
    values: Array
    """(width, chunks)"""
    owners: Array
    """The row of each chunk, in ascending order."""
    has_one_chunk_a_row: bool = eqx.field(static=True)
    is_cheap = False

    def __init__(self, matrix: Any, name: str) -> None:
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"{name} must be square, but has shape {matrix.shape}")
        if np.iscomplexobj(matrix):
            raise TypeError(f"{name} must be real, but has dtype {matrix.dtype}")
        matrix = scipy.sparse.csr_array(matrix, dtype=np.result_type(matrix.dtype, np.float32))
        if not np.isfinite(matrix.data).all():
            raise ValueError(f"{name} holds NaN or infinity")
        if abs(matrix - matrix.T).max() > ROUNDING_OF_DATA * abs(matrix).max():
            raise ValueError(f"{name} is not symmetric; use (M + M.T) / 2")
        rest = scipy.sparse.csr_array(matrix - scipy.sparse.diags_array(matrix.diagonal()))
        lengths = np.diff(rest.indptr)
        width = int(np.clip(lengths.max(), 1, _CHUNK_WIDTH))
        chunks = -(-lengths // width)
        self.has_one_chunk_a_row = bool(np.all(chunks == 1))
        first_slot = (np.cumsum(chunks) - chunks) * width
        slots = np.arange(rest.nnz) + np.repeat(first_slot - rest.indptr[:-1], lengths)
        columns = np.zeros(chunks.sum() * width, np.int32)
        values = np.zeros(chunks.sum() * width, matrix.dtype)
        columns[slots], values[slots] = rest.indices, rest.data
        self.diagonal = jnp.asarray(matrix.diagonal())
        self.columns = jnp.asarray(columns.reshape(-1, width).T)
        self.values = jnp.asarray(values.reshape(-1, width).T)
        self.owners = jnp.asarray(np.repeat(np.arange(len(lengths), dtype=np.int32), chunks))

    @property
    def size(self) -> int:
        return len(self.diagonal)

    def stored_diagonal(self) -> Array:
        return self.diagonal

    def triplets(self) -> np.ndarray:
        """The row, column and value of each entry that is not zero, in row-major order."""
        index = np.arange(self.size)
        rows = np.r_[index, np.tile(self.owners, len(self.values))]
        columns, values = (
            np.r_[index, np.ravel(self.columns)],
            np.r_[np.asarray(self.diagonal), np.ravel(self.values)],
        )
        table = np.column_stack([rows, columns, values]).astype(np.float64)[np.lexsort([columns, rows])]
        return table[table[:, 2] != 0]

    def apply(self, rows: Rows) -> Array:
        if len(self.owners) == 0:
            return rows.dense * self.diagonal
        # Left alone, XLA fuses whatever made the rows, a Gaussian draw for one, into the gathers, and
        # repeats it for every entry of the matrix. On a CPU only a branch stops that. It is always taken.
        rest = jax.lax.platform_dependent(
            rows.dense.T,
            cpu=lambda vectors: jax.lax.cond(
                self.owners[0] >= 0, lambda: self._off_diagonal(vectors), lambda: 0 * vectors
            ),
            default=lambda vectors: self._off_diagonal(jax.lax.optimization_barrier(vectors)),
        )
        return rows.dense * self.diagonal + rest.T

    def _off_diagonal(self, vectors: Array) -> Array:
        values = self.values if vectors.ndim == 1 else self.values[..., None]
        partial: Any = sum(
            weights * vectors.at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for weights, columns in zip(values, self.columns, strict=True)
        )
        if self.has_one_chunk_a_row:
            return partial
        return jax.ops.segment_sum(
            partial, self.owners, self.size, indices_are_sorted=True, mode="promise_in_bounds"
        )

    def factor(self, like: Array) -> Factor:
        jacobi = scaling(self.diagonal)
        return Factor(
            jacobi,
            self.diagonal,
            first_of(diagonal_fault(self.diagonal), curvature_fault(self, jacobi, like)),
        )
