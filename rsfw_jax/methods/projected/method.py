"""The projected method: gradient projection with Newton steps on the face, stopped by the Frank-Wolfe gap.

A step is one `Descent` over a section of the set. Each step estimates the gap. Once an estimate is small
enough, the certificate bounds it, with an allowance for the measured noise of f and its gradient.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...geometry.margins import SUM_ROUNDINGS
from ...linalg.products import dots
from ...linalg.rows import Rows
from ...linalg.vectors import divide, eps, finite_part, lenient_accuracy
from ...objectives.structured import StructuredObjective
from ...runtime.causes import Cause
from ...runtime.jaxprs import has_forward_derivative
from ...runtime.trees import all_finite, select, tree_bytes
from ...sections.problem import value_scale
from ...sets.simple.base import SimpleSet, UsersSet
from ..base import Checks, Footprint, Method, Record, Result
from ..negative_curvature import has_second_derivatives
from ..settings import Settings
from ..state import State, require_same_form
from ..status import Status, first_status, precision_limit
from .certificate import Bound, bound_gap
from .convex_hull import ConvexHull
from .coordinates import CoordinateSections
from .descent import Demand, Point
from .low_rank import LowRankSections
from .sections import Draw, Position, WholeSet

# A step aims at `_AIM` times the wanted gap, and at a residual of at most `_LEAST_REDUCTION` times its first.
_AIM, _LEAST_REDUCTION = 0.2, 0.3
# After a success, the run continues while its steps lower f by this share of the goal ("paying" steps).
_PAYING_SHARE = 0.05
_CLEAR_REDUCTION = 0.9
# A run has stalled after `_IDLE_STEPS` steps without progress, plus one per `_STEPS_PER_IDLE_STEP` before.
_IDLE_STEPS, _STEPS_PER_IDLE_STEP = 6, 4


class Candidate(NamedTuple):
    point: Point
    gap: Array
    """An estimate of the Frank-Wolfe gap."""
    residual: Array
    reach: Array
    """‖x‖ + ‖x − x0‖. No feasible point within this distance lowers f by more than reach·residual."""

    @property
    def error(self) -> Array:
        """What the run drives to zero: the gap, or reach·residual if the gap is infinite (unbounded set)."""
        local_gap = jnp.where(jnp.isfinite(self.residual), self.residual * self.reach, jnp.inf)
        return jnp.where(jnp.isfinite(self.gap), self.gap, local_gap)


class ProjectedIterate(NamedTuple):
    position: Position
    best: Candidate
    """What a run that ends here returns. Near the limit of precision the gap does not fall steadily."""
    num_steps: Array
    key_data: Array
    initial_value: Array
    last_progress: Array
    """The last step that lowered f beyond its rounding, or clearly lowered the error."""
    error_at_progress: Array
    last_paying: Array
    """The last step at which f had fallen by `_PAYING_SHARE` of the goal since the previous such step."""
    value_at_paying: Array
    ceiling: Array
    """The error must fall below this before a certificate that failed is tried again."""
    was_examined: Array
    """Whether the last step looked for negative curvature, and lowered f by at most the tolerance."""

    @property
    def value(self) -> Array:
        return self.best.point.value

    @property
    def values(self) -> tuple[Array, Array]:
        """f(x) and f(x₀), to which tolerances are relative."""
        return self.value, self.initial_value


def _has_jacobian(simple: SimpleSet, x: Array) -> bool:
    """Whether the projection has a JVP. A user's may be a callback, or support reverse mode only."""
    nodes = jax.tree.leaves(simple, is_leaf=lambda node: isinstance(node, UsersSet))
    is_users = simple.can_project and any(isinstance(node, UsersSet) for node in nodes)
    return not is_users or has_forward_derivative(simple.project, x)


def choose_sections(objective: StructuredObjective, simple: SimpleSet, like: Array) -> WholeSet:
    is_twice_differentiable = objective.is_convex or has_second_derivatives(objective, like)
    whole = WholeSet(objective, simple, is_twice_differentiable and _has_jacobian(simple, like))
    if not simple.can_project:
        return ConvexHull.fitted_to(whole, like)
    size = len(like)
    return CoordinateSections.fitted_to(whole, size) or LowRankSections.fitted_to(whole, size) or whole


