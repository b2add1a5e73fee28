"""Sparse designs."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..linalg.sparse import ChunkedRows
from .base import Design


class SparseDesign(Design):
    """The entries twice, by rows and by columns, so that both products gather rather than scatter."""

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
    """The entries in any order, for a matrix that is traced and so cannot be rearranged.

    Entries whose indices are out of range are padding.
    """

    rows: Array
    columns: Array
    values: Array
    dimensions: tuple[int, int] = eqx.field(static=True)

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
