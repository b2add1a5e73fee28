"""The step that minimises a quadratic model over the whole section."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.arrays import divide, select
from ..sections.section import Move, Section
from .base import Rule, quadratic_size
from .searches import LineSearch, exact_tolerance, line_search
from .segment import Segment

_SLOPE_TOLERANCE = 0.25


class _Attempt(NamedTuple):
    move: Move
    decrease: Array
    attempts: Array


class Corrective(Rule):
    """Minimise the objective's second-order model over the section, then search towards that point.

    It needs no constants, never raises the objective beyond rounding, and gains at least as much
    as the paper's short step on the section's random rows. With `Full` it is `LineSearch`.
    """

    def _move(self, section: Section, memory: Any) -> tuple[Move, Any]:
        model = section.second_order()
        if model is None:
            return LineSearch()._move(section, memory)
        position, hessian, random_part = model.position, model.hessian, model.random_part
        assert hessian is not None
        slopes = model.slopes(position.evaluation.partials)
        corrective = model.feasible.minimize(slopes, hessian)

        if random_part is None:
            frank_wolfe = model.feasible.vertex(slopes)
        elif len(random_part) == 0:
            frank_wolfe = jnp.zeros_like(slopes)
        else:
            frank_wolfe = model.feasible.within(random_part).vertex(random_part @ slopes) @ random_part
        # The model's curvature is the Hessian's somewhere in the set, so no valid L is below it,
        # and by convexity the short step gains at most this.
        random_gap = jnp.maximum(-slopes @ frank_wolfe, 0)
        short_step_bound = random_gap * quadratic_size(random_gap, frank_wolfe @ hessian @ frank_wolfe)

        def attempt(state: _Attempt) -> _Attempt:
            first = state.attempts == 0
            step = jnp.where(first, corrective, frank_wolfe)
            segment = Segment(position, model.direction(step))
            probe = line_search(
                segment,
                jnp.where(first, jnp.asarray(_SLOPE_TOLERANCE, slopes.dtype), exact_tolerance(slopes)),
            )
            decrease = segment._decrease(probe)
            surprise = jnp.abs(probe.slope + segment.gap - probe.size * (step @ hessian @ step))
            measurable = segment.gap > position.value_rounding
            error = jnp.where(
                first, jnp.where(measurable, divide(surprise, segment.gap), 0), state.move.model_error
            )
            move = select(first | ~(decrease <= state.decrease), segment._move(probe), state.move)
            move = move._replace(section_gap=jnp.maximum(move.section_gap, random_gap), model_error=error)
            return _Attempt(move, decrease, state.attempts + 1)

        def unfinished(state: _Attempt) -> Array:
            return (state.attempts == 0) | ((state.attempts == 1) & (state.decrease < short_step_bound))

        zero = jnp.zeros_like(random_gap)
        start = _Attempt(
            Move(position.point, position.evaluation, zero, zero, zero, zero, zero), zero, jnp.int32(0)
        )
        move = jax.lax.while_loop(unfinished, attempt, start).move
        return move._replace(
            estimated_gap=jnp.maximum(model.feasible.estimate_gap(slopes), move.section_gap)
        ), memory
