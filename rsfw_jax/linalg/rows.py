"""Blocks of rows P that span a section, dense or with structure that makes `P @ matrix` cheap."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..runtime.devices.placement import num_devices
from .products import times


class Rows(eqx.Module):
    """A dense block of shape (d, n), or a single row of shape (n,)."""

    dense: Array

    def times(self, matrix: Array) -> Array:
        """`P @ matrix`, by the quickest route that the rows allow."""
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
    """Each row holds the signs of a run of cyclically consecutive coordinates: a product is one pass.

    The coordinates are cut into fixed blocks, and row i takes block i from its entry `shift` on and
    the next block up to that entry. Without a shift, two coordinates of one block could only ever
    change by equal amounts in a step, and a run could stall on the boundary.
    """

    parts: Array
    """(2, n): the signs that stay in their block's row, and those that pass to the row before."""

    def __init__(self, signs: Array, count: int, shift: Array) -> None:
        short, longer = divmod(len(signs), count)
        column = jnp.arange(len(signs), dtype=jnp.int32)
        block = jnp.maximum(column // (short + 1), (column - longer) // short)
        passes = column - _block_start(block, short, longer) < shift
        self.dense = jnp.where(jnp.arange(count)[:, None] == (block - passes) % count, signs, 0)
        self.parts = jnp.where(jnp.stack([~passes, passes]), signs, 0)

    def times(self, matrix: Array) -> Array:
        if num_devices(matrix) > 1:  # Cutting a matrix that is sharded by rows into blocks would gather it.
            return super().times(matrix)
        count, size = self.dense.shape
        short, longer = divmod(size, count)

        # Unequal blocks: a reshape would need a padded copy of the matrix, so read one window at a time.
        def one_block(index: Array) -> Array:
            start, end = _block_start(index, short, longer), _block_start(index + 1, short, longer)
            first = jnp.minimum(start, size - short - 1)
            column = first + jnp.arange(short + 1)
            parts = jax.lax.dynamic_slice_in_dim(self.parts, first, short + 1, axis=1)
            parts = jnp.where((start <= column) & (column < end), parts, 0)
            return parts @ jax.lax.dynamic_slice_in_dim(matrix, first, short + 1)

        if longer == 0:
            parts = self.parts.reshape(2, count, short).swapaxes(0, 1)
            products = parts @ matrix.reshape(count, short, -1)
        else:
            products = jax.lax.map(one_block, jnp.arange(count))
        return products[:, 0] + jnp.roll(products[:, 1], -1, axis=0)


def _block_start(block: Array, short: int, longer: int) -> Array:
    """Where `block` starts. The first `longer` blocks have `short` + 1 coordinates, and the rest `short`."""
    return block * short + jnp.minimum(block, longer)
