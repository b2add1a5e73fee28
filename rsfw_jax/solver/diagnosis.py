"""Why a run that made no more progress stopped short of its tolerance."""

import jax.numpy as jnp
from jax import Array

from ..linalg.arrays import eps, norm, unit
from ..linalg.causes import Cause, first_cause
from ..linalg.lanes import when
from ..linalg.rows import Rows
from ..sections.problem import Position
from .iteration import Method
from .saddles import has_second_derivatives
from .status import Status

# A gain, or a step, is lost to rounding if it is below this many roundings of f, or of x.
_ROUNDINGS = 16


def _is_minimal_to_rounding(position: Position, residual: Array) -> Array:
    """Whether the exact step along the residual would gain, or move, no more than rounding does."""
    problem, x, slope = position.problem, position.point.vector, norm(residual)
    row = problem.lift(Rows(unit(residual)[None]))
    curvature = problem.objective.curvature(position.point, row, row)[0, 0]
    length = slope / curvature
    return (curvature > 0) & (
        (slope * length <= _ROUNDINGS * position.value_rounding) | (length <= _ROUNDINGS * eps(x) * norm(x))
    )


def diagnose_stall(
    method: Method, position: Position, gap: Array, stalled: Array, blocked: Array
) -> tuple[Array, Array]:
    """The status code and the cause of a stall. `blocked` says that searches ran into NaN or infinity."""
    problem, point, x = position.problem, position.point, position.point.vector
    geometry, gradient = problem.geometry, problem.gradient(position.evaluation.partials)
    binds = geometry.multiplier(point, gradient, position.scale) > 0
    # Values resolve a gap only to about √ε of its terms, and ill-conditioning takes a little more.
    small_gap = gap <= eps(x) ** (1 / 3) * jnp.maximum(position.scale, geometry.radial_work(point, gradient))
    minimal = jnp.bool(False)
    if problem.objective.is_convex or has_second_derivatives(problem.objective, x):
        residual = jnp.where(binds, geometry.residual(point, gradient), gradient.vector)
        minimal = when(stalled & ~small_gap, lambda _: _is_minimal_to_rounding(position, residual), minimal)

    if not method.rule._searches:
        culprit = Cause.STEP_SIZES if method.sections._coverage(len(x)) == 1 else Cause.RANDOM_SECTIONS
    else:
        culprit = Cause.NOT_SMOOTH if method.sections._coverage(len(x)) == 1 else Cause.RANDOM_SECTIONS
    precision = Cause.SINGLE_PRECISION if x.dtype == jnp.float32 else Cause.DOUBLE_PRECISION
    at_limit = small_gap | (minimal & ~blocked)
    code = jnp.where(blocked, Status.NONFINITE.code, Status.STALLED.code)
    return jnp.where(at_limit, Status.PRECISION_LIMIT.code, code), first_cause(
        (at_limit & minimal & ~binds, Cause.LOOSE_SET),
        (at_limit, precision),
        (blocked, Cause.EDGE_OF_DOMAIN),
        (True, culprit),
    )
