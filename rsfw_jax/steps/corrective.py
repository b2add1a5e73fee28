"""The step that minimises a quadratic model over the whole section.

In an ellipsoid that is a small trust-region problem, solved by one eigendecomposition. On other sets Newton
steps add the constraint's curvature. The model comes from Hessian-vector products, since secant pairs would
need a spacing, and would evaluate f outside the set.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..linalg.vectors import divide
from ..runtime.lanes import until
from ..runtime.trees import select
from ..sections.section import Move, Section, Target
from .base import Rule
from .searches import LineSearch, exact_tolerance, line_search
from .segment import Segment

# A search towards the model's minimum stops at this share of the first slope: the next step does the rest.
SLOPE_TOLERANCE = 0.25
# A step that gains less than this share of the predicted decrease shows that the model is wrong.
LEAST_SHARE_OF_PROMISE = 0.1


class Corrective(Rule):
    """Minimise the objective's second-order model over the section, then search towards that point.

    It needs no constants, never raises the objective beyond rounding, and gains at least as much
    as the paper's short step on the section's random rows. Where the model misleads, as it can without
    convexity, the section's Frank-Wolfe segment is searched too. With `Full` it is `LineSearch`.
    """

    searches_for_step = True

    def take_step(self, section: Section, memory: Any) -> tuple[Move, Any]:
        model, position = section.model(), section.position
        if model is None:
            return LineSearch().take_step(section, memory)
        zero, no = jnp.zeros_like(model.random_gap), jnp.bool(False)

        def attempt(state: tuple[Move, Array, Array]) -> tuple[Move, Array, Array]:
            best, best_decrease, target = state
            first = target == Target.MODEL_MINIMUM
            direction, curvature = model.towards(target)
            segment = Segment(position, direction)
            probe = line_search(
                segment,
                jnp.where(first, jnp.asarray(SLOPE_TOLERANCE, zero.dtype), exact_tolerance(zero)),
            )
            decrease = segment.decrease(probe)
            promise = segment.gap - curvature / 2
            # Slopes resolve a decrease far below the rounding of the values.
            resolution = exact_tolerance(zero) * position.value_rounding
            misled = first & (promise > resolution) & ~(decrease >= LEAST_SHARE_OF_PROMISE * promise)
            misled |= first & ~(segment.gap >= -resolution) & ~(decrease > 0)
            surprise = jnp.abs(probe.slope + segment.gap - probe.step_size * curvature)
            error = jnp.where(jnp.abs(segment.gap) > resolution, divide(surprise, jnp.abs(segment.gap)), 0)
            error = jnp.where(misled | probe.blocked, jnp.inf, error)

            tried = segment.move_to(probe)._replace(target=target)
            is_best = first | ~(decrease <= best_decrease)
            move, decrease = select(is_best, (tried, decrease), (best, best_decrease))
            move = move._replace(
                section_gap=jnp.maximum(move.section_gap, model.random_gap),
                model_error=jnp.where(first, error, best.model_error),
                blocked=tried.blocked | best.blocked,
                concave=tried.concave | best.concave,
            )
            owes_random = (target != Target.RANDOM_VERTEX) & (decrease < model.short_step_bound)
            target = jnp.where(owes_random, Target.RANDOM_VERTEX, Target.NONE)
            return move, decrease, jnp.where(misled, Target.SECTION_VERTEX, target).astype(jnp.int32)

        stay = Move(position.point, position.evaluation, zero, zero, zero, zero, zero, no, no, jnp.int32(0))
        start = (stay, zero, jnp.int32(Target.MODEL_MINIMUM))
        move = until(lambda state: state[2] == Target.NONE, attempt, start)[0]
        estimated_gap, notes = model.after(move)
        return move._replace(estimated_gap=estimated_gap, notes=notes), memory
