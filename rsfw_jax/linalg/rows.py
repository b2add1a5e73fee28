"""Blocks of rows P that span a section, dense or with structure that makes `P @ matrix` cheap."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .products import times


class Rows(eqx.Module):
    """A dense block of shape (d, n), or a single row of shape (n,)."""

    dense: Array

    def times(self, matrix: Array) -> Array:
        return times(self.dense, matrix)


class CoordinateRows(Rows):
    """Rows of the identity: a product picks d rows of the matrix."""

    indices: Array

    def __init__(self, indices: Array, size: int, dtype: jnp.dtype) -> None:
        self.dense = jax.nn.one_hot(indices, size, dtype=dtype)
        self.indices = indices

    def times(self, matrix: Array) -> Array:
        return matrix[self.indices]


class SignRows(Rows):
    """Row i holds the signs of the i-th run of consecutive coordinates: a product is one pass."""

    signs: Array

    def __init__(self, signs: Array, count: int) -> None:
        short, longer = divmod(len(signs), count)
        starts = jnp.arange(count + 1) * short + jnp.minimum(jnp.arange(count + 1), longer)
        column = jnp.arange(len(signs))
        self.dense = jnp.where((starts[:-1, None] <= column) & (column < starts[1:, None]), signs, 0)
        self.signs = signs

    def times(self, matrix: Array) -> Array:
        if jax.device_count() > 1:  # Cutting a matrix that is sharded by rows into runs would gather it.
            return super().times(matrix)
        count, size = self.dense.shape
        short, longer = divmod(size, count)
        if longer == 0:
            return jnp.einsum("dg,dgm->dm", self.signs.reshape(count, -1), matrix.reshape(count, short, -1))

        # Unequal runs: a reshape would need a padded copy of the matrix, so read one window at a time.
        def one_row(index: Array) -> Array:
            start = index * short + jnp.minimum(index, longer)
            signs = jax.lax.dynamic_slice_in_dim(self.dense[index], start, short + 1)
            return signs @ jax.lax.dynamic_slice_in_dim(matrix, start, short + 1)

        return jax.lax.map(one_row, jnp.arange(count))
