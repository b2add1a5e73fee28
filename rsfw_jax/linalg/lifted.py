"""Vectors stored together with their linear images."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .products import times


class Lifted(NamedTuple):
    """A point, a direction or a block of rows, with its images under the objective and the set.

    Images such as PΦ or PH are linear, so those of any combination of lifted vectors are the same
    combination of their images, and cost no pass over the data.
    """

    vector: Array
    objective_image: Any = ()
    """What the objective's `image` gives for `vector`."""
    set_image: Any = ()
    """One entry for each of the set's constraints. A constraint is handed only its own."""

    def moved(self, amount: Array | float, direction: "Lifted") -> "Lifted":
        return jax.tree.map(lambda start, change: start + amount * change, self, direction)

    def scaled(self, factor: Array | float) -> "Lifted":
        return jax.tree.map(lambda leaf: factor * leaf, self)

    def combined(self, coefficients: Array) -> "Lifted":
        """The combination, or block of combinations, of this block's rows."""

        def combine(leaf: Array) -> Array:
            flat = times(coefficients, leaf.reshape(len(leaf), -1))
            return flat.reshape(*coefficients.shape[:-1], *leaf.shape[1:])

        return jax.tree.map(combine, self)

    def rows_kept(self, keep: Array) -> "Lifted":
        """This block, with zeros for the rows that are not to be kept."""
        return jax.tree.map(lambda leaf: jnp.where(keep.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, 0), self)

    def for_constraint(self, index: int) -> "Lifted":
        return self._replace(set_image=self.set_image[index])

    def as_block(self) -> "Lifted":
        return jax.tree.map(lambda leaf: leaf[None], self)
