"""The projected Newton method of Levitin and Polyak, over a ball or a diagonal ellipsoid.

Each step minimises f's second-order model over the set, which is a trust-region subproblem, and searches
towards that point. The stopping rule, the certificate and the statuses are the projected method's.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from ....geometry.geometry import Geometry
from ....geometry.optimality import binding_multipliers, lagrangian_gradient
from ....geometry.oracle import Gradient
from ....geometry.oracle import Request as OracleRequest
from ....linalg.lifted import Lifted
from ....linalg.rows import Rows
from ....linalg.vectors import finite_part
from ....runtime.causes import Cause
from ....sections.problem import Problem, value_scale
from ....sections.unit_ball import semi_axes
from ....sections.whole_ball import WholeBall
from ....sets.simple.base import SimpleSet
from ...base import Record, Result
from ...settings import Settings
from ...state import State
from ...status import Status, first_status
from ...subspace.monitor import steps_to_review
from ..certificate import Bound
from ..method import ProjectedIterate, ProjectedMethod
from .search import pulled_inside
from .sketching import SketchPlan
from .step import NewtonSteps, Request


def _with_multipliers(geometry: Geometry, x: Array, g: Array) -> tuple[Lifted, Gradient]:
    point, outward = geometry.lift(x), geometry.from_center(x)
    lifted = Lifted(outward, (), geometry.image(Rows(outward)))
    return point, lagrangian_gradient(geometry, point, lifted, g, None, g @ outward)


class _ScaledBall(SimpleSet):
    """A ball's or diagonal ellipsoid's `Geometry`, as the `SimpleSet` that the projected method takes."""

    geometry: Geometry
    too_wide = Cause.LOOSE_SET

    @property
    def failure(self) -> Cause:  # type: ignore[override]
        return self.geometry.oracle.failure

    @property
    def can_project(self) -> bool:
        return False

    def project(self, v: Array) -> Array:
        """The projection in the ellipsoid's own norm."""
        return pulled_inside(self.geometry, v)

    def lmo(self, g: Array) -> Array:
        x = jnp.zeros_like(g)
        return self.geometry.oracle.vertex(self.geometry.lift(x), Gradient(g), x)

    def gap(self, x: Array, g: Array) -> Array:
        zero = jnp.zeros((), x.dtype)
        return self.geometry.oracle.certificate(
            *_with_multipliers(self.geometry, x, g), OracleRequest(zero, zero + jnp.inf)
        )

    def find_fault(self) -> Array:
        return jnp.asarray(self.geometry.fault, jnp.int32)


