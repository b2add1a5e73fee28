"""A sparse symmetric operator whose product is a few shifts and gathers, on a CPU and on a GPU."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from ..runtime.causes import first_of
from ..runtime.lanes import on_stored
from .operators import ROUNDING_OF_DATA, Factor, Operator, curvature_fault, diagonal_fault, scaling
from .rows import Rows

# Wider chunks waste more on padding, and each column of a chunk is one more gather to compile.
_CHUNK_WIDTH = 8
# A shift costs about a fifth of a gather for each entry, so a band pays well before it is full.
_LEAST_FILL = 0.25
_MOST_BANDS = 16


def _split_bands(matrix: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """The offsets of the fullest cyclic off-diagonals, their entries, and the other off-diagonal entries."""
    entries, size = matrix.tocoo(), matrix.shape[0]
    offset = (entries.col.astype(np.int64) - entries.row) % size
    counts = np.bincount(offset[offset > 0], minlength=size)
    offsets = np.flatnonzero(counts >= _LEAST_FILL * size)
    if len(offsets) > _MOST_BANDS:
        offsets = offsets[:0]
    is_banded, bands = np.isin(offset, offsets), np.zeros((len(offsets), size), matrix.dtype)
    band = np.searchsorted(offsets, offset[is_banded])
    np.add.at(bands, (band, entries.row[is_banded]), entries.data[is_banded])
    left = ~is_banded & (offset > 0) & (entries.data != 0)
    rest = scipy.sparse.csr_array((entries.data[left], (entries.row[left], entries.col[left])), matrix.shape)
    return offsets.astype(np.int32), bands, rest


class Sparse(Operator):
    """The diagonal, any well-filled bands, and the rest of each row in zero-padded chunks of equal width.

    Equal widths make the product regular. Chunks keep the padding small when one row is much
    longer than the others, as a hub's is in a graph.
    """

    diagonal: Array
    radii: Array
    """The sum of the sizes of each row's other entries."""
    offsets: Array
    bands: Array
    """Entry i of a band lies in row i, and in the column (i + offset) mod n."""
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
        offsets, bands, rest = _split_bands(matrix)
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
        self.radii = jnp.asarray(abs(matrix).sum(axis=1) - abs(matrix.diagonal()))
        self.offsets, self.bands = jnp.asarray(offsets), jnp.asarray(bands)
        self.columns = jnp.asarray(columns.reshape(-1, width).T)
        self.values = jnp.asarray(values.reshape(-1, width).T)
        self.owners = jnp.asarray(np.repeat(np.arange(len(lengths), dtype=np.int32), chunks))

    @property
    def size(self) -> int:
        return len(self.diagonal)

    def stored_diagonal(self) -> Array:
        return self.diagonal

    def eigenvalue_floor(self) -> Array:
        """Gershgorin's."""
        return jnp.min(self.diagonal - self.radii)

    def triplets(self) -> np.ndarray:
        """The row, column and value of each entry that is not zero, in row-major order."""
        index = np.arange(self.size)
        shifted = (index + np.asarray(self.offsets)[:, None]) % self.size
        rows = np.r_[np.tile(index, 1 + len(self.bands)), np.tile(self.owners, len(self.values))]
        columns, values = (
            np.r_[index, np.ravel(shifted), np.ravel(self.columns)],
            np.r_[np.asarray(self.diagonal), np.ravel(self.bands), np.ravel(self.values)],
        )
        table = np.column_stack([rows, columns, values]).astype(np.float64)[np.lexsort([columns, rows])]
        return table[table[:, 2] != 0]

    def apply(self, rows: Rows) -> Array:
        result = rows.dense * self.diagonal
        # Left alone, XLA would repeat whatever made the rows, such as a Gaussian draw, for every entry.
        if len(self.bands):
            twice = jnp.tile(rows.dense, 2)
            result += on_stored(self._banded, twice, self.offsets[0])
        if len(self.owners):
            result += on_stored(self._gathered, rows.dense.T, self.owners[0]).T
        return result

    def _banded(self, twice: Array) -> Any:
        return sum(
            band * jax.lax.dynamic_slice_in_dim(twice, offset, self.size, -1, allow_negative_indices=False)
            for band, offset in zip(self.bands, self.offsets, strict=True)
        )

    def _gathered(self, vectors: Array) -> Array:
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
