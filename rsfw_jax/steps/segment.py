"""The line segment along which a step is taken."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..linalg.arrays import eps, plain_norm
from ..linalg.lifted import Lifted
from ..objectives.model import Evaluation
from ..sections.problem import Position
from ..sections.section import Move


class Probe(NamedTuple):
    """The objective at one step size."""

    size: Array
    evaluation: Evaluation
    slope: Array
    blocked: Array
    """Whether a search ended here only because f is not finite further on."""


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
        return Probe(jnp.zeros_like(self.gap), self._position.evaluation, -self.gap, jnp.bool(False))

    def _probe(self, size: Array) -> Probe:
        evaluation = self._objective.evaluate(self._position.point.moved(size, self._direction))
        slope = self._objective.slopes(self._direction, evaluation.partials)
        return Probe(size, evaluation, slope, jnp.bool(False))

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
        return Move(
            point=point,
            evaluation=probe.evaluation,
            size=probe.size,
            slope=probe.slope,
            section_gap=gap,
            estimated_gap=gap,
            model_error=jnp.zeros_like(gap),
            blocked=probe.blocked,
            concave=self._is_concave(probe),
        )

    def _is_concave(self, probe: Probe) -> Array:
        """Whether both the value and the slope at the probe are clearly lower than convexity allows."""
        if self._objective.is_convex:
            return jnp.bool(False)
        clearly = eps(self.gap) ** 0.5
        margin = clearly * self._position.scale
        below_tangent = probe.evaluation.value < self.value - probe.size * self.gap - margin
        steeper = probe.size * (probe.slope + self.gap) < -margin
        # Over a step as short as the rounding of x, values and slopes are both noise.
        is_long = probe.size * plain_norm(self.direction) > clearly * plain_norm(self._position.point.vector)
        return below_tangent & steeper & is_long