@dataclasses.dataclass(frozen=True)
class ProjectedNewton(ProjectedMethod):
    sections: NewtonSteps
    lowest_curvature: Array | None
    """A lower bound on f's curvature in the variables of the unit ball, capped at zero. None if unknown."""

    @classmethod
    def over(cls, problem: Problem, family: WholeBall, settings: Settings, start: Array) -> "ProjectedNewton":
        (objective, geometry, _), work = problem, problem.product_work(start)
        is_preconditioned = family.preconditioner is not None or family.has_rough_hessian
        is_least_squares = family.has_rough_hessian and objective.is_quadratic
        steps = NewtonSteps(
            objective,
            _ScaledBall(geometry),
            has_hessian=True,
            geometry=geometry,
            random=family.random,
            preconditioner=family.preconditioner,
            plan=None if is_preconditioned else SketchPlan.of(problem, start, work),
            has_rough_hessian=family.has_rough_hessian,
            normal_matrix=objective.rough_hessian(problem.lift(Rows(start))) if is_least_squares else None,
            work=work,
        )
        floor = objective.curvature_floor()
        lowest = None if floor is None else jnp.minimum(floor, 0) * jnp.max(semi_axes(geometry)) ** 2
        return cls(steps, settings, start, lowest)

    def init(self, x0: Array, key: Array, stored: State | None) -> tuple[ProjectedIterate, Bound, Status]:
        iterate, answer, refusal = super().init(x0, key, stored)
        # The last call may have found a saddle that it had no step left to leave.
        return iterate._replace(was_examined=jnp.bool(False)), answer, refusal

    def _fingerprint(self, value: Array, x: Array) -> Array:
        geometry = self.sections.geometry
        return jnp.array([value, geometry.fingerprint(geometry.lift(x))], value.dtype)

    def _is_paying(self, current: ProjectedIterate) -> Array:
        """Whether f fell usefully in the last few steps. In a single one, CG can stop on a plateau."""
        return current.num_steps - current.last_paying < steps_to_review(current.last_paying, 1.0)

    # The search for a saddle counts as a step only if it leaves one.

    def _must_end(self, current: ProjectedIterate, last_step: Array) -> Array:
        return super()._must_end(current, last_step) | current.position.memory.is_unbounded

    def _is_certificate_due(self, current: ProjectedIterate) -> Array:
        return self._is_near_the_end(current)

    def _is_known_lowest(self, current: ProjectedIterate) -> Array | bool:
        """Whether `lowest_curvature` shows that negative curvature cannot lower f by more than the goal."""
        if self.lowest_curvature is None:
            return False
        # Near an optimum on the boundary, the multiplier is about the gradient's length minus the gap.
        multiplier = jnp.maximum(current.position.memory.length - 2 * current.position.memory.gap, 0)
        return -2 * (self.lowest_curvature + multiplier) <= self.settings.goal(*current.values)

    def _is_examination_due(self, current: ProjectedIterate, last_step: Array) -> Array | None:
        if self.is_convex:
            return None
        would_succeed = current.best.error <= self.settings.tolerance(*current.values)
        is_due = would_succeed & super().pauses(current, last_step) & ~current.was_examined
        return is_due & jnp.logical_not(self._is_known_lowest(current))

    def pauses(self, current: ProjectedIterate, last_step: Array) -> Array:
        is_due = self._is_examination_due(current, last_step)
        return super().pauses(current, last_step) & (is_due is None or ~is_due)

    def step(self, current: ProjectedIterate, last_step: Array) -> tuple[ProjectedIterate, Record]:
        def wanted_gap(value: Array) -> Array:
            return jnp.minimum(self.settings.goal(value, current.initial_value), current.ceiling)

        seeks = self._is_examination_due(current, last_step)
        may_move, is_running = current.num_steps < last_step, ~self.pauses(current, last_step)
        request = Request(wanted_gap, value_scale(*current.values), seeks, may_move, is_running)
        before = current.position
        after = self.sections.advance(before, request, self._draw(current))
        following = self._after_step(current, after, seeks_saddle=False)
        if seeks is not None:
            # If f's own Hessian has shown negative curvature, the Lagrangian's is searched next.
            is_news = after.progress.is_concave & ~self.sections.is_known_concave(before)
            has_stayed = seeks & (after.memory.step_size == 0)
            following = following._replace(
                num_steps=following.num_steps - has_stayed, was_examined=has_stayed & ~is_news
            )
        return following, Record(following.value, finite_part(before.memory.gap), after.memory.step_size)

    def result(self, current: ProjectedIterate, answer: Bound, last_step: Array) -> Result:
        result, point, geometry = (
            super().result(current, answer, last_step),
            current.best.point,
            self.sections.geometry,
        )
        lifted, gradient = _with_multipliers(geometry, point.x, point.gradient)
        (multiplier,) = binding_multipliers(geometry, lifted, gradient, value_scale(*current.values))
        status = first_status(
            (current.position.memory.is_unbounded, Status.NONFINITE, Cause.MINUS_INFINITY),
            (True, result.status, None),
            nonconvex=result.status._nonconvex,
        )
        return result._replace(converged=status == Status.SUCCESS, status=status, multiplier=multiplier)
