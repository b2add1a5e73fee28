"""The compiled loop: runs of steps, each followed by a refresh and perhaps a certificate.

Refreshing recomputes the iterate's images from the data. The run adopts the refreshed point only
when its own schedule asked for it, so where a call happens to end leaves no trace in the state.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.oracle import Request
from ..linalg.lifted import Lifted
from ..linalg.vectors import eps, norm
from ..objectives.structured import Evaluation
from ..runtime.causes import Cause, first_cause, first_of
from ..runtime.lanes import when
from ..runtime.trees import all_finite, select
from ..sections.certificate import Certificate, certify
from ..sections.problem import Position, Problem
from . import progress
from .iteration import Iterate, Method, advance
from .saddles import Escape, has_second_derivatives, is_known_concave, is_known_lowest, look_for_escape
from .solution import History
from .stopping import Monitor, Settings

# Between two reviews a run gains only a part of what is left, so a gain well below the tolerance still pays.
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


class Course(NamedTuple):
    """What changes with every step."""

    iterate: Iterate
    monitor: Monitor
    history: History | None
    failure: Array
    """The `Cause` of a step that was not finite."""


class Run(NamedTuple):
    course: Course
    latest: Refreshed
    last_success: Refreshed
    """The last point that met the tolerance, or one with an infinite gap."""
    wants_certificate: Array
    finished: Array
    """Whether the run has nothing more to do."""
    done: Array


class Loop(NamedTuple):
    method: Method
    settings: Settings
    start: Array
    first_step: Array

    @property
    def share_of_space(self) -> float:
        return self.method.sections.share_of_space(len(self.start))

    def taken(self, course: Course) -> Array:
        return course.iterate.memory.num_steps - self.first_step

    def has_steps_left(self, course: Course) -> Array:
        return self.taken(course) < self.settings.max_steps

    def has_stalled(self, course: Course) -> Array:
        idle = course.monitor.has_stalled(course.iterate.memory.num_steps, self.share_of_space)
        idle |= self.method.sections.is_exhausted(course.iterate.memory.sections)
        return idle & self.method.problem.estimator.is_exact

    def must_end(self, course: Course) -> Array:
        return ~self.has_steps_left(course) | (course.failure != 0) | self.has_stalled(course)

    def schedule(self, course: Course) -> tuple[Array, Array]:
        """Whether a refresh is due, and whether a certificate is."""
        iterate, monitor, step = course.iterate, course.monitor, course.iterate.memory.num_steps
        values = iterate.evaluation.value, iterate.initial_value
        wanted = jnp.where(monitor.is_refining, self.settings.goal(*values), self.settings.tolerance(*values))
        certify = monitor.wants_certificate(step, wanted)
        period = self.method.problem.estimator.refresh_period(monitor.last_refresh)
        return certify | (step >= monitor.last_refresh + period), certify

    def step(self, course: Course) -> Course:
        iterate, move, finite = advance(
            self.method, course.iterate, lambda value: self.settings.goal(value, course.iterate.initial_value)
        )
        index, history = self.taken(course), course.history
        if history is not None:
            entries = move.evaluation.value, move.section_gap, move.step_size
            history = _recorded(history, index, *select(finite, entries, (iterate.evaluation.value, 0, 0)))
        if self.settings.progress:
            value = iterate.evaluation.value if history is None else move.evaluation.value
            progress.show_step(index + 1, self.settings.max_steps, value)
        had_direction = jnp.isfinite(move.section_gap) | (not self.method.problem.estimator.is_exact)
        failure = first_cause(
            (finite, Cause.NONE),
            (self.method.tracks_value and move.evaluation.value == -jnp.inf, Cause.MINUS_INFINITY),
            (had_direction, Cause.STEP_LEFT_DOMAIN),
            (True, Cause.DIRECTION_NOT_FINITE),
        )
        return Course(iterate, course.monitor.after_step(iterate, move), history, failure)

    def review(self, run: Run, tolerance: Array, goal: Array) -> Run:
        """Note a success. The run has finished if it reached its goal, or if its steps have ceased to pay."""
        (iterate, monitor, *_), (point, evaluation, gap, _) = run.course, run.latest
        x, value, step = point.vector, evaluation.value, iterate.memory.num_steps
        succeeded = (gap <= tolerance) & jnp.isfinite(gap)
        # Towards f* = 0 every step pays, until x is as near its limit as its size allows.
        due, earlier = monitor.is_review_due(step), run.last_success.point.vector
        moved = when(due, lambda _: norm(x - earlier) > eps(x) ** 2 * norm(x - self.start), due)
        pays = (iterate.reference_value - value > _PAYING_SHARE * goal) & moved
        finished = succeeded & ((gap <= goal) | (due & ~pays))
        renewed = succeeded & ~finished & (due | ~monitor.is_refining)
        course = run.course._replace(
            iterate=iterate._replace(reference_value=jnp.where(renewed, value, iterate.reference_value)),
            monitor=select(renewed, monitor.refining_from(step, self.share_of_space), monitor),
        )
        last_success = select(succeeded, run.latest, run.last_success)
        return run._replace(course=course, last_success=last_success, finished=finished)

    def escape(self, course: Course, position: Position, wanted: Array, goal: Array) -> tuple[Course, Escape]:
        """Look for a way down along negative curvature, if that is `wanted` and f might have some."""
        objective, x, monitor = position.problem.objective, position.point.vector, course.monitor
        escape = Escape.none_from(x)
        if objective.is_convex or not has_second_derivatives(objective, x):
            return course, escape
        spent = self.method.sections.count_products(course.iterate.memory.sections, position.step_index)
        monitor = monitor._replace(concave=monitor.concave | is_known_concave(position))
        wanted &= ~is_known_lowest(position, goal)
        escape = when(wanted, lambda _: look_for_escape(position, goal, monitor.concave, spent), escape)
        course = course._replace(monitor=monitor._replace(concave=monitor.concave | escape.concave))
        return course, escape._replace(found=escape.found & self.has_steps_left(course))

    def jumped(self, course: Course, landing: Refreshed) -> Course:
        """The course after a step that left a saddle. The watch on its progress begins anew."""
        memory, value, history = course.iterate.memory, landing.evaluation.value, course.history
        step = memory.num_steps + 1
        memory = memory._replace(num_steps=step, sections=self.method.sections.record_jump(memory.sections))
        return Course(
            landing.adopted_by(course.iterate)._replace(memory=memory),
            Monitor.starting_at(value, step)._replace(concave=jnp.bool(True)),
            history and _recorded(history, self.taken(course), value, 0, 1),
            course.failure,
        )

    def refresh(
        self, course: Course, x: Array, old: Refreshed, wanted: Array
    ) -> tuple[Course, Refreshed, Array]:
        """The course, the point `x` evaluated afresh if `wanted`, and whether to certify it."""
        problem, iterate = self.method.problem, course.iterate
        latest = when(wanted, lambda _: Refreshed.at(problem, problem.settle(x)[0]), old)
        sound = all_finite(latest.evaluation)
        # Mini-batch steps can pass a point where f is not finite. The last refresh is known to be good.
        latest = select(sound, latest, old)
        due, certify = self.schedule(course)
        point, evaluation, monitor = select(
            due & wanted,
            (
                latest.point,
                latest.evaluation,
                course.monitor.after_refresh(iterate.memory.num_steps, certify),
            ),
            (iterate.point, iterate.evaluation, course.monitor),
        )
        failure = first_of(course.failure, first_cause((~sound, Cause.STEP_LEFT_DOMAIN)))
        iterate = iterate._replace(point=point, evaluation=evaluation)
        return Course(iterate, monitor, course.history, failure), latest, certify

    def certify_then_step(self, run: Run) -> Run:
        position = run.latest.adopted_by(run.course.iterate).position(self.method.problem)
        values = position.evaluation.value, run.course.iterate.initial_value
        tolerance, goal = self.settings.tolerance(*values), self.settings.goal(*values)
        final, unknown = self.must_end(run.course), jnp.full_like(goal, jnp.inf)
        request = Request(goal, jnp.where(final, unknown, tolerance), run.course.iterate.memory.sections)
        gap, noise = when(
            run.wants_certificate | final,
            lambda _: certify(position, request, self.start),
            Certificate.none(goal),
        )
        run = self.review(run._replace(latest=run.latest._replace(gap=gap, noise=noise)), tolerance, goal)

        at_rest = run.finished | (final & (gap <= tolerance)) | self.has_stalled(run.course)
        course, escape = self.escape(run.course, position, at_rest, goal)
        pauses = final | run.finished
        course = jax.lax.while_loop(
            lambda course: ~(pauses | self.must_end(course) | self.schedule(course)[0]), self.step, course
        )
        done = pauses & ~escape.found
        x = jnp.where(escape.found, escape.x, course.iterate.point.vector)
        course, latest, is_due = self.refresh(course, x, run.latest, ~done)
        if not position.problem.objective.is_convex:
            course = when(escape.found, lambda course: self.jumped(course, latest), course)
        last_success = run.last_success._replace(gap=jnp.where(escape.found, unknown, run.last_success.gap))
        return Run(course, latest, last_success, is_due & ~escape.found, run.finished & done, done)


def _recorded(history: History, index: Array, *entries: Any) -> History:
    if len(history.step_size) == 0:
        return history
    value, section_gap, step_size = entries
    return History(
        history.value.at[index + 1].set(value),
        history.section_gap.at[index].set(section_gap),
        history.step_size.at[index].set(step_size),
    )
