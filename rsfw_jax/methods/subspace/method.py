"""Random-subspace Frank-Wolfe: runs of steps, each followed by a refresh and perhaps a certificate.

Refreshing recomputes the iterate's images from the data. The run adopts the refreshed point only
when its own schedule asked for it, so where a call happens to end leaves no trace in the state.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...geometry.oracle import Request
from ...linalg.lifted import Lifted
from ...linalg.vectors import eps, norm
from ...objectives.structured import Evaluation, StructuredObjective
from ...runtime.causes import Cause, first_cause, first_of, no_fault
from ...runtime.lanes import when
from ...runtime.trees import all_finite, select, tree_bytes
from ...sections.certificate import Certificate, certify
from ...sections.problem import Position, Problem, value_scale
from ..base import Checks, Footprint, Method, Record, Result
from ..kinks import with_kinks_named
from ..negative_curvature import has_second_derivatives, is_known_concave
from ..settings import Settings
from ..state import State, require_same_form
from ..status import Status, first_status
from .diagnosis import diagnose_stall
from .iteration import Iterate, Iteration, advance, first_iterate
from .monitor import Monitor
from .saddles import Escape, is_known_lowest, look_for_escape

# Refinement continues while f falls by this share of the goal between reviews (see `Monitor.next_review`).
# The share is small because each interval achieves only a part of the decrease that remains.
_PAYING_SHARE = 0.05


class Refreshed(NamedTuple):
    """A point whose images and evaluation come straight from the data, with its `Certificate` if any."""

    point: Lifted
    evaluation: Evaluation
    gap: Array
    noise: Array

    @classmethod
    def at(cls, problem: Problem, point: Lifted) -> "Refreshed":
        return cls(point, problem.objective.evaluate(point), *Certificate.none(point.vector))

    def adopted_by(self, iterate: Iterate) -> Iterate:
        return iterate._replace(point=self.point, evaluation=self.evaluation)


class SubspaceMemory(NamedTuple):
    """What a `State` keeps. Checkpoints store these field names."""

    iterate: Iterate
    monitor: Monitor


class MonitoredIterate(NamedTuple):
    iterate: Iterate
    monitor: Monitor
    failure: Array
    """The `Cause` of a step that was not finite."""
    waits: Array
    """Whether `certify` must run before the next step, as at the start and after finding a saddle."""

    @property
    def num_steps(self) -> Array:
        return self.iterate.memory.num_steps

    @property
    def value(self) -> Array:
        return self.iterate.evaluation.value


class SubspaceAnswer(NamedTuple):
    latest: Refreshed
    last_success: Refreshed
    """The last point that met the tolerance, or one with an infinite gap."""
    wants_certificate: Array
    """Whether to compute a certificate. At the start, whether x₀ may be near enough to the optimum."""
    finished: Array
    """Whether the run has nothing more to do."""
    escape: Escape


@dataclasses.dataclass(frozen=True)
class SubspaceMethod(Method):
    iteration: Iteration
    settings: Settings
    start: Array

    @property
    def problem(self) -> Problem:
        return self.iteration.problem

    @property
    def objective(self) -> StructuredObjective:  # type: ignore[override]
        return self.problem.objective

    @property
    def _share_of_space(self) -> float:
        return self.iteration.sections.share_of_space(len(self.start))

    def footprint(self, like: Array) -> Footprint:
        # `problem` is not passed to JAX as an argument: JAX would keep its structure, user's functions too.
        row_bytes, family = tree_bytes(self.problem.lifted_form(like)), self.iteration.sections
        return Footprint(family.count_rows(len(like)), row_bytes, family.is_guided)

    # The start.

    def init(
        self, x0: Array, key: Array, stored: State | None
    ) -> tuple[MonitoredIterate, SubspaceAnswer, Status]:
        problem, x, no = self.problem, x0 if stored is None else stored.x, jnp.bool(False)
        point, is_inside = problem.settle(x, is_start=stored is None)
        fresh, geometry, is_defined = Refreshed.at(problem, point), problem.geometry, ~no
        iterate, monitor = self._first_memory(fresh, key, stored)
        if geometry.constraints:
            # `settle` only rescales an ellipsoid's point, so its images can be reused to detect a NaN.
            members = geometry.members(point if geometry.is_ellipsoid else geometry.lift(x))
            is_defined = ~jnp.isnan(sum(constraint.value(seen) for constraint, seen in members))
        refusal = Checks(
            set_fault=geometry.fault,
            rule_fault=self.iteration.rule.find_fault(),
            is_mismatch=no if stored is None else stored.is_of_another_problem(self._fingerprint(fresh)),
            is_start_finite=all_finite(x),
            is_start_inside=is_inside if stored is None and self.settings.feasible_start else ~no,
            is_set_defined=is_defined,
            is_value_finite=all_finite(fresh.evaluation.value),
            is_gradient_finite=all_finite(fresh.evaluation),
        ).refusal(self.settings, self.objective)
        known_gap = self.iteration.sections.first_gap(iterate.position(problem), iterate.memory.sections)
        is_far = known_gap > 2 * self.settings.tolerance(iterate.evaluation.value, iterate.initial_value)
        answer = SubspaceAnswer(fresh, fresh, ~is_far, no, Escape.none_from(x))
        return MonitoredIterate(iterate, monitor, no_fault(), waits=~no), answer, refusal

    def _first_memory(self, fresh: Refreshed, key: Array, stored: State | None) -> SubspaceMemory:
        def first() -> SubspaceMemory:
            iterate = first_iterate(self.iteration, fresh.point, fresh.evaluation, key)
            return SubspaceMemory(iterate, Monitor.starting_at(fresh.evaluation.value, jnp.int32(0)))

        if stored is None:
            return first()
        memory = stored.memory
        if memory is None:
            anew, initial = first().iterate, stored.initial_value
            kept = anew.memory._replace(
                num_steps=stored.num_steps,
                key_data=stored.key_data,
                momentum=stored.momentum,
                rule=stored.rule_memory,
            )
            memory = SubspaceMemory(
                anew._replace(initial_value=initial, reference_value=initial, memory=kept),
                Monitor.starting_at(fresh.evaluation.value, stored.num_steps),
            )
        require_same_form(memory, jax.eval_shape(first))
        return memory

    def _fingerprint(self, fresh: Refreshed) -> Array:
        return jnp.array([fresh.evaluation.value, self.problem.geometry.fingerprint(fresh.point)])

    # Steps.

    def step(self, current: MonitoredIterate, last_step: Array) -> tuple[MonitoredIterate, Record]:
        initial_value = current.iterate.initial_value
        iterate, move, finite = advance(
            self.iteration, current.iterate, lambda value: self.settings.goal(value, initial_value)
        )
        had_direction = jnp.isfinite(move.section_gap) | (not self.problem.estimator.is_exact)
        failure = first_cause(
            (finite, Cause.NONE),
            (self.iteration.tracks_value and move.evaluation.value == -jnp.inf, Cause.MINUS_INFINITY),
            (had_direction, Cause.STEP_LEFT_DOMAIN),
            (True, Cause.DIRECTION_NOT_FINITE),
        )
        following = MonitoredIterate(
            iterate, current.monitor.after_step(iterate, move), failure, current.waits
        )
        return following, Record(move.evaluation.value, move.section_gap, move.step_size)

    def _has_stalled(self, current: MonitoredIterate) -> Array:
        idle = current.monitor.has_stalled(current.num_steps, self._share_of_space)
        return idle & self.problem.estimator.is_exact

    def _must_end(self, current: MonitoredIterate, last_step: Array) -> Array:
        return (current.num_steps >= last_step) | (current.failure != 0) | self._has_stalled(current)

    def _schedule(self, current: MonitoredIterate) -> tuple[Array, Array]:
        """Whether a refresh is due, and whether a certificate is."""
        monitor, values = current.monitor, (current.value, current.iterate.initial_value)
        wanted = jnp.where(monitor.is_refining, self.settings.goal(*values), self.settings.tolerance(*values))
        certify = monitor.wants_certificate(current.num_steps, wanted)
        period = self.problem.estimator.refresh_period(monitor.last_refresh)
        return certify | (current.num_steps >= monitor.last_refresh + period), certify

    def pauses(self, current: MonitoredIterate, last_step: Array) -> Array:
        return current.waits | self._must_end(current, last_step) | self._schedule(current)[0]

    # Certificates.

    def certify(
        self, current: MonitoredIterate, answer: SubspaceAnswer, last_step: Array
    ) -> tuple[MonitoredIterate, SubspaceAnswer, Array]:
        current, answer = self._refreshed(current, answer)
        position = answer.latest.adopted_by(current.iterate).position(self.problem)
        values = position.evaluation.value, current.iterate.initial_value
        tolerance, goal = self.settings.tolerance(*values), self.settings.goal(*values)
        final, unknown = self._must_end(current, last_step), jnp.full_like(goal, jnp.inf)
        request = Request(goal, jnp.where(final, unknown, tolerance))
        gap, noise = when(
            answer.wants_certificate | final,
            lambda _: certify(position, request, self.start),
            Certificate.none(goal),
        )
        answer = answer._replace(latest=answer.latest._replace(gap=gap, noise=noise))
        current, answer = self._reviewed(current, answer, tolerance, goal)

        at_rest = answer.finished | (final & (gap <= tolerance)) | self._has_stalled(current)
        current, escape = self._look_for_escape(current, position, at_rest, goal)
        escape = escape._replace(found=escape.found & (current.num_steps < last_step))
        done = (final | answer.finished) & ~escape.found
        last_success = answer.last_success._replace(
            gap=jnp.where(escape.found, unknown, answer.last_success.gap)
        )
        answer = answer._replace(last_success=last_success, finished=answer.finished & done, escape=escape)
        return current._replace(waits=escape.found), answer, done

    def _refreshed(
        self, current: MonitoredIterate, answer: SubspaceAnswer
    ) -> tuple[MonitoredIterate, SubspaceAnswer]:
        """Re-evaluate the iterate from the data, or the escape point of a saddle, which then replaces it."""
        problem, iterate, escape = self.problem, current.iterate, answer.escape
        is_start = current.waits & ~escape.found
        x = jnp.where(escape.found, escape.x, iterate.point.vector)
        latest = when(~is_start, lambda _: Refreshed.at(problem, problem.settle(x)[0]), answer.latest)
        sound = all_finite(latest.evaluation)
        # Mini-batch steps can pass a point where f is not finite. The last refresh is known to be good.
        latest = select(sound, latest, answer.latest)
        due, certify = self._schedule(current)
        point, evaluation, monitor = select(
            due & ~is_start,
            (latest.point, latest.evaluation, current.monitor.after_refresh(current.num_steps, certify)),
            (iterate.point, iterate.evaluation, current.monitor),
        )
        current = current._replace(
            iterate=iterate._replace(point=point, evaluation=evaluation),
            monitor=monitor,
            failure=first_of(current.failure, first_cause((~sound, Cause.STEP_LEFT_DOMAIN))),
        )
        if not self.is_convex:
            current = when(escape.found, lambda current: self._jumped(current, latest), current)
        wants_certificate = jnp.where(is_start, answer.wants_certificate, certify & ~escape.found)
        return current, answer._replace(latest=latest, wants_certificate=wants_certificate)

    def _reviewed(
        self, current: MonitoredIterate, answer: SubspaceAnswer, tolerance: Array, goal: Array
    ) -> tuple[MonitoredIterate, SubspaceAnswer]:
        """Record a success. The run has finished if it met its goal, or if refining no longer lowers f."""
        (iterate, monitor, *_), (point, evaluation, gap, _) = current, answer.latest
        x, value, step = point.vector, evaluation.value, current.num_steps
        succeeded = (gap <= tolerance) & jnp.isfinite(gap)
        # If f* = 0 the goal shrinks with f and every gain looks worthwhile, so x must also still be moving.
        due, earlier = monitor.is_review_due(step), answer.last_success.point.vector
        moved = when(due, lambda _: norm(x - earlier) > eps(x) ** 2 * norm(x - self.start), due)
        pays = (iterate.reference_value - value > _PAYING_SHARE * goal) & moved
        finished = succeeded & ((gap <= goal) | (due & ~pays))
        renewed = succeeded & ~finished & (due | ~monitor.is_refining)
        current = current._replace(
            iterate=iterate._replace(reference_value=jnp.where(renewed, value, iterate.reference_value)),
            monitor=select(renewed, monitor.refining_from(step, self._share_of_space), monitor),
        )
        last_success = select(succeeded, answer.latest, answer.last_success)
        return current, answer._replace(last_success=last_success, finished=finished)

    def _look_for_escape(
        self, current: MonitoredIterate, position: Position, wanted: Array, goal: Array
    ) -> tuple[MonitoredIterate, Escape]:
        """Look for a descent direction of negative curvature, if that is `wanted` and f may be nonconvex."""
        escape, monitor = Escape.none_from(position.point.vector), current.monitor
        if self.is_convex or not has_second_derivatives(self.objective, position.point.vector):
            return current, escape
        concave = monitor.concave | is_known_concave(self.objective, position.point)
        wanted &= ~is_known_lowest(position, goal)
        escape = when(wanted, lambda _: look_for_escape(position, goal, concave), escape)
        return current._replace(monitor=monitor._replace(concave=concave | escape.concave)), escape

    def _jumped(self, current: MonitoredIterate, landing: Refreshed) -> MonitoredIterate:
        """The iterate after the step that leaves a saddle for `landing`. The `Monitor` is reset."""
        memory, step = current.iterate.memory, current.num_steps + 1
        memory = memory._replace(
            num_steps=step, sections=self.iteration.sections.record_jump(memory.sections)
        )
        return current._replace(
            iterate=landing.adopted_by(current.iterate)._replace(memory=memory),
            monitor=Monitor.starting_at(landing.evaluation.value, step)._replace(concave=jnp.bool(True)),
        )

    # The end.

    def result(self, current: MonitoredIterate, answer: SubspaceAnswer, last_step: Array) -> Result:
        (iterate, monitor, failure, _), geometry = current, self.problem.geometry
        success = jnp.isfinite(answer.last_success.gap)
        chosen = select(success, answer.last_success, answer.latest)
        position, value = chosen.adopted_by(iterate).position(self.problem), chosen.evaluation.value
        stalled, blocked = self._has_stalled(current), monitor.last_blocked >= monitor.last_progress
        stall = diagnose_stall(self.iteration, position, chosen.gap, stalled & ~success, blocked)
        tolerance = self.settings.tolerance(value, iterate.initial_value)
        is_noisy = chosen.noise > jnp.maximum(tolerance + 2 * position.value_rounding, chosen.gap / 10)
        is_noisy &= ~(stalled & (stall._cause == int(Cause.LOOSE_SET)))
        has_moved = current.num_steps > last_step - self.settings.max_steps
        status = first_status(
            (
                success & ~answer.finished & (current.num_steps >= last_step),
                Status.SUCCESS,
                Cause.STILL_FALLING,
            ),
            (success, Status.SUCCESS, Cause.NONE),
            (failure != 0, Status.NONFINITE, failure),
            (is_noisy & has_moved, Status.PRECISION_LIMIT, Cause.NOISE),
            (jnp.isinf(chosen.gap), Status.UNCERTIFIED, geometry.oracle.failure),
            (stalled, stall, None),
            (True, Status.MAX_STEPS, Cause.NONE),
            nonconvex=monitor.concave,
        )
        scaled = position._replace(scale=value_scale(value, iterate.initial_value))
        memory = iterate.memory
        state = State(
            x=iterate.point.vector,
            value=iterate.evaluation.value,
            initial_value=iterate.initial_value,
            num_steps=memory.num_steps,
            key_data=memory.key_data,
            momentum=memory.momentum,
            rule_memory=memory.rule,
            start=self.start,
            fingerprint=self._fingerprint(answer.latest),
            memory=SubspaceMemory(iterate, monitor),
        )
        x = chosen.point.vector
        functions = [(constraint, geometry.center, x) for constraint in geometry.constraints]
        status = with_kinks_named(status, chosen.gap, functions)
        return Result(
            x, value, chosen.gap, success, status, jnp.sum(scaled.multipliers(position.gradient())), state
        )
