"""Why a run stopped short of its tolerance."""

import jax.numpy as jnp
from jax import Array

from ...linalg.rows import Rows
from ...linalg.vectors import eps, lenient_accuracy, norm, plain_norm, unit
from ...runtime.causes import Cause
from ...runtime.lanes import when
from ...sections.problem import Position
from ..negative_curvature import has_second_derivatives
from ..status import Status, first_status, precision_limit
from .iteration import Iteration

# A decrease of f, or a step in x, is lost if it is below this many times the rounding error of f, or of x.
_ROUNDINGS = 16


def _is_minimal_to_rounding(position: Position, residual: Array) -> Array:
    """Whether an exact line search along `residual` would change f, or x, only at the level of rounding."""
    problem, x, slope = position.problem, position.point.vector, norm(residual)
    row = problem.lift(Rows(unit(residual)[None]))
    curvature = problem.objective.curvature(position.point, row, row)[0, 0]
    length = slope / curvature
    return (curvature > 0) & (
        (slope * length <= _ROUNDINGS * position.value_rounding)
        | (length <= _ROUNDINGS * eps(x) * plain_norm(x))
    )


def diagnose_stall(
    iteration: Iteration, position: Position, gap: Array, stalled: Array, blocked: Array
) -> Status:
    """The status of a run that has stalled. `blocked` says that line searches ran into NaN or infinity."""
    objective, x, gradient = position.problem.objective, position.point.vector, position.gradient()
    binds = jnp.any(position.multipliers(gradient) > 0)
    # Values of f resolve a gap only to about √ε times its terms, and ill-conditioning loses a little more.
    small_gap = gap <= lenient_accuracy(x) * jnp.maximum(position.scale, jnp.abs(gradient.radial_slope))
    minimal = jnp.bool(False)
    if objective.is_convex or has_second_derivatives(objective, x):

        def is_minimal(_: Array) -> Array:
            own = position.gradient()  # Recomputed in this branch, so that only a stalled run computes it.
            return _is_minimal_to_rounding(position, jnp.where(binds, own.residual, own.vector))

        minimal = when(stalled & ~small_gap, is_minimal, minimal)

    culprit = Cause.NOT_SMOOTH if iteration.rule.searches_for_step else Cause.STEP_SIZES
    if iteration.sections.share_of_space(len(x)) < 1:
        culprit = Cause.RANDOM_SECTIONS
    precision = precision_limit(x)
    has_domain = position.problem.geometry.has_domain
    return first_status(
        # The edge of h's domain is part of the boundary, so a small gap there is attributed to rounding.
        (has_domain is not None and blocked & small_gap & has_domain, Status.PRECISION_LIMIT, precision),
        (blocked, Status.NONFINITE, Cause.EDGE_OF_DOMAIN),
        (minimal & ~binds, Status.PRECISION_LIMIT, Cause.LOOSE_SET),
        (minimal | small_gap, Status.PRECISION_LIMIT, precision),
        (True, Status.STALLED, culprit),
    )