@dataclasses.dataclass(frozen=True)
class ProjectedMethod(Method):
    sections: WholeSet
    settings: Settings
    start: Array

    @classmethod
    def of(
        cls, objective: StructuredObjective, simple: SimpleSet, settings: Settings, start: Array
    ) -> "ProjectedMethod":
        return cls(choose_sections(objective, simple, start), settings, start)

    @property
    def objective(self) -> StructuredObjective:  # type: ignore[override]
        return self.sections.objective

    @property
    def _seeks_saddles(self) -> bool:
        return self.sections.has_hessian and not self.is_convex

    def footprint(self, like: Array) -> Footprint:
        x, image = jax.eval_shape(lambda x: (x, self.objective.image(Rows(x))), like)
        return self.sections.footprint(tree_bytes(x), tree_bytes(image))

    # The start.

    def init(self, x0: Array, key: Array, stored: State | None) -> tuple[ProjectedIterate, Bound, Status]:
        x, num_steps, key_data, no = x0, jnp.int32(0), jax.random.key_data(key), jnp.bool(False)
        if stored is not None:
            x, num_steps, key_data = stored.x, stored.num_steps, stored.key_data
        position, is_inside = self.sections.start(x, Draw.of(key_data, num_steps))
        point, infinity = position.point, jnp.full_like(position.point.value, jnp.inf)
        is_at_x = stored is None and not self.sections.starts_at_vertex
        value_at_x = point.value if is_at_x else self.objective.value_at(x)
        iterate = ProjectedIterate(
            position=position,
            best=Candidate(point, self.sections.estimate_gap(position), infinity, infinity),
            num_steps=num_steps,
            key_data=key_data,
            initial_value=jnp.fmin(point.value, value_at_x) if stored is None else stored.initial_value,
            last_progress=num_steps,
            error_at_progress=infinity,
            last_paying=num_steps,
            value_at_paying=point.value,
            ceiling=infinity,
            was_examined=no,
        )
        if stored is not None and stored.memory is not None:
            require_same_form(stored.memory, iterate)
            iterate, point = stored.memory, stored.memory.best.point
        refusal = Checks(
            set_fault=self.sections.simple.find_fault(),
            rule_fault=Cause.NONE,
            is_mismatch=no
            if stored is None
            else stored.is_of_another_problem(self._fingerprint(value_at_x, x)),
            is_start_finite=all_finite(x),
            is_start_inside=is_inside if stored is None and self.settings.feasible_start else ~no,
            is_set_defined=~no,
            is_value_finite=all_finite(point.value),
            is_gradient_finite=all_finite(point.gradient),
        ).refusal(self.settings, self.objective)
        if self.sections.starts_at_vertex:
            blames_vertex = (refusal == Status.NONFINITE) & jnp.isfinite(value_at_x)
            refusal = first_status((blames_vertex, refusal, Cause.VALUE_AT_VERTEX), (True, refusal, None))
        elif isinstance(self.sections.simple, UsersSet):
            is_broken = all_finite(x) & ~all_finite(point.x)
            refusal = first_status((is_broken, Status.INVALID_SET, Cause.PROJECTION), (True, refusal, None))
        return iterate, Bound(infinity, jnp.zeros_like(infinity), infinity), refusal

    def _fingerprint(self, value: Array, x: Array) -> Array:
        return jnp.array([value, self.sections.simple.signature()], value.dtype)

    # Steps.

    def _is_paying(self, current: ProjectedIterate) -> Array:
        return current.num_steps == current.last_paying

    def _is_near_the_end(self, current: ProjectedIterate) -> Array:
        """Whether the error meets the goal, or meets the tolerance while f has ceased to fall usefully."""
        goal, tolerance = self.settings.goal(*current.values), self.settings.tolerance(*current.values)
        error = current.best.error
        return (error <= jnp.where(self._is_paying(current), goal, tolerance)) & (error < current.ceiling)

    def _is_certificate_due(self, current: ProjectedIterate) -> Array:
        return self._is_near_the_end(current) & (current.was_examined | (not self._seeks_saddles))

    def _has_stalled(self, current: ProjectedIterate) -> Array:
        idle = current.num_steps - current.last_progress
        return idle >= _IDLE_STEPS + current.last_progress // _STEPS_PER_IDLE_STEP

    def _must_end(self, current: ProjectedIterate, last_step: Array) -> Array:
        return (current.num_steps >= last_step) | self._has_stalled(current)

    def pauses(self, current: ProjectedIterate, last_step: Array) -> Array:
        return self._is_certificate_due(current) | self._must_end(current, last_step)

    def _draw(self, current: ProjectedIterate) -> Draw:
        return Draw.of(current.key_data, current.num_steps)

    def step(self, current: ProjectedIterate, last_step: Array) -> tuple[ProjectedIterate, Record]:
        wanted = jnp.minimum(self.settings.goal(*current.values), current.ceiling)
        demand = Demand(
            reduction=jnp.minimum(_AIM * finite_part(wanted / current.best.error), _LEAST_REDUCTION),
            scale=value_scale(*current.values),
            seeks_saddle=self._seeks_saddles and self._is_near_the_end(current),
            is_stuck=current.num_steps - current.last_progress == _IDLE_STEPS // 2,
        )
        position = self.sections.step(current.position, demand, self._draw(current))
        following = self._after_step(current, position, demand.seeks_saddle)
        step_length = divide(1.0, position.progress.lipschitz)
        return following, Record(following.value, finite_part(following.best.error), step_length)

    def _after_step(
        self, current: ProjectedIterate, position: Position, seeks_saddle: Array | bool
    ) -> ProjectedIterate:
        best, (point, progress, _), num_steps = current.best, position, current.num_steps + 1
        goal, tolerance = self.settings.goal(*current.values), self.settings.tolerance(*current.values)
        x, from_start, moved = point.x, point.x - self.start, point.x - best.point.x
        length, distance, step_length = map(jnp.sqrt, dots((x, x), (from_start, from_start), (moved, moved)))
        new = Candidate(point, self.sections.estimate_gap(position), progress.residual, length + distance)
        gain = best.point.value - point.value
        is_lower = gain > progress.rounding
        # A lower point replaces one that meets the tolerance only if it does too, or is lower by more.
        loses_success = (best.error <= tolerance) & (new.error > tolerance) & (gain <= tolerance)
        is_better = (new.error <= best.error) | (is_lower & ~loses_success)
        # If f* = 0 the goal shrinks with f and every gain looks worthwhile, so x must also still be moving.
        has_moved = step_length > eps(x) ** 2 * new.reach
        is_nearer = new.error < _CLEAR_REDUCTION * current.error_at_progress
        has_progressed = is_better & has_moved & (is_lower | is_nearer)
        pays = has_progressed & (current.value_at_paying - point.value > _PAYING_SHARE * goal)
        return current._replace(
            position=position,
            best=select(is_better, new, best),
            num_steps=num_steps,
            last_progress=jnp.where(has_progressed, num_steps, current.last_progress),
            error_at_progress=jnp.where(has_progressed, new.error, current.error_at_progress),
            last_paying=jnp.where(pays, num_steps, current.last_paying),
            value_at_paying=jnp.where(pays, point.value, current.value_at_paying),
            was_examined=seeks_saddle & (gain <= tolerance),
        )

    # Certificates.

    def certify(
        self, current: ProjectedIterate, answer: Bound, last_step: Array
    ) -> tuple[ProjectedIterate, Bound, Array]:
        best, simple, tolerance = current.best, self.sections.simple, self.settings.tolerance(*current.values)
        is_start_inside = self.settings.feasible_start and simple.can_project
        inside = self.start if is_start_inside else self.sections.point_inside(self.start, best.point.x)
        scale = value_scale(*current.values)
        answer = bound_gap(self.objective, simple, best.point, best.residual, best.reach, scale, inside)
        is_due = self._is_certificate_due(current)
        is_settled = is_due & (jnp.where(jnp.isfinite(answer.gap), answer.gap, answer.local_gap) <= tolerance)
        # A call that merely ran out of steps leaves no trace, so that its continuation equals one long run.
        revised = best._replace(gap=jnp.fmax(best.gap, finite_part(answer.gap - answer.noise)))
        gap, error, ceiling = select(
            is_due & ~is_settled,
            (revised.gap, revised.error, _LEAST_REDUCTION * jnp.minimum(revised.error, current.ceiling)),
            (best.gap, current.error_at_progress, current.ceiling),
        )
        current = current._replace(best=best._replace(gap=gap), error_at_progress=error, ceiling=ceiling)
        return current, answer, is_settled | self._must_end(current, last_step)

    # The end.

    def result(self, current: ProjectedIterate, answer: Bound, last_step: Array) -> Result:
        point, (gap, noise, local_gap), progress = current.best.point, answer, current.position.progress
        tolerance, stalled = self.settings.tolerance(*current.values), self._has_stalled(current)
        success = (gap <= tolerance) & jnp.isfinite(gap)
        converged = success | ((local_gap <= tolerance) & jnp.isfinite(local_gap))
        is_falling = self._is_paying(current) & (gap > self.settings.goal(*current.values))
        is_noisy = noise > jnp.maximum(tolerance + 2 * progress.rounding, gap / 10)
        # Values of f resolve a gap only to about √ε times its terms. Ill-conditioning loses a little more.
        terms = jnp.maximum(value_scale(*current.values), progress.rounding / (SUM_ROUNDINGS * eps(gap)))
        is_rounding = current.best.error <= lenient_accuracy(gap) * terms
        status = first_status(
            (success & is_falling & (current.num_steps >= last_step), Status.SUCCESS, Cause.STILL_FALLING),
            (success, Status.SUCCESS, Cause.NONE),
            (converged & jnp.isinf(gap), Status.UNCERTIFIED, self.sections.simple.failure),
            (~stalled, Status.MAX_STEPS, Cause.NONE),
            (converged, Status.PRECISION_LIMIT, self.sections.simple.too_wide),
            (progress.is_blocked, Status.NONFINITE, Cause.EDGE_OF_DOMAIN),
            (is_noisy, Status.PRECISION_LIMIT, Cause.NOISE),
            (jnp.isinf(gap), Status.UNCERTIFIED, self.sections.simple.failure),
            (is_rounding, Status.PRECISION_LIMIT, precision_limit(gap)),
            (True, Status.STALLED, Cause.NOT_SMOOTH),
            nonconvex=progress.is_concave & (not self.is_convex),
        )
        state = State(
            x=point.x,
            value=point.value,
            initial_value=current.initial_value,
            num_steps=current.num_steps,
            key_data=current.key_data,
            momentum=None,
            rule_memory=(),
            start=self.start,
            fingerprint=self._fingerprint(point.value, point.x),
            memory=current,
        )
        multiplier = self.sections.simple.multiplier(point.x, point.gradient)
        return Result(point.x, point.value, gap, converged, status, multiplier, state)
