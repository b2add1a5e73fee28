"""The compiled loop: runs of steps, each followed by a refresh and perhaps a certificate.

Refreshing recomputes the iterate's images from the data. The run adopts the refreshed point only
when its own schedule asked for it, so where a call happens to end leaves no trace in the state.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.arrays import eps, norm, select
from ..linalg.causes import Cause, first_cause
from ..linalg.lanes import when
from ..linalg.lifted import Lifted
from ..objectives.model import Evaluation
from ..sections.problem import Position, Problem, value_scale
from ..sets.geometry import Request
from . import progress
from .diagnosis import diagnose_stall
from .iteration import Iterate, Method, advance, all_finite, first_iterate
from .saddles import Escape, has_second_derivatives, look_for_escape
from .solution import History, MigratedState, Solution, State
from .status import Status
from .stopping import Monitor

# Between two reviews a run gains only a part of what is left, so a gain well below the tolerance still pays.
_PAYING_SHARE = 0.05


class Settings(eqx.Module):
    rtol: Array
    atol: Array
    refines: Array
    """Whether to go on beyond a success that owes its tolerance to a high start."""
    max_steps: Array
    history_length: int | None = eqx.field(static=True)
    progress: bool = eqx.field(static=True)

    def tolerance(self, value: Array, initial_value: Array) -> Array:
        """The gap at which a run has succeeded."""
        return self.atol + self.rtol * value_scale(value, initial_value)

    def goal(self, value: Array, initial_value: Array) -> Array:
        """The gap at which a run has nothing more to do."""
        return self.tolerance(value, jnp.where(self.refines, value, initial_value))


class _Fresh(NamedTuple):
    """A point whose images and evaluation come straight from the data."""

    point: Lifted
    evaluation: Evaluation


class _Certified(NamedTuple):
    fresh: _Fresh
    gap: Array


class _Steps(NamedTuple):
    iterate: Iterate
    monitor: Monitor
    history: History | None
    failure: Array
    """The `Cause` of a step that was not finite."""


class _Run(NamedTuple):
    steps: _Steps
    fresh: _Fresh
    certify: Array
    gap: Array
    last_success: _Certified
    """The last point that met the tolerance, or one with an infinite gap."""
    finished: Array
    """Whether the run ended because it had nothing more to do."""
    done: Array


def _refresh(problem: Problem, x: Array, is_start: bool = False) -> tuple[_Fresh, Array]:
    point, admitted = problem.geometry.settle(x, problem.lift_start if is_start else problem.lift_point)
    return _Fresh(point, problem.objective.evaluate(point)), admitted


def _fingerprint(problem: Problem, fresh: _Fresh) -> Array:
    return jnp.stack([fresh.evaluation.value, problem.geometry.fingerprint(fresh.point)])


def _first_status(*cases: tuple[Array | bool, Status, Cause | Array]) -> tuple[Array, Array]:
    """The code and the cause of the first case that applies."""
    return (
        first_cause(*((applies, status.code) for applies, status, _ in cases)),
        first_cause(*((applies, cause) for applies, _, cause in cases)),
    )


def _position(problem: Problem, fresh: _Fresh, iterate: Iterate) -> Position:
    scale = value_scale(fresh.evaluation.value, iterate.reference_value)
    return Position(problem, *fresh, fresh.evaluation.partials, None, iterate.memory.num_steps, scale)


def _require_same_form(state: State, expected: Iterate) -> None:
    def form(tree: Iterate) -> object:
        return jax.tree.structure(tree), [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]

    if form(state.iterate) != form(expected):
        raise ValueError(
            "state comes from a run with other sizes, dtype, sections or step. "
            "To warm-start this one, pass x0=solution.x and no state."
        )


def solve(
    method: Method, settings: Settings, x0: Array, key: Array, state: State | MigratedState | None
) -> Solution:
    """Run a prepared `method` from the flat `x0`, or onwards from `state`."""
    problem = method.problem
    x = x0 if state is None else state.x
    fresh, admitted = _refresh(problem, x, is_start=state is None)
    mismatch = jnp.bool(False)
    if state is None:
        iterate = first_iterate(method, *fresh, key)
        monitor = Monitor.starting_at(fresh.evaluation.value, iterate.memory.num_steps)
    else:
        if isinstance(state, MigratedState):
            state = state.restored(first_iterate(method, *fresh, key))
        _require_same_form(state, jax.eval_shape(lambda: first_iterate(method, *fresh, key)))
        iterate, monitor = state.iterate, state.monitor
        sizes = jnp.stack(
            [value_scale(iterate.evaluation.value, iterate.initial_value), state.fingerprint[1]]
        )
        mismatch = jnp.any(jnp.abs(_fingerprint(problem, fresh) - state.fingerprint) > eps(x) ** 0.6 * sizes)

    refusal, refusal_cause = _first_status(
        (~problem.geometry.is_valid(), Status.INVALID_SET, Cause.NONE),
        (~((settings.rtol >= 0) & (settings.atol >= 0)), Status.INVALID_SETTING, Cause.TOLERANCE),
        (settings.max_steps < 0, Status.INVALID_SETTING, Cause.STEP_LIMIT),
        (~problem.objective.is_valid(), Status.INVALID_SETTING, Cause.NONE),
        (~method.rule._is_valid(), Status.INVALID_SETTING, Cause.STEP_RULE),
        (mismatch, Status.STATE_MISMATCH, Cause.NONE),
        (~all_finite(x), Status.INFEASIBLE_START, Cause.START_NOT_FINITE),
        (~admitted & (state is None), Status.INFEASIBLE_START, Cause.START_OUTSIDE),
        (~all_finite(fresh.evaluation.value), Status.NONFINITE, Cause.VALUE_AT_START),
        (~all_finite(fresh.evaluation), Status.NONFINITE, Cause.GRADIENT_AT_START),
    )
    refused = refusal != 0

    history = None
    if settings.history_length is not None:
        per_step = jnp.zeros(settings.history_length, x.dtype)
        history = History(jnp.full(settings.history_length + 1, fresh.evaluation.value), per_step, per_step)
    loop = _Loop(method, settings, x0, iterate.memory.num_steps)
    unknown, no = jnp.full((), jnp.inf, x.dtype), jnp.bool(False)
    steps = _Steps(iterate, monitor, history, jnp.int32(Cause.NONE))
    start = _Run(steps, fresh, ~no, unknown, _Certified(fresh, unknown), no, refused)
    run = jax.lax.while_loop(lambda run: ~run.done, loop.certify_then_step, start)

    iterate, monitor = run.steps.iterate, run.steps.monitor
    success = jnp.isfinite(run.last_success.gap)
    fresh, gap = select(success, run.last_success, _Certified(run.fresh, run.gap))
    position, (point, evaluation) = _position(problem, fresh, iterate), fresh
    value, gradient = evaluation.value, problem.gradient(evaluation.partials)
    scale = value_scale(value, iterate.initial_value)
    stalled = loop.has_stalled(run.steps)
    blocked = monitor.last_blocked >= monitor.last_progress
    stall, stall_cause = diagnose_stall(method, position, gap, stalled & ~success, blocked)
    cut_short = ~run.finished & (loop.taken(run.steps) >= settings.max_steps)
    code, cause = _first_status(
        (refused, Status(refusal), refusal_cause),
        (success & cut_short, Status.SUCCESS, Cause.STILL_FALLING),
        (success, Status.SUCCESS, Cause.NONE),
        (run.steps.failure != 0, Status.NONFINITE, run.steps.failure),
        (jnp.isinf(gap), Status.UNCERTIFIED, Cause.NONE),
        (stalled, Status(stall), stall_cause),
        (True, Status.MAX_STEPS, Cause.NONE),
    )
    taken, history = loop.taken(run.steps), run.steps.history
    if history is not None:
        history = history._replace(
            value=jnp.where(jnp.arange(len(history.value)) < taken, history.value, value)
        )
    if settings.progress:
        progress.show_end(taken, value, gap)
    return Solution(
        x=jnp.where(refused, x, point.vector),
        value=jnp.where(refused & (refusal != Status.NONFINITE.code), jnp.inf, value),
        gap=gap,
        success=success,
        status=Status(code, cause, monitor.concave),
        num_steps=iterate.memory.num_steps,
        multiplier=jnp.where(refused, 0, problem.geometry.multiplier(point, gradient, scale)),
        history=history,
        state=State(iterate, run.steps.monitor, x0, _fingerprint(problem, run.fresh)),
    )


class _Loop(NamedTuple):
    method: Method
    settings: Settings
    start: Array
    first_step: Array

    def taken(self, steps: _Steps) -> Array:
        return steps.iterate.memory.num_steps - self.first_step

    def has_stalled(self, steps: _Steps) -> Array:
        if self.method.problem.objective.is_stochastic:
            return jnp.bool(False)
        coverage = self.method.sections._coverage(len(steps.iterate.point.vector))
        return steps.monitor.has_stalled(steps.iterate.memory.num_steps, coverage)

    def must_end(self, steps: _Steps) -> Array:
        return (self.taken(steps) >= self.settings.max_steps) | (steps.failure != 0) | self.has_stalled(steps)

    def schedule(self, steps: _Steps) -> tuple[Array, Array]:
        """Whether a refresh is due, and whether a certificate is."""
        step, is_stochastic = steps.iterate.memory.num_steps, self.method.problem.objective.is_stochastic
        # Whether a stochastic run tracks its value depends on `history`, which must not change the run.
        value = steps.monitor.marked_value if is_stochastic else steps.iterate.evaluation.value
        values = value, steps.iterate.initial_value
        wanted = jnp.where(
            steps.monitor.is_refining, self.settings.goal(*values), self.settings.tolerance(*values)
        )
        certify = steps.monitor.wants_certificate(step, wanted)
        return certify | steps.monitor.wants_refresh(step, is_stochastic), certify

    def step(self, steps: _Steps) -> _Steps:
        iterate, move, finite = advance(self.method, steps.iterate, track_value=steps.history is not None)
        value, index, history = iterate.evaluation.value, self.taken(steps), steps.history
        if self.method.problem.objective.is_stochastic:
            monitor = steps.monitor._replace(estimated_gap=move.estimated_gap)
        else:
            monitor = steps.monitor.after_step(
                iterate.memory.num_steps, value, iterate.scale, move.estimated_gap
            )
        monitor = monitor._replace(
            last_blocked=jnp.where(move.blocked, iterate.memory.num_steps, monitor.last_blocked),
            concave=monitor.concave | move.concave,
        )
        section_gap, size = (jnp.where(finite, entry, 0) for entry in (move.section_gap, move.size))
        history = _recorded(history, index, value, section_gap, size)
        if self.settings.progress:
            progress.show_step(index + 1, self.settings.max_steps, value)
        failure = first_cause(
            (finite, Cause.NONE),
            (move.evaluation.value == -jnp.inf, Cause.MINUS_INFINITY),
            (
                jnp.isfinite(move.section_gap) | self.method.problem.objective.is_stochastic,
                Cause.STEP_LEFT_DOMAIN,
            ),
            (True, Cause.DIRECTION_NOT_FINITE),
        )
        return _Steps(iterate, monitor, history, failure)

    def certificate(self, position: Position, request: Request) -> Array:
        problem = position.problem
        gap = problem.geometry.certificate(position.point, problem.gradient(position.observed), request)
        # A gradient that is not exactly zero is itself known only to rounding.
        gap = gap + jnp.where(gap > 0, position.value_rounding, 0)
        return jnp.where(jnp.isnan(gap + position.scale), jnp.inf, gap)

    def review(self, run: _Run, gap: Array, tolerance: Array, goal: Array) -> _Run:
        """Note a success. The run has finished if it reached its goal, or if its steps have ceased to pay."""
        iterate, monitor, x = run.steps.iterate, run.steps.monitor, run.fresh.point.vector
        value, step = run.fresh.evaluation.value, iterate.memory.num_steps
        succeeded = (gap <= tolerance) & jnp.isfinite(gap)
        # Towards f* = 0 every step pays, until x is as near its limit as its size allows.
        moved = norm(x - run.last_success.fresh.point.vector) > eps(x) ** 2 * norm(x - self.start)
        pays = (iterate.reference_value - value > _PAYING_SHARE * goal) & moved
        due = monitor.is_review_due(step)
        finished = succeeded & ((gap <= goal) | (due & ~pays))
        renewed = succeeded & ~finished & (due | ~monitor.is_refining)
        coverage = self.method.sections._coverage(len(x))
        steps = run.steps._replace(
            iterate=iterate._replace(reference_value=jnp.where(renewed, value, iterate.reference_value)),
            monitor=select(renewed, monitor.refining_from(step, coverage), monitor),
        )
        last_success = select(succeeded, _Certified(run.fresh, gap), run.last_success)
        return run._replace(steps=steps, gap=gap, last_success=last_success, finished=finished)

    def escape(self, run: _Run, position: Position, wanted: Array, goal: Array) -> tuple[_Run, Escape]:
        """Look for a way down along negative curvature, if that is `wanted` and f might have some."""
        steps, objective, x = run.steps, position.problem.objective, position.point.vector
        escape = Escape.none_from(x)
        if objective.is_convex or not has_second_derivatives(objective, x):
            return run, escape
        escape = when(wanted, lambda _: look_for_escape(position, goal, steps.monitor.concave), escape)
        escape = escape._replace(found=escape.found & (self.taken(steps) < self.settings.max_steps))
        monitor = steps.monitor._replace(concave=steps.monitor.concave | escape.concave)
        return run._replace(steps=steps._replace(monitor=monitor)), escape

    def jumped(self, steps: _Steps, fresh: _Fresh) -> _Steps:
        """The run after a step to `fresh` that left a saddle. The watch on its progress begins anew."""
        memory, value = steps.iterate.memory, fresh.evaluation.value
        step = memory.num_steps + 1
        memory = memory._replace(num_steps=step, sections=self.method.sections._record_jump(memory.sections))
        monitor = Monitor.starting_at(value, step)._replace(concave=jnp.bool(True))
        iterate = steps.iterate._replace(point=fresh.point, evaluation=fresh.evaluation, memory=memory)
        return _Steps(
            iterate, monitor, _recorded(steps.history, self.taken(steps), value, 0, 1), steps.failure
        )

    def certify_then_step(self, run: _Run) -> _Run:
        problem = self.method.problem
        position = _position(problem, run.fresh, run.steps.iterate)
        values = run.fresh.evaluation.value, run.steps.iterate.initial_value
        tolerance, goal = self.settings.tolerance(*values), self.settings.goal(*values)
        final = self.must_end(run.steps)
        request = Request(goal, jnp.where(final, jnp.inf, tolerance))
        unknown = jnp.full_like(run.gap, jnp.inf)
        gap = when(run.certify | final, lambda _: self.certificate(position, request), unknown)
        run = self.review(run, gap, tolerance, goal)
        at_rest = run.finished | (final & (gap <= tolerance)) | self.has_stalled(run.steps)
        run, escape = self.escape(run, position, at_rest, goal)
        pauses = final | run.finished
        done = pauses & ~escape.found
        steps = jax.lax.while_loop(
            lambda steps: ~(pauses | self.must_end(steps) | self.schedule(steps)[0]), self.step, run.steps
        )

        iterate, step = steps.iterate, steps.iterate.memory.num_steps
        x = jnp.where(escape.found, escape.x, iterate.point.vector)
        fresh = when(~done, lambda _: _refresh(problem, x)[0], run.fresh)
        sound = all_finite(fresh.evaluation)
        # Mini-batch steps can pass a point where f is not finite. The last refresh is known to be good.
        fresh = select(sound, fresh, run.fresh)
        due, certify = self.schedule(steps)
        monitor = steps.monitor.after_refresh(step, certify)
        if problem.objective.is_stochastic:
            monitor = monitor._replace(marked_value=fresh.evaluation.value)
        (point, evaluation), monitor = select(
            due & ~done, (fresh, monitor), (_Fresh(iterate.point, iterate.evaluation), steps.monitor)
        )
        failure = first_cause((steps.failure != 0, steps.failure), (~sound, Cause.STEP_LEFT_DOMAIN))
        steps = _Steps(iterate._replace(point=point, evaluation=evaluation), monitor, steps.history, failure)
        steps = when(escape.found, lambda steps: self.jumped(steps, fresh), steps)
        last_success = run.last_success._replace(gap=jnp.where(escape.found, jnp.inf, run.last_success.gap))
        return _Run(steps, fresh, certify & ~escape.found, gap, last_success, run.finished & done, done)


def _recorded(
    history: History | None, index: Array, value: Array, section_gap: Array | int, size: Array | int
) -> History | None:
    if history is None or len(history.step_size) == 0:
        return history
    return History(
        history.value.at[index + 1].set(value),
        history.section_gap.at[index].set(section_gap),
        history.step_size.at[index].set(size),
    )
