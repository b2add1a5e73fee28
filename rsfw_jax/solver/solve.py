"""One call of the solver: admit the input, run the loop, and say how it ended."""

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.vectors import eps
from ..runtime.causes import Cause, first_cause, first_of, no_fault
from ..runtime.trees import all_finite, select
from ..sections.problem import Problem, value_scale
from . import progress
from .diagnosis import diagnose_stall
from .iteration import Iterate, Method, first_iterate
from .loop import Course, Loop, Refreshed, Run
from .solution import History, Solution, State
from .status import Status, first_status
from .stopping import Monitor, Settings


def fingerprint_tolerance(like: Array) -> float:
    """Two values of one problem, computed by different programs, agree to this share of their scale.

    It lies well above their rounding, and below the √ε by which a slightly different optimum would show.
    """
    return eps(like) ** 0.6


def _fingerprint(problem: Problem, fresh: Refreshed) -> Array:
    """Two numbers that change with the objective's and the set's parameters."""
    members = zip(problem.geometry.members(fresh.point), problem.geometry.depths, strict=True)
    of_set = sum(jnp.abs(constraint.value(seen)) + depth for (constraint, seen), depth in members)
    return jnp.array([fresh.evaluation.value, of_set + problem.geometry.signature], fresh.gap.dtype)


def _resumed(method: Method, state: State, fresh: Refreshed, key: Array) -> tuple[Iterate, Monitor, Array]:
    """The iterate and the monitor of `state`, and whether it belongs to another problem."""

    def first() -> Iterate:
        return first_iterate(method, fresh.point, fresh.evaluation, key)

    def form(tree: Iterate) -> object:
        return jax.tree.structure(tree), [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]

    iterate, monitor = state.iterate, state.monitor
    if monitor is None:
        anew, initial = first(), iterate.initial_value
        memory = iterate.memory._replace(sections=anew.memory.sections)
        iterate = anew._replace(initial_value=initial, reference_value=initial, memory=memory)
        monitor = Monitor.starting_at(fresh.evaluation.value, memory.num_steps)
    if form(iterate) != form(jax.eval_shape(first)):
        raise ValueError(
            "state comes from a run with other sizes, dtype, sections or step. "
            "To warm-start this one, pass x0=solution.x and no state."
        )
    scales = jnp.stack([value_scale(iterate.evaluation.value, iterate.initial_value), state.fingerprint[1]])
    differences = jnp.abs(_fingerprint(method.problem, fresh) - state.fingerprint)
    return iterate, monitor, jnp.any(differences > fingerprint_tolerance(scales) * scales)


def _refusal(
    method: Method, settings: Settings, x: Array, fresh: Refreshed, admitted: Array, mismatch: Array
) -> Status:
    """Why no step may be taken, or else a status with code zero."""
    objective, geometry, _ = method.problem
    setting = first_of(
        first_cause(
            (~((settings.rtol >= 0) & (settings.atol >= 0)), Cause.TOLERANCE),
            (settings.max_steps < 0, Cause.STEP_LIMIT),
        ),
        objective.find_fault(),
        method.rule.find_fault(),
    )
    has_bad_data = setting == int(Cause.VALUE_AT_START)
    is_finite, undefined = all_finite(fresh.evaluation.value) & ~has_bad_data, jnp.bool(False)
    if geometry.constraints:
        # An ellipsoid's point is only scaled, so its images are at hand, and show a NaN just as well.
        point = fresh.point if geometry.is_ellipsoid else geometry.lift(x)
        undefined = jnp.isnan(sum(constraint.value(seen) for constraint, seen in geometry.members(point)))
    return first_status(
        (geometry.fault != 0, Status.INVALID_SET, geometry.fault),
        ((setting != 0) & ~has_bad_data, Status.INVALID_SETTING, setting),
        (mismatch, Status.STATE_MISMATCH, Cause.NONE),
        (~all_finite(x), Status.INFEASIBLE_START, Cause.START_NOT_FINITE),
        # A NaN in data that the set shares with the objective is not the start's fault.
        (~admitted & undefined & is_finite, Status.INFEASIBLE_START, Cause.START_OUTSIDE_DOMAIN),
        (~admitted & ~undefined, Status.INFEASIBLE_START, Cause.START_OUTSIDE),
        (~is_finite, Status.NONFINITE, Cause.VALUE_AT_START),
        (~all_finite(fresh.evaluation), Status.NONFINITE, Cause.GRADIENT_AT_START),
    )


