"""Sparse designs."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.sparse import ChunkedRows
from .base import Design


class SparseDesign(Design):
    """A sparse matrix stored by rows and by columns, so that both products gather rather than scatter."""

    by_row: ChunkedRows
    by_column: ChunkedRows

    @classmethod
    def of(cls, matrix: Any) -> "SparseDesign":
        """`matrix` is a CSR array of SciPy."""
        return cls(ChunkedRows.of(matrix), ChunkedRows.of(matrix.T.tocsr()))

    @property
    def shape(self) -> tuple[int, int]:
        return self.by_row.num_rows, self.by_column.num_rows

    def forward(self, coefficients: Array) -> Array:
        return self.by_row.times(coefficients)

    def adjoint(self, weights: Array) -> Array:
        return self.by_column.times(weights)

    def column_squares(self, weights: Array) -> Array:
        return self.by_column.times(weights, power=2)


class Triplets(Design):
    """A list of entries, for a matrix that is traced and so cannot be cut into chunks.

    Entries whose indices are out of range are padding. Duplicates are summed, so that they can be squared.
    """

    rows: Array
    columns: Array
    values: Array
    dimensions: tuple[int, int] = eqx.field(static=True)

    def __init__(self, rows: Array, columns: Array, values: Array, dimensions: tuple[int, int]) -> None:
        with jax.ensure_compile_time_eval():
            self.rows, self.columns, order = jax.lax.sort((rows, columns, jnp.arange(len(rows))), num_keys=2)
            is_repeat = (jnp.diff(self.rows) == 0) & (jnp.diff(self.columns) == 0)
            first = jax.lax.cummax(jnp.arange(len(rows)).at[1:].multiply(~is_repeat))
        self.values = jnp.zeros_like(values).at[first].add(values[order])
        self.dimensions = dimensions

    @property
    def shape(self) -> tuple[int, int]:
        return self.dimensions

    def forward(self, coefficients: Array) -> Array:
        return _scattered(coefficients, self.columns, self.values, self.rows, self.shape[0])

    def adjoint(self, weights: Array) -> Array:
        return _scattered(weights, self.rows, self.values, self.columns, self.shape[1])

    def column_squares(self, weights: Array) -> Array:
        return _scattered(weights, self.rows, self.values**2, self.columns, self.shape[1])


def _scattered(vectors: Array, sources: Array, values: Array, targets: Array, size: int) -> Array:
    terms = values * jnp.asarray(vectors).at[..., sources].get(mode="fill", fill_value=0)
    return jnp.zeros((*vectors.shape[:-1], size), terms.dtype).at[..., targets].add(terms, mode="drop")
