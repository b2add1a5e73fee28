"""Sparse matrices whose products are a few shifts and gathers. Only a CPU also scatters."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from ..runtime.causes import HOLDS_ONE_TRIANGLE, first_of
from ..runtime.lanes import on_stored
from .operators import ROUNDING_OF_DATA, Factor, Operator, curvature_fault, diagonal_fault, scaling
from .rows import Rows

# _WIDEST_CHUNK limits the compile time, since each column of a chunk is one more gather. Adding a chunk to
# its row's sum costs as much as _COST_OF_CHUNK entries.
_WIDEST_CHUNK, _COST_OF_CHUNK = 16, 3
# A shift costs about a fifth of a gather per entry, so a band is worth storing well before it is full.
_LEAST_FILL = 0.25
_MOST_BANDS = 16
# On a CPU, XLA adopts a buffer that starts at a multiple of this many bytes. Any other it copies.
_ALIGNMENT = 64


def _aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    length = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.zeros(length + _ALIGNMENT, np.uint8)
    return buffer[-buffer.ctypes.data % _ALIGNMENT :][:length].view(dtype).reshape(shape)


def canonical_csr(matrix: Any, dtype: Any) -> Any:
    """A SciPy matrix as a CSR array with sorted indices and with duplicate entries summed.

    Many of SciPy's operations establish that form in place, in arrays that may be the caller's.
    """
    matrix = scipy.sparse.csr_array(matrix)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix.astype(dtype, copy=False)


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


class ChunkedRows(eqx.Module):
    """A sparse matrix with each row in zero-padded chunks of equal width.

    Equal widths make the product regular. Chunks keep the padding small when one row is much
    longer than the others, as a hub's is in a graph.
    """

    columns: Array
    """(chunks, width)"""
    values: Array
    """(chunks, width)"""
    owners: Array
    """The row of each chunk, in ascending order."""
    starts: Array
    """The first chunk of each row, and then the number of chunks."""
    doublings: int | None = eqx.field(static=True)
    """No row has more than 2**doublings chunks. None means that each row has exactly one."""

    @property
    def num_rows(self) -> int:
        return len(self.starts) - 1

    @classmethod
    def of(cls, matrix: Any) -> "ChunkedRows":
        """`matrix` is a CSR array of SciPy."""
        lengths = np.diff(matrix.indptr)
        distinct, counts = np.unique(lengths, return_counts=True)
        width = min(
            range(1, _WIDEST_CHUNK + 1),
            key=lambda width: counts @ -(-distinct // width) * (width + _COST_OF_CHUNK),
        )
        chunks = -(-lengths // width)
        owners = np.repeat(np.arange(len(lengths), dtype=np.int32), chunks)
        filled = np.full(len(owners), width, np.int8)
        filled[np.cumsum(chunks)[lengths > 0] - 1] = (lengths[lengths > 0] - 1) % width + 1
        is_entry = np.arange(width, dtype=np.int8) < filled[:, None]
        columns, values = (_aligned_zeros(is_entry.shape, dtype) for dtype in (np.int32, matrix.dtype))
        columns[is_entry], values[is_entry] = matrix.indices[: matrix.nnz], matrix.data[: matrix.nnz]
        starts = np.r_[0, np.cumsum(chunks)].astype(np.int32)
        doublings = None if np.all(chunks == 1) else int(chunks.max(initial=1) - 1).bit_length()
        put = jax.device_put
        return cls(put(columns), put(values), put(owners), put(starts), doublings)

    def times(self, rows: Array, power: int = 1) -> Array:
        """The matrix, with each entry raised to this `power`, times one vector or each row of an array."""
        if len(self.owners) == 0:
            return jnp.zeros((*rows.shape[:-1], self.num_rows), rows.dtype)
        flat = rows.reshape(-1, rows.shape[-1])
        # Left alone, XLA would repeat whatever made the rows, such as a Gaussian draw, for every entry.
        vectors = flat[0] if len(flat) == 1 else flat.T
        result = on_stored(lambda stored: self._gathered(stored, power), vectors, self.owners[0])
        return result.T.reshape(*rows.shape[:-1], self.num_rows)

    def _gathered(self, vectors: Array, power: int) -> Array:
        values = self.values if vectors.ndim == 1 else self.values[..., None]
        partial: Any = sum(
            values[:, slot] ** power
            * vectors.at[self.columns[:, slot]].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for slot in range(self.columns.shape[1])
        )
        if self.doublings is None:
            return partial
        return jax.lax.platform_dependent(
            partial,
            cpu=lambda each: self._added_in_turn(each),
            default=lambda each: self._added_in_pairs(each),
        )

    def _added_in_turn(self, partial: Array) -> Array:
        """Each row's sum of its chunks. On a CPU this scatter is one pass in order."""
        return jax.ops.segment_sum(
            partial, self.owners, self.num_rows, indices_are_sorted=True, mode="promise_in_bounds"
        )

    def _added_in_pairs(self, partial: Array) -> Array:
        """The same sums by shifts and a gather: a GPU's scatter adds atomically, slowly and in any order."""
        trailing = (slice(None), *[None] * (partial.ndim - 1))
        for shift in (2**power for power in range(self.doublings or 0)):
            is_same_row = (self.owners[shift:] == self.owners[:-shift])[trailing]
            later = jnp.where(is_same_row, partial[shift:], 0)
            partial += jnp.concatenate([later, jnp.zeros_like(partial[:shift])])
        first, end = self.starts[:-1], self.starts[1:]
        return jnp.where((first < end)[trailing], partial.at[first].get(mode="clip"), 0)


