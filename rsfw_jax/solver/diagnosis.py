"""Why a run stopped short of its tolerance."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..composite.body import Body
from ..geometry.constraint import Constraint
from ..geometry.geometry import Geometry
from ..linalg.rows import Rows
from ..linalg.vectors import eps, lenient_accuracy, norm, plain_norm, unit
from ..runtime.causes import Cause
from ..runtime.lanes import when
from ..runtime.trees import all_finite
from ..sections.problem import Position, Problem
from ..sets.sublevel_set import AboveLevel
from ..sublevel.kinks import find_kinks
from .iteration import Method
from .saddles import has_second_derivatives
from .solution import Solution
from .status import Status, first_status, is_refusal

# A gain, or a step, is lost to rounding if it is below this many roundings of f, or of x.
_ROUNDINGS = 16


def _is_minimal_to_rounding(position: Position, residual: Array) -> Array:
    """Whether the exact step along the residual would gain, or move, no more than rounding does."""
    problem, x, slope = position.problem, position.point.vector, norm(residual)
    row = problem.lift(Rows(unit(residual)[None]))
    curvature = problem.objective.curvature(position.point, row, row)[0, 0]
    length = slope / curvature
    return (curvature > 0) & (
        (slope * length <= _ROUNDINGS * position.value_rounding)
        | (length <= _ROUNDINGS * eps(x) * plain_norm(x))
    )


def diagnose_stall(method: Method, position: Position, gap: Array, stalled: Array, blocked: Array) -> Status:
    """`blocked` says that searches ran into NaN or infinity."""
    objective, x, gradient = position.problem.objective, position.point.vector, position.gradient()
    binds = jnp.any(position.multipliers(gradient) > 0)
    # Values resolve a gap only to about √ε of its terms, and ill-conditioning takes a little more.
    small_gap = gap <= lenient_accuracy(x) * jnp.maximum(position.scale, jnp.abs(gradient.radial_slope))
    minimal = jnp.bool(False)
    if objective.is_convex or has_second_derivatives(objective, x):

        def is_minimal(_: Array) -> Array:
            own = position.gradient()  # Taken again, so that only a stalled run pays for it.
            return _is_minimal_to_rounding(position, jnp.where(binds, own.residual, own.vector))

        minimal = when(stalled & ~small_gap, is_minimal, minimal)

    culprit = Cause.NOT_SMOOTH if method.rule.searches_for_step else Cause.STEP_SIZES
    if method.sections.share_of_space(len(x)) < 1:
        culprit = Cause.RANDOM_SECTIONS
    precision = Cause.SINGLE_PRECISION if x.dtype == jnp.float32 else Cause.DOUBLE_PRECISION
    has_domain = position.problem.geometry.has_domain
    return first_status(
        # The edge of h's domain is a part of the boundary, at which rounding may be all that is in the way.
        (has_domain is not None and blocked & small_gap & has_domain, Status.PRECISION_LIMIT, precision),
        (blocked, Status.NONFINITE, Cause.EDGE_OF_DOMAIN),
        (minimal & ~binds, Status.PRECISION_LIMIT, Cause.LOOSE_SET),
        (minimal | small_gap, Status.PRECISION_LIMIT, precision),
        (True, Status.STALLED, culprit),
    )


def _has_bad_data(problem: Problem, x0: Array, x: Array, status: Status) -> Array:
    """Whether the objective's linear map is not finite, in a run that failed or that never left zero.

    A start at zero is not multiplied by the data, so a NaN in them may show late, or not at all.
    """
    if not jax.tree.leaves(problem.lifted_form(x0).objective_image):
        return jnp.bool(False)
    is_suspect = ((status != Status.SUCCESS) | jnp.all(x == 0)) & ~is_refusal(status)
    return when(is_suspect, lambda _: ~all_finite(problem.objective.image(Rows(x0))), jnp.bool(False))


def _functions_of_users(geometry: Geometry, x: Array) -> list[tuple[Constraint, Array, Array]]:
    """The function of each `SublevelSet`, with a point inside it and the part of x that it sees."""
    found: list[tuple[Constraint, Any, Array]] = [(each, geometry.center, x) for each in geometry.constraints]
    if isinstance(body := geometry.opaque_set, Body):
        found = [
            (each.constraint, each.part(body.interior.center), each.part(x)) for each in body.system.curved
        ]
    return [entry for entry in found if isinstance(entry[0], AboveLevel)]


def _is_held_by_kink(geometry: Geometry, x: Array, status: Status, gap: Array) -> Array:
    """Whether a kink in h explains the status.

    Steps are held up only by a kink beside x. The certificate searches the whole boundary.
    """
    if not (functions := _functions_of_users(geometry, x)):
        return jnp.bool(False)
    is_uncertified = (status == Status.UNCERTIFIED) | ((status == Status.PRECISION_LIMIT) & jnp.isinf(gap))

    def is_explained(_: Array) -> Array:
        beside_x, elsewhere = jnp.any(jnp.stack([find_kinks(*each) for each in functions]), axis=0)
        return beside_x | (elsewhere & is_uncertified)

    has_failed = is_uncertified | (status == Status.STALLED) | (status == Status.MAX_STEPS)
    return when(has_failed, is_explained, jnp.bool(False))


def with_root_cause(problem: Problem, x0: Array, solution: Solution) -> Solution:
    """The flat `solution`, whose status blames the data or h if the failure began there."""
    status, x = solution.status, jax.lax.stop_gradient(solution.x)
    is_data = _has_bad_data(problem, x0, x, status)
    status = first_status(
        (is_data, Status.NONFINITE, Cause.DATA_NOT_FINITE),
        (_is_held_by_kink(problem.geometry, x, status, solution.gap), status, Cause.KINK),
        (True, status, None),
        nonconvex=solution.nonconvex,
    )
    gap = jnp.where(is_data, jnp.inf, solution.gap)
    return dataclasses.replace(solution, status=status, success=solution.success & ~is_data, gap=gap)
