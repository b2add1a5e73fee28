"""Which entries of the variable a block of constraints reads. A view only slices and reshapes."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def _side_by_side(pieces: list[Any]) -> Any:
    return (np if isinstance(pieces[0], np.ndarray) else jnp).concatenate(pieces, axis=-1)


@dataclasses.dataclass(frozen=True)
class Part:
    """The entries `start:stop` of a vector of this size."""

    start: int
    stop: int
    size: int
    batch = ()

    def take(self, x: Any) -> Any:
        return x[..., self.start : self.stop]

    def put(self, part: Array, fill: float) -> Array:
        widths = [(0, 0)] * (part.ndim - 1) + [(self.start, self.size - self.stop)]
        return jnp.pad(part, widths, constant_values=fill)


@dataclasses.dataclass(frozen=True)
class Slices:
    """The slices of some flattened arrays, one in each row. Each array is cut along its own axis."""

    shapes: tuple[tuple[int, ...], ...]
    axes: tuple[int, ...]

    @property
    def count(self) -> int:
        return self.shapes[0][self.axes[0]]

    @property
    def batch(self) -> tuple[int, ...]:
        return (self.count,)

    @property
    def _folds(self) -> list[tuple[int, int]]:
        """For each array, the product of its dimensions before the cut axis, and of those after it."""
        cuts = zip(self.shapes, self.axes, strict=True)
        return [(math.prod(shape[:axis]), math.prod(shape[axis + 1 :])) for shape, axis in cuts]

    def take(self, x: Any) -> Any:
        lead, start, pieces = x.shape[:-1], 0, []
        for before, after in self._folds:
            piece = x[..., start : (start := start + before * self.count * after)]
            piece = piece.reshape(*lead, before, self.count, after).swapaxes(-3, -2)
            pieces.append(piece.reshape(*lead, self.count, before * after))
        return _side_by_side(pieces)

    def put(self, slices: Array, fill: float) -> Array:
        lead, start, pieces = slices.shape[:-2], 0, []
        for before, after in self._folds:
            piece = slices[..., start : (start := start + before * after)]
            piece = piece.reshape(*lead, self.count, before, after).swapaxes(-3, -2)
            pieces.append(piece.reshape(*lead, before * self.count * after))
        return jnp.concatenate(pieces, axis=-1)


@dataclasses.dataclass(frozen=True)
class Paired:
    """Joins each slice of the first `size` entries to its slice of `width` auxiliary variables."""

    size: int
    first: "View"
    second: "View"
    width: int

    @property
    def batch(self) -> tuple[int, ...]:
        return self.first.batch

    def take(self, x: Any) -> Any:
        return _side_by_side([self.first.take(x[..., : self.size]), self.second.take(x[..., self.size :])])

    def put(self, pairs: Array, fill: float) -> Array:
        first, second = jnp.split(pairs, [pairs.shape[-1] - self.width], axis=-1)
        return _side_by_side([self.first.put(first, fill), self.second.put(second, fill)])


@dataclasses.dataclass(frozen=True)
class View:
    """Maps vectors of shape (..., n) to slices (..., *batch, k). The outermost selection comes first."""

    selections: tuple[Part | Slices | Paired, ...] = ()

    @classmethod
    def in_order(cls, batch: tuple[int, ...], width: int) -> "View":
        """The view that only reshapes a vector to (*batch, width)."""
        shapes = ((*batch[index:], width) for index in range(len(batch)))
        return cls(tuple(Slices((shape,), (0,)) for shape in shapes))

    @property
    def batch(self) -> tuple[int, ...]:
        return tuple(count for each in self.selections for count in each.batch)

    def within(self, outer: Part | Slices) -> "View":
        is_whole = isinstance(outer, Part) and outer.stop - outer.start == outer.size
        return self if is_whole else View((outer, *self.selections))

    def take(self, x: Any) -> Any:
        for each in self.selections:
            x = each.take(x)
        return x

    def put(self, taken: Array, fill: float = 0) -> Array:
        """The inverse of `take`, with `fill` in the entries that it leaves out."""
        for each in reversed(self.selections):
            taken = each.put(taken, fill)
        return taken

    def covered(self, size: int) -> np.ndarray:
        """Marks the entries of the variable that the view reads."""
        is_read = np.zeros(size, bool)
        is_read[self.take(np.arange(size))] = True
        return is_read
