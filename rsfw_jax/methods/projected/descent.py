"""Gradient projection with subspace minimisation (Nocedal and Wright, sections 16.7 and 18.6).

Rounds of two phases alternate. Accelerated projected gradient steps, with O'Donoghue and Candès's restart,
find the face. A truncated Newton step on that face, with a projected search, then deals with
ill-conditioning. One loop serves both phases, and evaluates f at feasible points only: the gradient at the
extrapolated point is itself extrapolated, which is exact for a quadratic.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...geometry.margins import SUM_ROUNDINGS
from ...linalg.lifted import Lifted
from ...linalg.products import dots
from ...linalg.rows import Rows
from ...linalg.vectors import divide, eps
from ...objectives.structured import StructuredObjective
from ...runtime.lanes import inner_loop, until, when
from ...runtime.trees import select
from ...sets.simple.base import SimpleSet
from .newton import NewtonStep, NewtonSystem

# The Lipschitz estimate stays above `_MARGIN` times a step's curvature, and otherwise falls by `_DECAY`.
_MARGIN, _DECAY = 1.2, 0.9
# A Newton step that fails, or any step that leaves f's domain, is shortened by the factor `_BACKTRACK`.
_BACKTRACK, _MOST_BACKTRACKS = 4, 6
# The gradient phase doubles in length if it lowers f more per product than the Newton step, and else halves.
_FEWEST_STEPS, _FIRST_STEPS, _MOST_STEPS = 4, 16, 128
_MOST_ROUNDS = 8


class Point(NamedTuple):
    """A feasible point, with what is known of f there."""

    x: Array
    image: Any
    value: Array
    gradient: Array

    @classmethod
    def at(cls, objective: StructuredObjective, x: Array, image: Any = None) -> "Point":
        image = objective.image(Rows(x)) if image is None else image
        value, partials = objective.evaluate(Lifted(x, image))
        return cls(x, image, value, objective.gradient(partials, x))

    @property
    def lifted(self) -> Lifted:
        return Lifted(self.x, self.image)


class Progress(NamedTuple):
    """The state that carries over from one descent to the next."""

    lipschitz: Array
    """The estimate L of the gradient's Lipschitz constant. A gradient step has step size 1/L."""
    phase_length: Array
    radius: Array
    """The trust-region radius of the Newton step."""
    residual: Array
    """The norm of ∇f plus a normal of the set, which vanishes at a minimiser. Infinite if it is not known."""
    rounding: Array
    """The change in f that rounding errors in f and in x can explain."""
    is_concave: Array
    """Whether values of f have shown that it is not convex."""
    is_blocked: Array
    """Whether a trial point of the last descent was outside f's domain."""
    products: Array
    """The number of gradients and Hessian-vector products so far."""

    @classmethod
    def first(cls, slope: Array, size: Array) -> "Progress":
        """The initial state. The first step, along a gradient of norm `slope`, has the set's `size`."""
        zero, no = jnp.zeros_like(slope), jnp.bool(False)
        lipschitz = divide(slope, size, slope)
        lipschitz = jnp.where(lipschitz > 0, lipschitz, 1)
        return cls(
            lipschitz, jnp.int32(_FIRST_STEPS), zero + jnp.inf, zero + jnp.inf, zero, no, no, jnp.int32(0)
        )

    def of_section(self) -> "Progress":
        """Marks the residual as unknown: that in a section says nothing of the directions outside it."""
        return self._replace(residual=jnp.full_like(self.residual, jnp.inf))


class Demand(NamedTuple):
    """What is asked of one descent."""

    reduction: Array
    """The factor by which the residual should fall."""
    scale: Array
    """The scale of f's values, from `value_scale`."""
    seeks_saddle: Array | bool
    """Whether the first Newton step is to look for negative curvature instead."""
    is_stuck: Array
    """Whether the last steps made no progress, for which the choice of section may be to blame."""

    def at_most(self, reduction: Array | float) -> "Demand":
        """The demand, relaxed so that the residual need not fall by more than the factor `reduction`."""
        return self._replace(reduction=jnp.maximum(self.reduction, reduction))


class _Schedule(NamedTuple):
    momentum: Array
    """The number of gradient steps since the last restart."""
    target: Array
    """The residual to stop at. It is negative until the first accepted step has measured a residual."""
    steps_left: Array
    """The number of steps left in this round's gradient phase."""
    fraction: Array
    """The share of the Newton step that is tried next, or zero once the search is over."""
    newton_gain: Array


class _Run(NamedTuple):
    point: Point
    basis: Any
    normal: Array
    """A vector of the normal cone at x, which tends to minus the gradient."""
    last_x: Array
    last_gradient: Array
    progress: Progress
    schedule: _Schedule

    @property
    def is_unfinished(self) -> Array:
        return self.progress.residual > self.schedule.target


