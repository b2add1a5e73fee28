"""The Jacobian of all constraint rows. Where many slices have small Jacobians, it is block diagonal."""

import math
from collections.abc import Callable, Iterator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .views import View


class BlockDiagonal(eqx.Module):
    """A matrix of r rows on each of the slices that `view` takes: `entries` has shape (*batch, r, k)."""

    entries: Array
    view: View = eqx.field(static=True, default=View())

    @property
    def num_rows(self) -> int:
        return math.prod(self.entries.shape[:-1])

    def shaped(self, weights: Array) -> Array:
        """`weights`, which has an entry for each row, reshaped to (*batch, r)."""
        return weights.reshape(self.entries.shape[:-1])

    def times(self, vector: Array, is_precise: bool = False) -> Array:
        """The product with `vector`.

        `is_precise` adds the terms as a tree. The error of `@` grows with the length of a row of like terms.
        """
        if not (is_precise or self.view.batch):
            return self.entries @ self.view.take(vector)
        return jnp.sum(self.entries * self.view.take(vector)[..., None, :], axis=-1).ravel()

    def transposed_times(self, weights: Array) -> Array:
        if self.view.batch:
            return self.view.put(jnp.sum(self.shaped(weights)[..., None] * self.entries, axis=-2))
        return self.view.put(weights @ self.entries)

    def dense(self) -> Array:
        batch, (rows, width) = self.view.batch, self.entries.shape[-2:]
        if not batch:
            return self.view.put(self.entries)
        count = math.prod(batch)
        is_own = jnp.eye(count, dtype=bool)[:, None, :, None]
        spread = jnp.where(is_own, self.entries.reshape(count, rows, 1, width), 0)
        return self.view.put(spread.reshape(count * rows, *batch, width))


class Jacobian(eqx.Module):
    """A Jacobian stored as `BlockDiagonal` parts, stacked vertically."""

    parts: tuple[BlockDiagonal, ...]
    size: int = eqx.field(static=True)

    @property
    def num_rows(self) -> int:
        return sum(part.num_rows for part in self.parts)

    def spans(self) -> Iterator[tuple[BlockDiagonal, slice]]:
        """Each part, with the slice of the Jacobian's rows that it occupies."""
        ends = np.cumsum([part.num_rows for part in self.parts])
        return ((part, slice(end - part.num_rows, end)) for part, end in zip(self.parts, ends, strict=True))

    def times(self, vector: Array, is_precise: bool = False) -> Array:
        return jnp.concatenate([vector[:0], *(part.times(vector, is_precise) for part in self.parts)])

    def transposed_times(self, weights: Array) -> Array:
        terms = [part.transposed_times(weights[span]) for part, span in self.spans()]
        return sum(terms[1:], terms[0]) if terms else jnp.zeros(self.size, weights.dtype)

    def entrywise(self, function: Callable[[Array], Array]) -> "Jacobian":
        """The Jacobian with `function` applied to each entry. It must map zero to zero."""
        return Jacobian(
            tuple(BlockDiagonal(function(each.entries), each.view) for each in self.parts), self.size
        )

    def scaled(self, rows: Array, columns: Array) -> "Jacobian":
        parts = []
        for part, span in self.spans():
            entries = part.shaped(rows[span])[..., None] * (
                part.entries * part.view.take(columns)[..., None, :]
            )
            parts.append(BlockDiagonal(entries, part.view))
        return Jacobian(tuple(parts), self.size)

    def dense(self, dtype: np.dtype) -> Array:
        return jnp.concatenate([jnp.zeros((0, self.size), dtype), *(part.dense() for part in self.parts)])
