"""Vectors that travel with their linear images."""

from typing import Any, NamedTuple

import jax
from jax import Array

from .products import times


class Lifted(NamedTuple):
    """A point, a direction or a block of rows, with its images under the objective and the set.

    Images such as PΦ or PH are linear, so those of any combination of lifted vectors are the same
    combination of their images, and cost no pass over the data.
    """

    vector: Array
    objective_image: Any = ()
    set_image: Any = ()

    def moved(self, amount: Array | float, direction: "Lifted") -> "Lifted":
        return jax.tree.map(lambda start, change: start + amount * change, self, direction)

    def scaled(self, factor: Array | float) -> "Lifted":
        return jax.tree.map(lambda leaf: factor * leaf, self)

    def combined(self, coefficients: Array) -> "Lifted":
        """The combination, or block of combinations, of this block's rows."""
        return jax.tree.map(lambda leaf: times(coefficients, leaf), self)

    def as_block(self) -> "Lifted":
        return jax.tree.map(lambda leaf: leaf[None], self)
