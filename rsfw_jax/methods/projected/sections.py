"""The part of the set that one step of the projected method searches. By default it is the whole set."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...linalg.vectors import norm, plain_norm
from ...objectives.structured import StructuredObjective, image_of_start
from ...sets.simple.base import SimpleSet
from ..base import Footprint
from .descent import Demand, Descent, Point, Progress

# The number of vectors that a descent holds.
_WORKING_VECTORS = 8

REDUCTION = 3e-3
"""A descent ends once its residual falls by this factor, since the residual only loosely tracks the gap."""


class Position(NamedTuple):
    point: Point
    progress: Progress
    memory: Any
    """What the sections remember."""


class Draw(NamedTuple):
    """The seed and the step index that determine a step's random row."""

    seed: Array
    step_index: Array

    @classmethod
    def of(cls, key_data: Array, step_index: Array) -> "Draw":
        return cls(jnp.stack([key_data[0], key_data[-1]]), step_index)


@dataclasses.dataclass(frozen=True)
class WholeSet:
    objective: StructuredObjective
    simple: SimpleSet
    has_hessian: bool

    @property
    def starts_at_vertex(self) -> bool:
        """Whether the start is replaced by a vertex, even if it is feasible."""
        return False

    def footprint(self, vector_bytes: int, image_bytes: int) -> Footprint:
        return Footprint(_WORKING_VECTORS, vector_bytes + image_bytes)

    def point_inside(self, guess: Array, x: Array) -> Array:
        """A point of the set other than `x`, towards which the noise of f is measured."""
        return self.simple.project(guess)

    def _position_at(self, x: Array, memory: Any) -> Position:
        point = Point.at(self.objective, x, image_of_start(self.objective, x))
        return Position(
            point, Progress.first(norm(point.gradient), plain_norm(x) + self.simple.extent()), memory
        )

    def start(self, x0: Array, draw: Draw) -> tuple[Position, Array]:
        """The first position, and whether `x0` may serve as a start."""
        x = self.simple.project(x0)
        return self._position_at(x, ()), self.simple.is_rounded_from(x0, x)

    def step(self, position: Position, demand: Demand, draw: Draw) -> Position:
        descent = Descent(self.objective, self.simple, self.has_hessian)
        point, _, progress = descent.run(position.point, (), position.progress, demand.at_most(REDUCTION))
        return Position(point, progress, position.memory)

    def estimate_gap(self, position: Position) -> Array:
        """The Frank-Wolfe gap, or a cheaper estimate that is no higher."""
        return self.simple.gap(position.point.x, position.point.gradient)
