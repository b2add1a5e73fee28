"""The product of all a problem's cones, which is itself a cone."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from ....blocks.constraints import Constraints
from .base import Cone, Pair
from .intervals import Intervals
from .second_order import SecondOrder

Entry = TypeVar("Entry")
Pairs = tuple[Pair, ...]
Masks = tuple[Array, ...]


@dataclasses.dataclass(frozen=True)
class Cones:
    """The product cone. `Pairs` and `Masks` have an item per factor; values and multipliers are flat."""

    intervals: Intervals
    second_order: tuple[SecondOrder, ...]

    @classmethod
    def of(cls, constraints: Constraints) -> "Cones":
        span = slice(0, constraints.num_intervals)
        intervals = Intervals(span, constraints.lower[span], constraints.upper[span])
        return cls(intervals, tuple(SecondOrder(span, width) for span, width in constraints.cones))

    def __iter__(self) -> Iterator[Cone]:
        return iter((self.intervals, *self.second_order))

    def map(self, function: Callable[..., Entry], *inputs: Array | Sequence[Any]) -> tuple[Entry, ...]:
        """`function(cone, ...)` for each factor, with its own part of each tuple and of each vector."""
        parts = (
            each if isinstance(each, Sequence) else [each[cone.span] for cone in self] for each in inputs
        )
        return tuple(function(*own) for own in zip(self, *parts, strict=True))

    @property
    def degree(self) -> Array:
        return jnp.maximum(sum(cone.degree for cone in self), 1)

    def slacks(self, values: Array) -> tuple[Array, ...]:
        return self.map(lambda cone, values: cone.slacks(values), values)

    def multipliers(self, pairs: Pairs) -> Array:
        return jnp.concatenate(self.map(lambda cone, pair: cone.multipliers(pair.z), pairs))

    def pairs(self, values: Array, multipliers: Array) -> Pairs:
        """The slacks of these values, and the multipliers projected on the dual cone."""
        return self.map(lambda cone, values, y: Pair(cone.slacks(values), cone.duals(y)), values, multipliers)

    def projected(self, multipliers: Array) -> Array:
        """The projection of the multipliers on the dual cone."""
        return jnp.concatenate(self.map(lambda cone, y: cone.multipliers(cone.duals(y)), multipliers))

    def eigenvalues(self, pairs: Pairs) -> Pairs:
        return self.map(lambda cone, pair: cone.eigenvalues(pair), pairs)

    def centred(self, values: Array, margin: Array, barrier: Array) -> Pairs:
        return self.map(lambda cone, values: cone.centred(values, margin, barrier), values)

    def on_face(self, pairs: Pairs, values: Array, active: Masks) -> Pairs:
        return self.map(lambda cone, *own: cone.on_face(*own), pairs, values, active)


def moved(pairs: Pairs, size: Array | float, changes: Pairs) -> Pairs:
    return tuple(Pair(s + size * ds, z + size * dz) for (s, z), (ds, dz) in zip(pairs, changes, strict=True))


def products(pairs: Pairs) -> list[Array]:
    """The terms of the complementarity s·z."""
    return [s * z for s, z in pairs]
