"""What a run of the interior-point method returns, and the status that says why it ended."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...blocks.constraints import Constraints
from ...linalg.vectors import lenient_accuracy
from ...runtime.causes import Cause, first_cause
from ...runtime.trees import all_finite
from ...sections.problem import value_scale
from ..status import Status, first_status, precision_limit
from .iterate import InteriorIterate
from .iteration import Iteration
from .problem import Point

# A run ends after this many certificates that do not halve the gap.
_IDLE_CERTIFICATES = 5
# A block is named as part of a conflict if it has at least this share of the largest weight.
_BLAMED_SHARE = 1e-3


class ActiveSet(NamedTuple):
    """A solution's multipliers, with all that its derivatives need."""

    multipliers: Array
    """One per variable and constraint row, in the caller's units. For an empty set, the Farkas weights."""
    active: tuple[Array, ...]
    factors: Array
    unit: Array
    is_clear: Array
    """Whether the active set is certain, as after a polish. An interior point may leave it in doubt."""
    auxiliary: Array
    """The auxiliary variables, which follow the caller's."""


class InteriorAnswer(NamedTuple):
    """The best point so far and its multipliers, both scaled, with what the certificates have shown."""

    x: Array
    value: Array
    gap: Array
    noise: Array
    """The parts of the gap that are due to noise in f and to noise in its gradient."""
    converged: Array
    success: Array
    multipliers: Array
    active: tuple[Array, ...]
    is_clear: Array
    idle_certificates: Array
    is_empty: Array
    is_nonconvex: Array

    @classmethod
    def first(cls, iterate: InteriorIterate) -> "InteriorAnswer":
        point, no = iterate.current.point, jnp.bool(False)
        return cls(
            x=iterate.best,
            value=iterate.value,
            gap=jnp.full_like(point.value, jnp.inf),
            noise=jnp.zeros(2, point.x.dtype),
            converged=no,
            success=no,
            multipliers=jnp.zeros_like(point.values),
            active=iterate.current.active,
            is_clear=no,
            idle_certificates=jnp.int32(0),
            is_empty=no,
            is_nonconvex=no,
        )

    @property
    def has_stalled(self) -> Array:
        return self.idle_certificates >= _IDLE_CERTIFICATES


def _cause_of_conflict(constraints: Constraints, weights: Array) -> Array:
    weights = jnp.where(jnp.abs(weights) > _BLAMED_SHARE, weights, 0)
    is_equality = (constraints.lower == constraints.upper) | (weights == 0)
    cause = first_cause((jnp.all(is_equality), Cause.INCONSISTENT), (True, Cause.EMPTY))
    return constraints.blaming(cause, [jnp.any(share != 0) for share in constraints.shares(weights)])


def final_status(
    constraints: Constraints,
    iteration: Iteration,
    iterate: InteriorIterate,
    answer: InteriorAnswer,
    start: Point,
    is_start_refused: Array,
    last_step: Array,
) -> Status:
    schedule, values = iterate.schedule, (answer.value, iterate.initial_value)
    tolerance, goal = iteration.settings.tolerance(*values), iteration.settings.goal(*values)
    has_ended = iterate.is_exhausted | answer.has_stalled
    is_cut_short = ~has_ended & ~iterate.verdict.is_candidate & (iterate.num_steps >= last_step)
    is_never_defined = (
        ~all_finite(iterate.current.point.values) & iterate.is_exhausted & jnp.isfinite(start.value)
    )
    has_no_bound = iterate.is_unbounded | (answer.converged & jnp.isinf(answer.gap))
    is_noisy = jnp.sum(answer.noise) > jnp.maximum(tolerance, answer.gap / 10)
    error = jnp.fmin(schedule.interior.lowest_error, schedule.polish.lowest_error) * iteration.problem.unit
    return first_status(
        (answer.is_empty, Status.INVALID_SET, _cause_of_conflict(constraints, answer.multipliers)),
        (is_never_defined, Status.INVALID_SET, Cause.H_NOT_FINITE),
        (is_start_refused & ~all_finite(start.values), Status.INFEASIBLE_START, Cause.START_OUTSIDE_DOMAIN),
        (is_start_refused, Status.INFEASIBLE_START, Cause.START_OUTSIDE),
        (answer.success & is_cut_short & (answer.gap > goal), Status.SUCCESS, Cause.STILL_FALLING),
        (answer.success, Status.SUCCESS, Cause.NONE),
        (answer.converged & ~iterate.is_feasible_known, Status.PRECISION_LIMIT, Cause.ROUNDED_SIDES),
        (~has_ended, Status.MAX_STEPS, Cause.NONE),
        (~jnp.isfinite(answer.value), Status.NONFINITE, Cause.VALUE_AT_START),
        (has_no_bound, Status.UNCERTIFIED, constraints.cause_of_no_bound),
        (is_noisy, Status.PRECISION_LIMIT, Cause.NOISE),
        (answer.converged, Status.PRECISION_LIMIT, Cause.WIDE_SET),
        (iterate.verdict.is_blocked, Status.NONFINITE, Cause.EDGE_OF_DOMAIN),
        (~iterate.is_feasible_known, Status.STALLED, Cause.NO_FEASIBLE_POINT),
        (
            error <= lenient_accuracy(error) * value_scale(*values),
            Status.PRECISION_LIMIT,
            precision_limit(error),
        ),
        (True, Status.STALLED, Cause.NOT_SMOOTH),
        nonconvex=answer.is_nonconvex,
    )