def solve(method: Method, settings: Settings, x0: Array, key: Array, state: State | None) -> Solution:
    """Run `method` from the flat `x0`, or onwards from `state`."""
    x = x0 if state is None else state.x
    point, admitted = method.problem.settle(x, is_start=state is None)
    fresh, no = Refreshed.at(method.problem, point), jnp.bool(False)
    if state is None:
        iterate, mismatch = first_iterate(method, point, fresh.evaluation, key), no
        monitor = Monitor.starting_at(fresh.evaluation.value, iterate.memory.num_steps)
    else:
        (iterate, monitor, mismatch), admitted = _resumed(method, state, fresh, key), ~no
    refusal = _refusal(method, settings, x, fresh, admitted, mismatch)

    history = None
    if settings.history_length is not None:
        per_step = jnp.zeros(settings.history_length, x.dtype)
        history = History(jnp.full(settings.history_length + 1, fresh.evaluation.value), per_step, per_step)
    loop, course = (
        Loop(method, settings, x0, iterate.memory.num_steps),
        Course(iterate, monitor, history, no_fault()),
    )
    known_gap = method.sections.first_gap(iterate.position(method.problem), iterate.memory.sections)
    is_far = known_gap > 2 * settings.tolerance(iterate.evaluation.value, iterate.initial_value)
    start = Run(course, fresh, fresh, wants_certificate=~is_far, finished=no, done=refusal.code != 0)
    return _conclude(
        loop, jax.lax.while_loop(lambda run: ~run.done, loop.certify_then_step, start), x, refusal
    )


def _conclude(loop: Loop, run: Run, x: Array, refusal: Status) -> Solution:
    problem, (iterate, monitor, history, failure) = loop.method.problem, run.course
    success, refused = jnp.isfinite(run.last_success.gap), refusal.code != 0
    result = select(success, run.last_success, run.latest)
    position, value = result.adopted_by(iterate).position(problem), result.evaluation.value
    stalled, blocked = loop.has_stalled(run.course), monitor.last_blocked >= monitor.last_progress
    stall = diagnose_stall(loop.method, position, result.gap, stalled & ~success, blocked)
    taken, tolerance = loop.taken(run.course), loop.settings.tolerance(value, iterate.initial_value)
    is_noisy = result.noise > jnp.maximum(tolerance + 2 * position.value_rounding, result.gap / 10)
    is_noisy &= ~(stalled & (stall._cause == int(Cause.LOOSE_SET)))
    status = first_status(
        (refused, refusal, None),
        (success & ~run.finished & ~loop.has_steps_left(run.course), Status.SUCCESS, Cause.STILL_FALLING),
        (success, Status.SUCCESS, Cause.NONE),
        (failure != 0, Status.NONFINITE, failure),
        (is_noisy & (taken > 0), Status.PRECISION_LIMIT, Cause.NOISE),
        (jnp.isinf(result.gap), Status.UNCERTIFIED, problem.geometry.oracle.failure),
        (stalled, stall, None),
        (True, Status.MAX_STEPS, Cause.NONE),
        nonconvex=monitor.concave,
    )
    if history is not None:
        history = history._replace(
            value=jnp.where(jnp.arange(len(history.value)) < taken, history.value, value)
        )
    if loop.settings.progress:
        progress.show_end(taken, value, result.gap)
    multipliers = position._replace(scale=value_scale(value, iterate.initial_value)).multipliers(
        position.gradient()
    )
    return Solution(
        x=jnp.where(refused, x, result.point.vector),
        value=jnp.where(refused & (refusal != Status.NONFINITE), jnp.inf, value),
        gap=result.gap,
        success=success,
        status=status,
        num_steps=iterate.memory.num_steps,
        multiplier=jnp.where(refused, 0, jnp.sum(multipliers)),
        history=history,
        state=State(iterate, monitor, loop.start, _fingerprint(problem, run.latest)),
    )
