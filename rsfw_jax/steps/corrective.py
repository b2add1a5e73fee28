"""The step that minimises a quadratic model over the whole section."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.vectors import divide, quadratic_step_size
from ..runtime.lanes import when
from ..runtime.trees import select
from ..sections.section import Move, Section
from .base import Rule
from .searches import LineSearch, exact_tolerance, line_search
from .segment import Segment

# A search towards the model's minimum stops at this share of the first slope: the next step does the rest.
_SLOPE_TOLERANCE = 0.25
# A step that gains less than this share of what the model promised shows that the model is wrong.
_LEAST_SHARE_OF_PROMISE = 0.1

# The points towards which a step searches, in the order in which they are tried.
_MODEL_MINIMUM, _SECTION_VERTEX, _RANDOM_VERTEX, _NO_MORE = range(4)


class Corrective(Rule):
    """Minimise the objective's second-order model over the section, then search towards that point.

    It needs no constants, never raises the objective beyond rounding, and gains at least as much
    as the paper's short step on the section's random rows. Where the model misleads, as it can without
    convexity, the section's Frank-Wolfe segment is searched too. With `Full` it is `LineSearch`.
    """

    searches_for_step = True

    def take_step(self, section: Section, memory: Any) -> tuple[Move, Any]:
        model = section.second_order()
        if model is None:
            return LineSearch().take_step(section, memory)
        position, hessian, random_part = model.position, model.hessian, model.random_part
        assert hessian is not None
        slopes, region = model.slopes(position.evaluation.partials), model.region()

        if random_part is None:
            frank_wolfe = region.vertex(slopes)
        elif len(random_part) == 0:
            frank_wolfe = jnp.zeros_like(slopes)
        else:
            frank_wolfe = region.within(random_part).vertex(random_part @ slopes) @ random_part
        # The model's curvature is the Hessian's somewhere in the set, so no valid L is below it,
        # and by convexity the short step gains at most this.
        random_gap = jnp.maximum(-slopes @ frank_wolfe, 0)
        short_step_bound = random_gap * quadratic_step_size(random_gap, frank_wolfe @ hessian @ frank_wolfe)

        def attempt(state: tuple[Move, Array, Array]) -> tuple[Move, Array, Array]:
            best, best_decrease, target = state
            first = target == _MODEL_MINIMUM
            step = when(
                target != _RANDOM_VERTEX,
                lambda _: region.minimize(slopes, jnp.where(first, hessian, 0)),
                frank_wolfe,
            )
            segment = Segment(position, model.direction(step))
            probe = line_search(
                segment,
                jnp.where(first, jnp.asarray(_SLOPE_TOLERANCE, slopes.dtype), exact_tolerance(slopes)),
            )
            decrease, curvature = segment.decrease(probe), step @ hessian @ step
            promise = segment.gap - curvature / 2
            # Slopes resolve a decrease far below the rounding of the values.
            resolution = exact_tolerance(slopes) * position.value_rounding
            misled = first & (promise > resolution) & ~(decrease >= _LEAST_SHARE_OF_PROMISE * promise)
            misled |= first & ~(segment.gap >= -resolution) & ~(decrease > 0)
            surprise = jnp.abs(probe.slope + segment.gap - probe.step_size * curvature)
            error = jnp.where(jnp.abs(segment.gap) > resolution, divide(surprise, jnp.abs(segment.gap)), 0)
            error = jnp.where(misled | probe.blocked, jnp.inf, error)

            tried = segment.move_to(probe)
            is_best = first | ~(decrease <= best_decrease)
            move, decrease = select(is_best, (tried, decrease), (best, best_decrease))
            move = move._replace(
                section_gap=jnp.maximum(move.section_gap, random_gap),
                model_error=jnp.where(first, error, best.model_error),
                blocked=tried.blocked | best.blocked,
                concave=tried.concave | best.concave,
            )
            owes_random = (target != _RANDOM_VERTEX) & (decrease < short_step_bound)
            target = jnp.where(misled, _SECTION_VERTEX, jnp.where(owes_random, _RANDOM_VERTEX, _NO_MORE))
            return move, decrease, target.astype(jnp.int32)

        zero, no = jnp.zeros_like(random_gap), jnp.bool(False)
        stay = Move(position.point, position.evaluation, zero, zero, zero, zero, zero, no, no)
        start = (stay, zero, jnp.int32(_MODEL_MINIMUM))
        move = jax.lax.while_loop(lambda state: state[2] != _NO_MORE, attempt, start)[0]
        return move._replace(estimated_gap=jnp.maximum(region.estimate_gap(slopes), move.section_gap)), memory