@dataclasses.dataclass(frozen=True)
class Descent:
    objective: StructuredObjective
    simple: SimpleSet
    has_hessian: bool

    def run(
        self, point: Point, basis: Any, progress: Progress, demand: Demand
    ) -> tuple[Point, Any, Progress]:
        """Descend to a point that is no higher, up to rounding. `basis` warm-starts the set's projections."""
        zero = jnp.zeros_like(point.value)
        progress = progress._replace(
            radius=_BACKTRACK * progress.radius, residual=zero + jnp.inf, is_blocked=jnp.bool(False)
        )
        schedule = _Schedule(zero, zero - 1, jnp.int32(0), zero, zero)
        first = _Run(point, basis, jnp.zeros_like(point.x), point.x, point.gradient, progress, schedule)

        def one_round(state: tuple[_Run, Array, Array]) -> tuple[_Run, Array, Array]:
            before, count, _ = state
            after = self._round(before, count > 0, demand.seeks_saddle & (count == 1), demand)
            has_gained = before.point.value - after.point.value > after.progress.rounding
            has_gained |= after.progress.residual < before.progress.residual
            goes_on = has_gained & after.is_unfinished & (count + 1 < _MOST_ROUNDS)
            return after, count + 1, goes_on | (demand.seeks_saddle & (count == 0))

        end, *_ = until(lambda state: ~state[2], one_round, (first, jnp.int32(0), jnp.bool(True)))
        return end.point, end.basis, end.progress

    def _round(self, run: _Run, uses_newton: Array, seeks_saddle: Array, demand: Demand) -> _Run:
        """A Newton step, if it is wanted, and then gradient steps."""
        point, progress, newton = run.point, run.progress, NewtonStep.none(run.normal)
        if self.has_hessian:
            system = NewtonSystem(
                self.objective,
                self.simple,
                run.basis,
                point.lifted,
                point.gradient,
                run.normal,
                progress.lipschitz,
            )
            radius, accuracy = progress.radius, divide(run.schedule.target, progress.residual) / 2
            newton = when(uses_newton, lambda _: system.step(radius, accuracy, seeks_saddle), newton)
        steps, zero = progress.phase_length, jnp.zeros_like(point.value)
        fraction = jnp.where((newton.length > 0) & jnp.isfinite(newton.length), 1, zero)
        run = run._replace(
            schedule=run.schedule._replace(steps_left=steps, fraction=fraction, newton_gain=zero)
        )

        def goes_on(run: _Run) -> Array:
            return (run.schedule.fraction > 0) | ((run.schedule.steps_left > 0) & run.is_unfinished)

        run = inner_loop(goes_on, lambda run: self._try(run, newton, demand), run)
        progress, newton_gain = run.progress, run.schedule.newton_gain
        gradient_gain = point.value - run.point.value - newton_gain - progress.rounding
        pays = gradient_gain * (newton.products + 1) > newton_gain * steps
        adapted = jnp.clip(jnp.where(pays, 2 * steps, steps // 2), _FEWEST_STEPS, _MOST_STEPS)
        steps = jnp.where(uses_newton & (run.schedule.steps_left == 0), adapted, steps)
        return run._replace(
            progress=progress._replace(phase_length=steps, products=progress.products + newton.products)
        )

    def _try(self, run: _Run, newton: NewtonStep, demand: Demand) -> _Run:
        """Evaluate one trial point: of the search along Newton's step, or after that of a gradient step."""
        (x, _, _, gradient), lipschitz, schedule = run.point, run.progress.lipschitz, run.schedule
        weight, is_search = schedule.momentum / (schedule.momentum + 3), schedule.fraction > 0
        ahead = x + weight * (x - run.last_x)
        gradient_ahead = gradient + weight * (gradient - run.last_gradient)
        aim = ahead - gradient_ahead / lipschitz
        if self.has_hessian:
            along_face = x + run.normal / lipschitz + schedule.fraction * newton.direction
            aim = jnp.where(is_search, self.simple.without_crossings(x, along_face), aim)
        projected, basis = self.simple.project_from(aim, run.basis)
        trial, normal = Point.at(self.objective, projected), lipschitz * (aim - projected)
        outcome = _judge(run.point, trial, ahead, gradient_ahead, normal, lipschitz, demand.scale)
        progress = run.progress._replace(
            rounding=outcome.rounding,
            is_concave=run.progress.is_concave | outcome.is_concave,
            is_blocked=run.progress.is_blocked | ~outcome.is_finite,
            products=run.progress.products + 1,
        )
        progress, schedule = select(
            is_search,
            _after_search(progress, schedule, outcome, newton.length),
            _after_gradient_step(progress, schedule, outcome, demand.reduction),
        )
        kept = select(outcome.is_taken, (trial, basis, normal), (run.point, run.basis, run.normal))
        return _Run(*kept, x, gradient, progress, schedule)


class _Outcome(NamedTuple):
    """What a trial point showed."""

    is_finite: Array
    is_taken: Array
    is_concave: Array
    keeps_direction: Array
    """Whether the gradient step went on in the direction of the momentum."""
    gain: Array
    rounding: Array
    curvature: Array
    least_lipschitz: Array
    """A floor on the Lipschitz estimate. With a longer step, x would be lost in the step's rounding."""
    gradient_mapping: Array
    """The norm of the projected gradient, which stands for the residual before the step."""
    residual: Array


def _judge(
    point: Point,
    trial: Point,
    ahead: Array,
    gradient_ahead: Array,
    normal: Array,
    lipschitz: Array,
    scale: Array,
) -> _Outcome:
    """Compare `trial` with `point`. `ahead` is the extrapolated point.

    The residual is divided by `lipschitz` before it is squared, to keep its square in range.
    """
    (x, _, value, gradient), residual = point, (trial.gradient + normal) / lipschitz
    step, stride = trial.x - x, trial.x - ahead
    slope_here, slope_there, terms, bending, onwards, of_stride, of_residual, of_x = dots(
        (gradient, step),
        (trial.gradient, step),
        (jnp.abs(gradient), jnp.abs(x)),
        (trial.gradient - gradient_ahead, stride),
        (stride, step),
        (stride, stride),
        (residual, residual),
        (x, x),
    )
    change, rounding = trial.value - value, SUM_ROUNDINGS * eps(x) * (jnp.abs(value) + terms)
    is_finite = jnp.isfinite(change + slope_there + of_residual)
    # Where the noise of f may hide the change, the trapezoid rule gives it from the slopes.
    noise = rounding + eps(x) ** 0.5 * scale
    is_lower = (change <= rounding) | ((slope_here + slope_there <= rounding) & (change <= noise))
    return _Outcome(
        is_finite=is_finite,
        is_taken=is_finite & is_lower,
        is_concave=is_finite & (change < slope_here - noise),
        keeps_direction=onwards >= 0,
        gain=-change,
        rounding=rounding,
        curvature=divide(bending, of_stride),
        least_lipschitz=jnp.maximum(eps(x) * divide(terms, of_x), jnp.finfo(x.dtype).tiny / eps(x)),
        gradient_mapping=lipschitz * jnp.sqrt(of_stride),
        residual=lipschitz * jnp.sqrt(of_residual),
    )


def _after_gradient_step(
    progress: Progress, schedule: _Schedule, outcome: _Outcome, reduction: Array
) -> tuple[Progress, _Schedule]:
    """Update L and the momentum. A failed step restarts the momentum, and is shortened if it had none."""
    lipschitz, is_taken = progress.lipschitz, outcome.is_taken
    least = jnp.where(is_taken, _DECAY * lipschitz, jnp.where(schedule.momentum > 0, 1, 2) * lipschitz)
    needed = jnp.where(outcome.is_finite, _MARGIN * outcome.curvature, _BACKTRACK * lipschitz)
    largest = jnp.finfo(lipschitz.dtype).max * eps(lipschitz)
    progress = progress._replace(
        lipschitz=jnp.clip(jnp.fmax(least, needed), outcome.least_lipschitz, largest),
        residual=jnp.where(is_taken, outcome.residual, progress.residual),
    )
    is_first = is_taken & (schedule.target < 0)
    return progress, schedule._replace(
        momentum=jnp.where(is_taken & outcome.keeps_direction, schedule.momentum + 1, 0),
        target=jnp.where(is_first, reduction * outcome.gradient_mapping, schedule.target),
        steps_left=schedule.steps_left - 1,
    )


def _after_search(
    progress: Progress, schedule: _Schedule, outcome: _Outcome, length: Array
) -> tuple[Progress, _Schedule]:
    """Update the trust radius: it grows after a full step, and else shrinks to about the length tried."""
    fraction, is_taken = schedule.fraction, outcome.is_taken
    progress = progress._replace(
        radius=jnp.where(
            fraction == 1, jnp.maximum(progress.radius, _BACKTRACK * length), 2 * fraction * length
        ),
        residual=jnp.where(is_taken, jnp.inf, progress.residual),
    )
    is_over = is_taken | (fraction <= _BACKTRACK**-_MOST_BACKTRACKS)
    return progress, schedule._replace(
        momentum=jnp.zeros_like(fraction),
        fraction=jnp.where(is_over, 0, fraction / _BACKTRACK),
        newton_gain=jnp.where(is_taken, outcome.gain, 0),
    )
