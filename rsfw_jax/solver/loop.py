"""The compiled loop: runs of steps, each followed by a refresh and perhaps a certificate.

Refreshing recomputes the iterate's images from the data. The run adopts the refreshed point only
when its own schedule asked for it, so where a call happens to end leaves no trace in the state.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.arrays import eps, select
from ..linalg.lanes import when
from ..linalg.lifted import Lifted
from ..objectives.model import Evaluation
from ..sections.problem import Problem, value_scale
from ..sets.geometry import Request
from . import progress
from .iteration import Iterate, Method, advance, all_finite, first_iterate
from .solution import History, Solution, State
from .status import Status
from .stopping import Monitor


class Settings(eqx.Module):
    rtol: Array
    atol: Array
    max_steps: Array
    history_length: int | None = eqx.field(static=True)
    progress: bool = eqx.field(static=True)

    def tolerance(self, scale: Array) -> Array:
        return self.atol + self.rtol * scale


class _Fresh(NamedTuple):
    """A point whose images and evaluation come straight from the data."""

    point: Lifted
    evaluation: Evaluation


class _Steps(NamedTuple):
    iterate: Iterate
    monitor: Monitor
    history: History | None
    finite: Array


class _Run(NamedTuple):
    steps: _Steps
    fresh: _Fresh
    certify: Array
    gap: Array
    done: Array


def _refresh(problem: Problem, x: Array, is_start: bool = False) -> tuple[_Fresh, Array]:
    point, admitted = problem.geometry.settle(x, problem.lift_start if is_start else problem.lift_point)
    return _Fresh(point, problem.objective.evaluate(point)), admitted


def _fingerprint(problem: Problem, fresh: _Fresh) -> Array:
    return jnp.stack([fresh.evaluation.value, problem.geometry.fingerprint(fresh.point)])


def _first_true(*cases: tuple[Array, Status], otherwise: Array) -> Array:
    for condition, status in reversed(cases):
        otherwise = jnp.where(condition, status.code, otherwise)
    return otherwise


def _require_same_form(state: State, expected: Iterate) -> None:
    def form(tree: Iterate) -> object:
        return jax.tree.structure(tree), [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]

    if form(state.iterate) != form(expected):
        raise ValueError(
            "state comes from a run with other sizes, dtype, sections or step. "
            "To warm-start this one, pass x0=solution.x and no state."
        )


def solve(method: Method, settings: Settings, x0: Array, key: Array, state: State | None) -> Solution:
    """Run a prepared `method` from the flat `x0`, or onwards from `state`."""
    problem = method.problem
    x = x0 if state is None else state.iterate.point.vector
    fresh, admitted = _refresh(problem, x, is_start=state is None)
    mismatch = jnp.bool(False)
    if state is None:
        iterate, monitor = first_iterate(method, *fresh, key), Monitor.starting_at(fresh.evaluation.value)
    else:
        _require_same_form(state, jax.eval_shape(lambda: first_iterate(method, *fresh, key)))
        iterate, monitor = state.iterate, state.monitor
        sizes = jnp.stack([iterate.scale, state.fingerprint[1]])
        mismatch = jnp.any(jnp.abs(_fingerprint(problem, fresh) - state.fingerprint) > eps(x) ** 0.6 * sizes)

    in_range = (settings.rtol >= 0) & (settings.atol >= 0) & (settings.max_steps >= 0)
    refusal = _first_true(
        (~problem.geometry.is_valid(), Status.INVALID_SET),
        (~(in_range & problem.objective.is_valid() & method.rule._is_valid()), Status.INVALID_SETTING),
        (mismatch, Status.STATE_MISMATCH),
        (~admitted & (state is None), Status.INFEASIBLE_START),
        (~all_finite(fresh.evaluation), Status.NONFINITE),
        otherwise=jnp.int32(0),
    )
    refused = refusal != 0

    history = None
    if settings.history_length is not None:
        per_step = jnp.zeros(settings.history_length, x.dtype)
        history = History(jnp.full(settings.history_length + 1, fresh.evaluation.value), per_step, per_step)
    loop = _Loop(method, settings, iterate.memory.num_steps)
    start = _Run(
        _Steps(iterate, monitor, history, jnp.bool(True)),
        fresh,
        jnp.bool(True),
        jnp.full((), jnp.inf, x.dtype),
        refused,
    )
    run = jax.lax.while_loop(lambda run: ~run.done, loop.certify_then_step, start)

    iterate, (point, evaluation) = run.steps.iterate, run.fresh
    value, gradient = evaluation.value, problem.gradient(evaluation.partials)
    scale = value_scale(value, iterate.initial_value)
    success = (run.gap <= settings.tolerance(scale)) & jnp.isfinite(run.gap) & ~refused
    near_rounding = run.gap <= eps(x) ** (1 / 3) * jnp.maximum(
        scale, problem.geometry.radial_work(point, gradient)
    )
    stalled = loop.has_stalled(run.steps)
    code = _first_true(
        (refused, Status(refusal)),
        (success, Status.SUCCESS),
        (~run.steps.finite, Status.NONFINITE),
        (jnp.isinf(run.gap), Status.UNCERTIFIED),
        (stalled & near_rounding, Status.PRECISION_LIMIT),
        (stalled, Status.STALLED),
        otherwise=jnp.asarray(Status.MAX_STEPS.code),
    )
    taken, history = loop.taken(run.steps), run.steps.history
    if history is not None:
        history = history._replace(
            value=jnp.where(jnp.arange(len(history.value)) < taken, history.value, value)
        )
    if settings.progress:
        progress.show_end(taken, value, run.gap)
    return Solution(
        x=jnp.where(refused, x, point.vector),
        value=jnp.where(refused & (refusal != Status.NONFINITE.code), jnp.inf, value),
        gap=run.gap,
        success=success,
        status=Status(code),
        num_steps=iterate.memory.num_steps,
        multiplier=jnp.where(refused, 0, problem.geometry.multiplier(point, gradient, scale)),
        history=history,
        state=State(iterate, run.steps.monitor, x0, _fingerprint(problem, run.fresh)),
    )


class _Loop(NamedTuple):
    method: Method
    settings: Settings
    first_step: Array

    def taken(self, steps: _Steps) -> Array:
        return steps.iterate.memory.num_steps - self.first_step

    def has_stalled(self, steps: _Steps) -> Array:
        if self.method.problem.objective.is_stochastic:
            return jnp.bool(False)
        coverage = self.method.sections._coverage(len(steps.iterate.point.vector))
        return steps.monitor.has_stalled(steps.iterate.memory.num_steps, coverage)

    def must_end(self, steps: _Steps) -> Array:
        return (self.taken(steps) >= self.settings.max_steps) | ~steps.finite | self.has_stalled(steps)

    def schedule(self, steps: _Steps) -> tuple[Array, Array]:
        """Whether a refresh is due, and whether a certificate is."""
        step, is_stochastic = steps.iterate.memory.num_steps, self.method.problem.objective.is_stochastic
        # Whether a stochastic run tracks its value depends on `history`, which must not change the run.
        scale = (
            value_scale(steps.monitor.marked_value, steps.iterate.initial_value)
            if is_stochastic
            else steps.iterate.scale
        )
        certify = steps.monitor.wants_certificate(step, self.settings.tolerance(scale))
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
        if history is not None and self.settings.history_length:
            history = History(
                history.value.at[index + 1].set(value),
                history.section_gap.at[index].set(jnp.where(finite, move.section_gap, 0)),
                history.step_size.at[index].set(jnp.where(finite, move.size, 0)),
            )
        if self.settings.progress:
            progress.show_step(index + 1, self.settings.max_steps, value)
        return _Steps(iterate, monitor, history, finite)

    def certify_then_step(self, run: _Run) -> _Run:
        problem, (point, evaluation) = self.method.problem, run.fresh
        tolerance = self.settings.tolerance(value_scale(evaluation.value, run.steps.iterate.initial_value))
        final = self.must_end(run.steps)

        def certificate(unknown: Array) -> Array:
            gap = problem.geometry.certificate(
                point, problem.gradient(evaluation.partials), Request(tolerance, final)
            )
            # A gradient that is not exactly zero is itself known only to rounding.
            floor = 4 * eps(gap) * value_scale(evaluation.value, run.steps.iterate.initial_value)
            return jnp.where(jnp.isnan(gap + floor), unknown, gap + jnp.where(gap > 0, floor, 0))

        gap = when(run.certify | final, certificate, jnp.full_like(run.gap, jnp.inf))
        done = final | (gap <= tolerance)
        steps = jax.lax.while_loop(
            lambda steps: ~(done | self.must_end(steps) | self.schedule(steps)[0]), self.step, run.steps
        )

        iterate, step = steps.iterate, steps.iterate.memory.num_steps
        fresh = when(~done, lambda _: _refresh(problem, iterate.point.vector)[0], run.fresh)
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
        steps = _Steps(
            iterate._replace(point=point, evaluation=evaluation), monitor, steps.history, steps.finite & sound
        )
        return _Run(steps, fresh, certify, gap, done)
