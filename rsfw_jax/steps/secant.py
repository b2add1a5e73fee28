"""The step for variance-reduced gradients, whose length comes from secants of the batches' gradients."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..linalg.products import times_transpose
from ..linalg.vectors import divide, eps, norm, quadratic_step_size
from ..objectives.estimator import Corrected
from ..sections.section import Move, Section, SpannedSection
from .base import Rule
from .segment import Segment

# The weight of the newest secant in the running means.
_NEWEST = 0.05
# A step of 1/L is stable, but leaves the batches' noise about as large as the error that it came from.
_SAFETY = 2
# Until there is a secant, a step goes this share of the way.
_TRIAL_STEP = 0.01


class SecantStep(Rule):
    """The projected gradient step in the section, with L = E‖y‖²/E⟨y, s⟩ over the recent batches.

    Here y is the change in a batch's gradient over the displacement s. That quotient reflects the batches'
    variance as well as their curvature, so small batches get short steps.
    """

    evaluates_objective = False

    def init_memory(self, dtype: Any) -> Array:
        """The running means of 1, ‖y‖²/‖s‖² and ⟨y, s⟩/‖s‖²."""
        return jnp.zeros(3, dtype)

    def take_step(self, section: Section, memory: Array) -> tuple[Move, Array]:
        position = section.position
        memory = _pooled(memory, position.observed, position.point.vector)
        lipschitz, share = _SAFETY * divide(memory[1], memory[2]), jnp.where(memory[0] > 0, 1, _TRIAL_STEP)
        if not isinstance(section, SpannedSection):
            segment = Segment.frank_wolfe(section)
            size = quadratic_step_size(segment.gap, lipschitz * norm(segment.direction) ** 2)
            return segment.move_by(share * size), memory
        rows, region, slopes = section.block.vector, section.region(), section.slopes(position.observed)
        step = region.minimize(slopes, lipschitz * times_transpose(rows, rows))
        move = Segment(position, section.direction(step)).move_by(share)
        return move._replace(estimated_gap=jnp.maximum(region.estimate_gap(slopes), move.section_gap)), memory


def _pooled(memory: Array, observed: Corrected, x: Array) -> Array:
    length = norm(observed.displacement)
    direction, rate = divide(observed.displacement, length), divide(observed.change, length)
    newest = jnp.stack([jnp.ones_like(length), rate @ rate, jnp.abs(rate @ direction)])
    # Over a shorter displacement the change is mostly rounding.
    return jnp.where(length > eps(x) ** 0.5 * norm(x), memory + _NEWEST * (newest - memory), memory)
