"""The line segment along which a step is taken."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..linalg.lifted import Lifted
from ..objectives.model import Evaluation
from ..sections.problem import Position
from ..sections.section import Move


class Probe(NamedTuple):
    """The objective at one step size."""

    size: Array
    evaluation: Evaluation
    slope: Array


class Segment:
    """The feasible points x + α·direction for α in [0, 1], as a step rule sees them.

    Attributes:
        step_index: The number k of steps taken so far.
        value: f(x).
        gap: −⟨∇f(x), direction⟩.
        direction: s − x, as a flat vector.
    """

    def __init__(self, position: Position, direction: Lifted) -> None:
        self._position, self._direction = position, direction
        self._objective = position.problem.objective
        self.step_index = position.step_index
        self.value = position.evaluation.value
        self.gap = -self._objective.slopes(direction, position.evaluation.partials)
        self.direction = direction.vector

    def value_at(self, size: Array) -> Array:
        """f(x + size·direction). A structured objective answers without a pass over its data."""
        return self._probe(size).evaluation.value

    def curvature(self) -> Array:
        """directionᵀ·∇²f(x)·direction."""
        row = self._direction.as_block()
        return self._objective.curvature(self._position.point, row, row)[0, 0]

    def _start(self) -> Probe:
        return Probe(jnp.zeros_like(self.gap), self._position.evaluation, -self.gap)

    def _probe(self, size: Array) -> Probe:
        evaluation = self._objective.evaluate(self._position.point.moved(size, self._direction))
        return Probe(size, evaluation, self._objective.slopes(self._direction, evaluation.partials))

    def _decrease(self, probe: Probe) -> Array:
        """f(x) − f at the probe. Near rounding level the slopes measure it, and the values do not."""
        measurable = (
            probe.size * jnp.abs(self.gap) + jnp.abs(self.value - probe.evaluation.value)
            > 100 * self._position.value_rounding
        )
        return jnp.where(
            measurable, self.value - probe.evaluation.value, probe.size * (self.gap - probe.slope) / 2
        )

    def _move(self, probe: Probe) -> Move:
        gap = jnp.maximum(self.gap, 0)
        point = self._position.point.moved(probe.size, self._direction)
        return Move(point, probe.evaluation, probe.size, probe.slope, gap, gap, jnp.zeros_like(gap))