class Sparse(Operator):
    """A symmetric matrix as its diagonal, any well-filled bands, and the rest."""

    diagonal: Array
    radii: Array
    """The Gershgorin radii: the sum of the absolute values of each row's off-diagonal entries."""
    offsets: Array
    bands: Array
    """Entry i of a band lies in row i, and in the column (i + offset) mod n."""
    rest: ChunkedRows
    is_cheap = False

    def __init__(self, matrix: Any, name: str) -> None:
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"{name} must be square, but has shape {matrix.shape}")
        if np.iscomplexobj(matrix):
            raise TypeError(f"{name} must be real, but has dtype {matrix.dtype}")
        matrix = canonical_csr(matrix, np.result_type(matrix.dtype, np.float32))
        if not np.isfinite(matrix.data).all():
            raise ValueError(f"{name} holds NaN or infinity")
        if abs(matrix - matrix.T).max() > ROUNDING_OF_DATA * abs(matrix).max():
            if not all(
                part.count_nonzero() for part in (scipy.sparse.tril(matrix, -1), scipy.sparse.triu(matrix, 1))
            ):
                raise ValueError(f"{name} {HOLDS_ONE_TRIANGLE}")
            raise ValueError(f"{name} is not symmetric; use (M + M.T) / 2")
        offsets, bands, rest = _split_bands(matrix)
        self.rest = ChunkedRows.of(rest)
        self.diagonal = jnp.asarray(matrix.diagonal())
        self.radii = jnp.asarray(abs(matrix).sum(axis=1) - abs(matrix.diagonal()))
        self.offsets, self.bands = jnp.asarray(offsets), jnp.asarray(bands)

    @property
    def size(self) -> int:
        return len(self.diagonal)

    def stored_diagonal(self) -> Array:
        return self.diagonal

    def eigenvalue_floor(self) -> Array:
        """Gershgorin's lower bound on the eigenvalues."""
        return jnp.min(self.diagonal - self.radii)

    def triplets(self) -> np.ndarray:
        """The row, column and value of each entry that is not zero, in row-major order."""
        index = np.arange(self.size)
        shifted = (index + np.asarray(self.offsets)[:, None]) % self.size
        owners = np.repeat(self.rest.owners, self.rest.values.shape[1])
        rows = np.r_[np.tile(index, 1 + len(self.bands)), owners]
        columns = np.r_[index, np.ravel(shifted), np.ravel(self.rest.columns)]
        values = np.r_[np.asarray(self.diagonal), np.ravel(self.bands), np.ravel(self.rest.values)]
        table = np.column_stack([rows, columns, values]).astype(np.float64)[np.lexsort([columns, rows])]
        return table[table[:, 2] != 0]

    def apply(self, rows: Rows) -> Array:
        result = rows.dense * self.diagonal
        if len(self.bands):
            twice = jnp.tile(rows.dense, 2)
            result += on_stored(self._banded, twice, self.offsets[0])
        return result + self.rest.times(rows.dense) if len(self.rest.owners) else result

    def _banded(self, twice: Array) -> Any:
        return sum(
            band * jax.lax.dynamic_slice_in_dim(twice, offset, self.size, -1, allow_negative_indices=False)
            for band, offset in zip(self.bands, self.offsets, strict=True)
        )

    def factor(self, like: Array) -> Factor:
        jacobi = scaling(self.diagonal)
        return Factor(
            jacobi,
            self.diagonal,
            first_of(diagonal_fault(self.diagonal), curvature_fault(self, jacobi, like)),
        )
