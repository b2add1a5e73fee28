"""The line segment along which a step is taken."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..linalg.lifted import Lifted
from ..linalg.vectors import eps, plain_norm
from ..objectives.structured import Evaluation
from ..runtime.trees import all_finite
from ..sections.problem import Position
from ..sections.section import Move, Section

# A difference of values has two correct digits once it exceeds this many times their rounding error.
MEASURABLE = 100


class Probe(NamedTuple):
    """The objective at one step size."""

    step_size: Array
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

    A `Rule` also uses `frank_wolfe` and `move_by`.
    """

    def __init__(self, position: Position, direction: Lifted) -> None:
        self.position, self._direction = position, direction
        self._objective = position.problem.objective
        self.step_index = position.step_index
        self.value = position.evaluation.value
        self.gap = -self._objective.slopes(direction, position.evaluation.partials)
        self.direction = direction.vector

    @classmethod
    def frank_wolfe(cls, section: Section) -> "Segment":
        """The segment from x to the section's lowest point along the gradient."""
        return cls(section.position, section.frank_wolfe_direction())

    def value_at(self, size: Array) -> Array:
        """f(x + size·direction). A structured objective answers without a pass over its data."""
        return self.probe(size).evaluation.value

    def curvature(self) -> Array:
        """directionᵀ·∇²f(x)·direction."""
        row = self._direction.as_block()
        return self._objective.curvature(self.position.point, row, row)[0, 0]

    def start(self) -> Probe:
        """The probe at step size zero, which costs nothing."""
        return Probe(jnp.zeros_like(self.gap), self.position.evaluation, -self.gap, jnp.bool(False))

    def probe(self, step_size: Array) -> Probe:
        point, geometry = (
            self.position.point.moved(step_size, self._direction),
            self.position.problem.geometry,
        )
        evaluation = self._objective.evaluate(point)
        slope = self._objective.slopes(self._direction, evaluation.partials)
        if geometry.has_domain is not None:  # A search then backs away, as it does where f is NaN.
            values = [constraint.value(seen) for constraint, seen in geometry.members(point)]
            slope = jnp.where(all_finite(values), slope, jnp.nan)
        return Probe(step_size, evaluation, slope, jnp.bool(False))

    def decrease(self, probe: Probe) -> Array:
        """f(x) − f at the probe. Near rounding level the slopes measure it, and the values do not."""
        measurable = (
            probe.step_size * jnp.abs(self.gap) + jnp.abs(self.value - probe.evaluation.value)
            > MEASURABLE * self.position.value_rounding
        )
        return jnp.where(
            measurable, self.value - probe.evaluation.value, probe.step_size * (self.gap - probe.slope) / 2
        )

    def move_by(self, step_size: Array) -> Move:
        """The move by `step_size`, clipped to [0, 1]."""
        if jnp.shape(step_size) != ():
            raise ValueError(f"a step size must be a scalar, but has shape {jnp.shape(step_size)}")
        return self.move_to(self.probe(jnp.clip(jnp.asarray(step_size, self.gap.dtype), 0, 1)))

    def move_to(self, probe: Probe) -> Move:
        gap = jnp.maximum(self.gap, 0)
        point = self.position.point.moved(probe.step_size, self._direction)
        return Move(
            point=point,
            evaluation=probe.evaluation,
            step_size=probe.step_size,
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
        margin = clearly * self.position.scale
        below_tangent = probe.evaluation.value < self.value - probe.step_size * self.gap - margin
        steeper = probe.step_size * (probe.slope + self.gap) < -margin
        # Over a step as short as the rounding of x, values and slopes are both noise.
        is_long = probe.step_size * plain_norm(self.direction) > clearly * plain_norm(
            self.position.point.vector
        )
        return below_tangent & steeper & is_long
