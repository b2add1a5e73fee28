"""Mehrotra's primal-dual interior-point method, with an infeasible start and a polish on the active set."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from ...blocks.constraints import Constraints
from ...blocks.functions import Smooth, has_constant_hessian
from ...geometry.margins import CONTAINS_ROUNDINGS, START_ROUNDINGS, SUM_ROUNDINGS
from ...linalg.operators import ROUNDING_OF_DATA, Dense
from ...linalg.vectors import LinearMap, eps, finite_part
from ...objectives.padded import padded
from ...objectives.quadratic import Quadratic
from ...objectives.structured import StructuredObjective
from ...runtime.causes import no_fault
from ...runtime.lanes import when
from ...runtime.trees import all_finite, select
from ..base import Checks, Footprint, Method, Record, Result
from ..kinks import with_kinks_named
from ..settings import Settings
from ..state import State, require_same_form
from ..status import Status
from .answer import ActiveSet, InteriorAnswer, final_status
from .certificates.curvature import KnownCurvature
from .certificates.duality import conflict
from .certificates.enclosure import Box, enclosing_box
from .certificates.gap import bound_gap
from .cones.product import Cones
from .iterate import InteriorIterate
from .iteration import Iteration
from .kkt import as_matrix
from .point import COLD, INTERIOR, POLISHING, PrimalDual
from .polish import with_bound_multipliers
from .problem import Point, ScaledProblem
from .saddles import is_semidefinite, look_for_escape

LARGEST_DENSE = 4096
"""At most one of the number of variables and the number of dense rows may exceed this."""

# Up to `_ALWAYS_DENSE` variables a factorisation is as quick as conjugate gradients, and is insensitive to
# conditioning. It is also used up to `_VARIABLES_PER_ROW` variables per dense row, or for a stored Hessian of
# moderate size, since those already cost nearly as much.
_ALWAYS_DENSE, _VARIABLES_PER_ROW = 128, 4
# Besides the rows of the constraints, a step holds about this many vectors.
_VECTORS = 16
# At an interior point a constraint is clearly active if s/z is below this, and clearly inactive if z/s is.
_CLEAR_RATIO = 1e-2


def require_dense_size(rows: int, size: int) -> None:
    if min(size, rows) > LARGEST_DENSE:
        raise ValueError(
            f"The set has {rows:,} dense rows on {size:,} variables, and at most one of the two may exceed "
            f"{LARGEST_DENSE:,}. Use Each for many small blocks, or a sparse solver such as PIQP or Clarabel."
        )


def is_solved_densely(objective: StructuredObjective, constraints: Constraints, cache: int | None) -> bool:
    size, rows = constraints.size, constraints.num_dense_rows
    require_dense_size(rows, size)
    if cache is not None:
        return size <= max(cache, rows)
    is_stored = isinstance(objective, Quadratic) and isinstance(objective.hessian, Dense)
    return size <= min(
        max(_ALWAYS_DENSE, _VARIABLES_PER_ROW * rows, is_stored * LARGEST_DENSE // 4), LARGEST_DENSE
    )


def _scaled_inverse(preconditioner: LinearMap, lengths: Array, vector: Array) -> Array:
    return vector.at[: len(lengths)].set(preconditioner(vector[: len(lengths)] / lengths) / lengths)


@dataclasses.dataclass(frozen=True)
class InteriorMethod(Method):
    objective: StructuredObjective
    constraints: Constraints
    """The unscaled constraints. `iteration` has the scaled ones."""
    settings: Settings
    iteration: Iteration
    start: Point
    """The start, scaled and clipped to the bounds."""
    is_admitted: Array
    """Whether x0, which may come from float32 or from another solver, can serve as a feasible start."""
    multiplier0: Array | None
    rule: Any
    """A step rule is checked, and its memory is kept, but the method chooses its own step sizes."""
    certifies: bool
    is_quadratic: bool
    size: int
    """The size of the caller's variable, without the auxiliary variables."""

    @classmethod
    def of(
        cls,
        objective: StructuredObjective,
        constraints: Constraints,
        settings: Settings,
        x0: Array,
        multiplier0: Array | None = None,
        *,
        cache: int | None = None,
        preconditioner: LinearMap | None = None,
        rule: Any = None,
        certifies: bool = True,
    ) -> "InteriorMethod":
        """Set up the method. Unless it `certifies`, a run ends on convergence and its gap is an estimate."""
        is_dense, size = is_solved_densely(objective, constraints, cache), len(x0)
        objective, x0 = padded(objective, size, constraints.size), constraints.extended(x0)
        within_bounds = jnp.clip(x0, constraints.lower[: len(x0)], constraints.upper[: len(x0)])
        point = Point.unscaled(objective, constraints, within_bounds)
        problem = ScaledProblem.of(objective, constraints, point)
        start, lengths = problem.scaled(point), problem.lengths
        allowed = (START_ROUNDINGS + ROUNDING_OF_DATA / eps(x0)) * start.rounding + ROUNDING_OF_DATA
        is_admitted = problem.constraints.is_satisfied(start.values.at[: len(x0)].set(x0 / lengths), allowed)
        is_quadratic = objective.is_quadratic or has_constant_hessian(objective.value_at, x0)
        hessian = as_matrix(problem.objective_hessian(start.x), x0) if is_dense and is_quadratic else None
        inverse = preconditioner and functools.partial(_scaled_inverse, preconditioner, lengths[:size])
        return cls(
            objective=objective,
            constraints=constraints,
            settings=settings,
            iteration=Iteration(problem, Cones.of(problem.constraints), settings, is_dense, hessian, inverse),
            start=start,
            is_admitted=is_admitted,
            multiplier0=None
            if multiplier0 is None
            else finite_part(multiplier0) / problem.factors / problem.unit,
            rule=rule,
            certifies=certifies,
            is_quadratic=is_quadratic,
            size=size,
        )

    @property
    def problem(self) -> ScaledProblem:
        return self.iteration.problem

    def footprint(self, like: Array) -> Footprint:
        size, rows = self.constraints.size, self.constraints.num_dense_rows
        if self.iteration.is_dense:
            return Footprint(size + min(rows, size), (size + rows) * like.dtype.itemsize)
        return Footprint(_VECTORS + rows, (size + self.constraints.num_rows) * like.dtype.itemsize)

    def init(
        self, x0: Array, key: Array, stored: State | None
    ) -> tuple[InteriorIterate, InteriorAnswer, Status]:
        start, problem, no = self.start, self.problem, jnp.bool(False)
        is_feasible = problem.constraints.is_satisfied(start.values, CONTAINS_ROUNDINGS * start.rounding)
        iterate = self.iteration.first(start, is_feasible & jnp.isfinite(start.value), self.multiplier0)
        is_mismatch = no
        if stored is not None:
            is_mismatch = stored.is_of_another_problem(self._fingerprint(self.objective.value_at(stored.x)))
            if stored.memory is None:
                iterate = iterate._replace(initial_value=stored.initial_value, num_steps=stored.num_steps)
            else:
                require_same_form(stored.memory, iterate)
                iterate = stored.memory
        refusal = Checks(
            set_fault=self.constraints.find_fault(x0),
            rule_fault=no_fault() if self.rule is None else self.rule.find_fault(),
            is_mismatch=is_mismatch,
            is_start_finite=all_finite(x0),
            # A start outside is refused only once the set is known not to be empty.
            is_start_inside=~no,
            is_set_defined=~no,
            is_value_finite=jnp.isfinite(start.value) | ~(self.is_admitted & self.settings.feasible_start),
            is_gradient_finite=~no,
        ).refusal(self.settings, self.objective)
        return iterate, InteriorAnswer.first(iterate), refusal

    def _fingerprint(self, value: Array) -> Array:
        return jnp.stack([value, self.constraints.signature(self.start.rounding / self.problem.factors)])

    def step(self, iterate: InteriorIterate, last_step: Array) -> tuple[InteriorIterate, Record]:
        iterate, size = self.iteration.step(iterate)
        return iterate, Record(iterate.value, finite_part(iterate.verdict.error) * self.problem.unit, size)

    def _must_end(self, iterate: InteriorIterate, last_step: Array) -> Array:
        """Whether to stop. With `feasible_start`, a run may pass `last_step` to find a feasible point."""
        is_over = iterate.num_steps >= last_step
        if self.settings.feasible_start:
            is_over = iterate.is_feasible_known & (is_over | ~self.is_admitted)
        return is_over | iterate.is_exhausted

    def pauses(self, iterate: InteriorIterate, last_step: Array) -> Array:
        return (
            iterate.verdict.is_candidate | iterate.verdict.is_diverging | self._must_end(iterate, last_step)
        )

    # Certificates.

    def _known_curvature(self, x: Array) -> KnownCurvature:
        objective, problem, iteration = self.objective, self.problem, self.iteration
        if self.is_quadratic:
            hessian = iteration.constant_hessian
            return KnownCurvature(
                problem.objective_hessian(x) if hessian is None else hessian, False, iteration.is_dense
            )
        least = objective.curvature_floor() if self.is_convex else None
        floor = None if least is None else problem.scaled_operator(lambda vector: least * vector)
        return KnownCurvature(floor, self.is_convex, iteration.is_dense)

    def _binding(self, current: PrimalDual) -> tuple[Array, tuple[Array, ...]]:
        """The multipliers, with zeros for the inactive constraints, and the active set."""
        problem, cones, (point, pairs, active, phase) = self.problem, self.iteration.cones, current
        # Before any step, a bound is active if x is on it and the negative gradient points out through it.
        pressing = jnp.pad(point.gradient, (0, active[0].shape[1] - problem.size))
        is_pressed = (cones.slacks(point.values)[0] <= 0) & (jnp.stack([pressing, -pressing]) > 0)
        active = jnp.where(phase == COLD, is_pressed & cones.intervals.is_inequality, active[0]), *active[1:]
        pairs = cones.on_face(pairs, point.values, active)
        pairs = with_bound_multipliers(problem, cones, point, pairs, active[0])
        return cones.projected(cones.multipliers(pairs)), active

    def _renewed(self, iterate: InteriorIterate, old: InteriorAnswer, box: Box) -> InteriorAnswer:
        """The best point so far, with the best of the bounds that the current point and earlier ones give."""
        problem, cones, current, unit = self.problem, self.iteration.cones, iterate.current, self.problem.unit
        here, (multipliers, active) = current.point.value * unit, self._binding(current)
        tolerance = self.settings.tolerance(here, iterate.initial_value)
        bound, noise = iterate.verdict.error, jnp.zeros_like(old.noise)
        if self.certifies:
            own = jnp.where(current.phase == COLD, multipliers, cones.multipliers(current.pairs))
            wanted = jnp.maximum(self.settings.goal(here, iterate.initial_value), tolerance / 100) / unit
            known = self._known_curvature(current.point.x)
            bound, noise = bound_gap(problem, cones, box, current.point, own, known, self.start.x, wanted)
        is_here = iterate.verdict.is_candidate & (iterate.verdict.is_feasible | ~iterate.is_feasible_known)
        converged = is_here & iterate.verdict.is_stationary & (noise[1] * unit <= tolerance)
        x, value = select(is_here, (current.point.x, here), (iterate.best, iterate.value))
        doubts = [
            jnp.any(jnp.where(is_active, s > _CLEAR_RATIO * z, z > _CLEAR_RATIO * s) & (s > 0))
            for (s, z), is_active in zip(cones.eigenvalues(current.pairs), active, strict=True)
        ]
        is_clear = (current.phase != INTERIOR) | ~jnp.any(jnp.stack(doubts))
        new = old._replace(
            x=x, value=value, converged=converged, multipliers=multipliers, active=active, is_clear=is_clear
        )
        # A converged answer is replaced only by a later polished point, or by a clearly lower one.
        is_better = (value < old.value - tolerance) | (
            converged & (current.phase == POLISHING) & (value <= old.value + tolerance)
        )
        new = select(old.converged & ~is_better, old, new)
        rounding = SUM_ROUNDINGS * eps(value) * jnp.maximum(jnp.abs(new.value), jnp.abs(here))
        gap = jnp.maximum(bound * unit + (new.value - here), 0) + rounding
        gap = jnp.fmin(gap, old.gap + jnp.maximum(new.value - old.value, 0))
        gap = jnp.where(iterate.is_feasible_known & ~jnp.isnan(gap), gap, jnp.inf)
        idle = jnp.where(gap < old.gap / 2, 0, old.idle_certificates + 1)
        success = (gap <= self.settings.tolerance(new.value, iterate.initial_value)) & jnp.isfinite(gap)
        success = success if self.certifies else new.converged
        return new._replace(gap=gap, noise=noise * unit, success=success, idle_certificates=idle)

    def certify(
        self, iterate: InteriorIterate, old: InteriorAnswer, last_step: Array
    ) -> tuple[InteriorIterate, InteriorAnswer, Array]:
        problem, cones, current = self.problem, self.iteration.cones, iterate.current
        box, is_final, is_candidate = (
            enclosing_box(problem),
            self._must_end(iterate, last_step),
            iterate.verdict.is_candidate,
        )
        answer = when(is_candidate | is_final, lambda old: self._renewed(iterate, old, box), old)
        none = jnp.zeros_like(answer.multipliers)
        weights = when(~iterate.is_feasible_known, lambda _: conflict(problem, cones, current, box), none)
        is_empty = jnp.any(weights != 0)
        answer = answer._replace(
            multipliers=jnp.where(is_empty, weights, answer.multipliers), is_empty=is_empty
        )
        is_in_vain = answer.converged & (answer.has_stalled | ~iterate.is_feasible_known)
        done = is_final | is_empty | (is_candidate & answer.success) | is_in_vain

        # A run that merely ran out of steps keeps the state that a longer run would have, to be continued.
        has_paid = (answer.idle_certificates == 0) | (answer.converged & ~old.converged)
        onwards = iterate.after_certificate(answer.converged, has_paid)
        iterate = select(done & ~(is_final & is_candidate & ~answer.success), iterate, onwards)
        if self.is_convex:
            return iterate, answer, done
        is_lower = answer.value < old.value - self.settings.tolerance(answer.value, iterate.initial_value)
        return self._past_saddles(iterate, answer, done, ~is_final & (~old.converged | is_lower))

    def _past_saddles(
        self, iterate: InteriorIterate, answer: InteriorAnswer, done: Array, may_restart: Array
    ) -> tuple[InteriorIterate, InteriorAnswer, Array]:
        problem, current, hessian = self.problem, iterate.current, self.iteration.constant_hessian
        is_wanted = done & ~answer.is_empty & (hessian is None or ~is_semidefinite(hessian))
        least = self.settings.goal(answer.value, iterate.initial_value) / problem.unit
        is_nonconvex, escape, curvature = when(
            is_wanted,
            lambda _: look_for_escape(problem, self.iteration.cones, current, least),
            (jnp.bool(False), jnp.zeros_like(iterate.escape), jnp.zeros_like(least)),
        )
        restarts = may_restart & (curvature < 0)
        anew = iterate.restarted(escape, curvature)
        answer = answer._replace(is_nonconvex=answer.is_nonconvex | is_nonconvex)
        return select(restarts, anew, iterate), answer, done & ~restarts

    # The end.

    def result(self, iterate: InteriorIterate, answer: InteriorAnswer, last_step: Array) -> Result:
        problem, is_refused = self.problem, self.settings.feasible_start & ~self.is_admitted
        status = final_status(
            self.constraints, self.iteration, iterate, answer, self.start, is_refused, last_step
        )
        x, start = answer.x * problem.lengths, self.start.x * problem.lengths
        if self.certifies:
            functions = [
                (block.function.constraint, block.view.take(start), block.view.take(x))
                for block, _ in self.constraints.curved_blocks
                if isinstance(block.function, Smooth) and not block.view.batch
            ]
            status = with_kinks_named(status, answer.gap, functions, ~iterate.verdict.is_feasible)
        # Steps are not counted if they only showed that the start is infeasible and the set is not empty.
        num_steps = jnp.where(is_refused, 0, jnp.minimum(iterate.num_steps, last_step))
        state = State(
            x=x[: self.size],
            value=answer.value,
            initial_value=iterate.initial_value,
            num_steps=num_steps,
            key_data=jnp.zeros(2, jnp.uint32),
            momentum=None,
            rule_memory=() if self.rule is None else self.rule.init_memory(x.dtype),
            start=start[: self.size],
            fingerprint=self._fingerprint(answer.value),
            memory=iterate._replace(num_steps=num_steps),
        )
        multipliers = finite_part(problem.unscaled_multipliers(answer.multipliers))
        active_set = ActiveSet(
            multipliers, answer.active, problem.factors, problem.unit, answer.is_clear, x[self.size :]
        )
        converged = answer.converged | (status == Status.SUCCESS)
        return Result(state.x, answer.value, answer.gap, converged, status, active_set, state)
