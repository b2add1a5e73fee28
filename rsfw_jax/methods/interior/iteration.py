"""One iteration of the interior-point method.

A cold start leads to Mehrotra's starting point. Interior steps follow, until the set of constraints that bind
seems known. The polish then holds those as equalities, which gives exact zeros and feasibility to rounding.
A warm start begins with the polish.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from ...linalg.vectors import LinearMap, divide, eps, finite_part, reduce_together
from ...runtime.trees import select
from ..settings import Settings
from . import polish
from .cones.product import Cones, Masks, Pairs, moved, products
from .iterate import InteriorIterate, Verdict
from .kkt import DenseKKT, KKTSolver, KKTSystem
from .line_search import Search, search_line
from .newton import Direction, NewtonSystem, Safeguards
from .point import COLD, INTERIOR, POLISHING, PrimalDual, leeway
from .problem import Point, ScaledProblem
from .progress import Residuals, Schedule
from .projected_cg import ProjectedCG
from .start import centred_pairs, starting_step

# An interior point may be the answer after this many failed polishes, or one fewer if it is very accurate.
_POLISH_ATTEMPTS = 2
# While the violation is above this, a short step raises the target for s·z towards the multiplier-weighted
# primal residual. If s·z is far below that residual, as after a start whose multipliers were too small, the
# iterates take tiny steps along the boundary. At smaller violations, raising the target would drive the
# multipliers of a set with no interior to infinity.
_EARLY_VIOLATION = 1e-3
# A set seems empty once the error has grown by the factor `_DIVERGENCE`. Each step then multiplies the
# multipliers by `_GROWTH`, and lets the violation change them by the share `_ELASTIC_CHANGE`.
_DIVERGENCE, _GROWTH, _ELASTIC_CHANGE = 30, 10, 0.2


@dataclasses.dataclass(frozen=True)
class Iteration:
    problem: ScaledProblem
    cones: Cones
    settings: Settings
    is_dense: bool
    constant_hessian: Array | None
    """The Hessian of a quadratic objective, if the solver is dense."""
    own_inverse: LinearMap | None

    def first(self, point: Point, is_feasible: Array, warm: Array | None) -> InteriorIterate:
        """The iterate at the start, where `warm` may give the multipliers."""
        cones, zero, no = self.cones, jnp.zeros_like(point.value), jnp.bool(False)
        pairs = cones.pairs(point.values, point.values if warm is None else warm)
        active = cones.map(lambda cone, pair: cone.supported(pair.z), pairs)
        no_pairs, none_active = jax.tree.map(jnp.zeros_like, (pairs, active))
        cold = PrimalDual(point, no_pairs, none_active, jnp.int32(COLD))
        return InteriorIterate(
            current=cold if warm is None else PrimalDual(point, pairs, active, jnp.int32(POLISHING)),
            saved=cold,
            verdict=Verdict(zero + jnp.inf, is_feasible, no, no, no, no),
            schedule=Schedule.first(zero, is_warm=warm is not None),
            safeguards=Safeguards(zero, zero, zero, zero, zero),
            best=point.x,
            value=point.value * self.problem.unit,
            initial_value=point.value * self.problem.unit,
            is_feasible_known=is_feasible,
            has_answer=no,
            escape=jnp.zeros_like(point.x),
            diagonal=jnp.zeros_like(point.x),
            num_steps=jnp.int32(0),
        )

    def _origin(self, iterate: InteriorIterate) -> PrimalDual:
        """The point that the next step starts from, with the pairs of that step's phase."""
        cones, current, is_polishing = self.cones, iterate.current, iterate.schedule.is_polishing
        point, pairs, active, phase = select(is_polishing | (current.phase == COLD), current, iterate.saved)
        phase, one = jnp.where(is_polishing, POLISHING, phase), jnp.ones_like(point.value)
        pairs = select(
            phase == COLD, centred_pairs(self.problem, cones, finite_part(point.values), one, one), pairs
        )
        pairs = select(is_polishing, cones.on_face(pairs, point.values, active), pairs)
        if self.problem.constraints.curved:
            growth = jnp.where((iterate.safeguards.elasticity > 0) & ~is_polishing, _GROWTH, 1)
            pairs = tuple(pair._replace(z=growth * pair.z) for pair in pairs)
        return PrimalDual(point, pairs, active, phase)

    def _elasticity(self, iterate: InteriorIterate, found: Residuals, schedule: Schedule) -> Array:
        """The dual regularisation for a set that seems to be empty, and else zero.

        The linearisations of curved rows may be consistent although the rows are not, and Newton's steps then
        oscillate. So the rows are relaxed and f's weight is lowered, as Byrd, Curtis and Nocedal do to detect
        infeasibility. The steps then lead to the point of least violation.
        """
        if not self.problem.constraints.curved:
            return iterate.safeguards.elasticity
        lowest_error, lowest_violation, idle_steps = schedule.interior
        is_due = ((found.error > _DIVERGENCE * lowest_error) & (idle_steps > 2)) | (
            iterate.safeguards.elasticity > 0
        )
        is_due &= (
            (lowest_violation > leeway(iterate.current.point))
            & ~iterate.is_feasible_known
            & ~schedule.is_polishing
        )
        largest = jnp.max(jnp.abs(self.cones.multipliers(iterate.current.pairs)[self.problem.size :]))
        return jnp.where(is_due, divide(found.violation, _ELASTIC_CHANGE * _GROWTH * largest), 0)

    def _hessian(self, origin: PrimalDual) -> Array | LinearMap:
        x, multipliers = origin.point.x, self.cones.multipliers(origin.pairs)
        if self.constant_hessian is None:
            return self.problem.hessian(x, multipliers)
        if not self.problem.constraints.curved:
            return self.constant_hessian
        identity = jnp.eye(len(x), dtype=x.dtype)
        return self.constant_hessian + jax.vmap(self.problem.row_curvature(x, multipliers))(identity)

    def _factorize(self, iterate: InteriorIterate, system: KKTSystem) -> KKTSolver:
        if self.is_dense:
            return DenseKKT.factorize(system)
        return ProjectedCG.factorize(system, iterate.diagonal, self.own_inverse)

    def _certified_level(self, iterate: InteriorIterate) -> Array:
        """The s·z where an interior point gives the best lower bound. Smaller ones are lost to rounding."""
        return self.settings.tolerance(iterate.value, iterate.initial_value) / self.problem.unit / 3

    def _direction(self, iterate: InteriorIterate, origin: PrimalDual) -> tuple[Direction, KKTSolver]:
        problem, safeguards, saved = self.problem, iterate.safeguards, iterate.saved
        weights = jnp.concatenate(self.cones.map(lambda cone, pair: cone.least_weights(pair), saved.pairs))
        weights = jnp.where(saved.phase == INTERIOR, weights, 0)
        system = NewtonSystem.at(problem, self.cones, origin, self._hessian(origin), safeguards, weights)
        goal = self.settings.goal(origin.point.value * problem.unit, iterate.initial_value) / problem.unit
        least_target = jnp.where(iterate.has_answer, self._certified_level(iterate), safeguards.least_target)
        return system.direction(
            functools.partial(self._factorize, iterate), least_target, finite_part(goal), iterate.has_answer
        )

    def _trial(self, origin: PrimalDual, direction: Direction, margin: Array, size: Array) -> Array:
        """The point at this step size. It is strictly within its bounds, or in the polish exactly on some."""
        (point, pairs, _, phase), count = origin, self.problem.size
        lower, upper = self.cones.intervals.lower[:count], self.cones.intervals.upper[:count]
        x, slacks = point.x + size * direction.dx, (pairs[0].s + size * direction.pairs[0].s)[:, :count]
        kept = jnp.where(phase == COLD, jnp.minimum(size * margin, (upper - lower) / 4), slacks / 2)
        snapped = polish.snapped(self.problem, self.cones, origin, x, size == 1)
        return jnp.clip(jnp.where(phase == POLISHING, snapped, x), lower + kept[0], upper - kept[1])

    def _indicated(self, origin: PrimalDual, pairs: Pairs, before: Array) -> Masks:
        """The active set by Tapia's indicator: of s and z, the one that falls more quickly tends to zero.

        The indicator is used only after a step that has halved the complementarity from its value `before`.
        """
        (after,) = reduce_together(sums=[products(pairs)])
        values = zip(self.cones.eigenvalues(origin.pairs), self.cones.eigenvalues(pairs), strict=True)
        indicated = tuple(new.z * old.s > new.s * old.z for old, new in values)
        return select((after < before / 2) & (origin.phase == INTERIOR), indicated, origin.active)

    def _reached(
        self, origin: PrimalDual, direction: Direction, search: Search, margin: Array, barrier: Array
    ) -> PrimalDual:
        """The point that the search found, with its slacks, multipliers and active set."""
        cones, point, phase, has_moved = self.cones, search.point, origin.phase, search.size > 0
        pairs = select(has_moved, moved(origin.pairs, search.size, direction.pairs), origin.pairs)
        is_held = origin.active[0] & (phase == POLISHING)
        pairs = polish.with_bound_multipliers(self.problem, cones, point, pairs, is_held)
        interior = select(
            phase == COLD,
            centred_pairs(self.problem, cones, point.values, search.size * margin, search.size * barrier),
            cones.map(lambda cone, *own: cone.with_true_slacks(*own), pairs, point.values),
        )
        pairs, active = select(
            phase == POLISHING,
            polish.revised(cones, origin, point, pairs),
            (interior, self._indicated(origin, pairs, direction.complementarity)),
        )
        pairs = select(has_moved, pairs, origin.pairs)
        return PrimalDual(point, pairs, active, jnp.where(has_moved & (phase == COLD), INTERIOR, phase))

    def step(self, iterate: InteriorIterate) -> tuple[InteriorIterate, Array]:
        """The next iterate, and the step size."""
        problem, origin, (_, convexity, least, damping, _) = (
            self.problem,
            self._origin(iterate),
            iterate.safeguards,
        )
        direction, solver = self._direction(iterate, origin)
        dx, margin, barrier = starting_step(self.cones, origin, direction, iterate.escape)
        direction = direction._replace(dx=dx)
        trial = functools.partial(self._trial, origin, direction, margin)
        search = search_line(problem, self.cones, origin, direction, trial)
        new = self._reached(origin, direction, search, margin, barrier)

        value = new.point.value * problem.unit
        initial = jnp.where(jnp.isfinite(iterate.initial_value), iterate.initial_value, value)
        goal = self.settings.goal(value, initial) / problem.unit
        decrement = jnp.where(search.size > 0, direction.energy, jnp.inf)
        found = Residuals.of(
            problem,
            self.cones,
            origin,
            new,
            jnp.where(direction.is_damped, jnp.inf, decrement),
            solver.hessian_terms,
            goal,
        )
        # A step that was too short for Tapia's indicator has not confirmed the active set.
        is_informative = (origin.phase == POLISHING) | (found.complementarity < direction.complementarity / 2)
        found = found._replace(is_same_face=found.is_same_face & is_informative)
        iterate = iterate._replace(current=new, initial_value=initial)
        verdict, schedule = self._reviewed(iterate, origin, found, decrement, goal, search.is_blocked)

        raised = jnp.maximum(10 * convexity, 0.1 * jnp.mean(solver.diagonal) + eps(goal))
        # A cone's smaller eigenvalue is a difference, and is lost once s·z falls to its rounding.
        floor = found.noise / 2 if self.cones.second_order else 0
        least_target = jnp.clip(0.1 * search.remainder, floor, found.complementarity)
        shortness = jnp.where(
            (found.violation > _EARLY_VIOLATION) & ~found.is_diverging, 1 - 2 * search.size, 0
        )
        least_target = jnp.maximum(least_target, shortness * found.of_primal)
        safeguards = Safeguards(
            least_target=jnp.where(origin.phase == POLISHING, iterate.safeguards.least_target, least_target),
            convexity=jnp.where(
                direction.is_indefinite, raised, jnp.maximum(convexity, search.curvature) / 4
            ),
            least_convexity=least,
            elasticity=self._elasticity(iterate, found, schedule),
            damping=jnp.where(origin.phase == POLISHING, damping / 10, 1),
        )
        is_best = ~iterate.is_feasible_known | (verdict.is_feasible & (value < iterate.value))
        return iterate._replace(
            saved=select(new.phase == POLISHING, iterate.saved, new),
            verdict=verdict,
            schedule=schedule,
            safeguards=safeguards,
            best=jnp.where(is_best, new.point.x, iterate.best),
            value=jnp.where(is_best, value, iterate.value),
            is_feasible_known=iterate.is_feasible_known | verdict.is_feasible,
            escape=jnp.where(search.size > 0, 0, iterate.escape),
            diagonal=solver.diagonal,
            num_steps=iterate.num_steps + 1,
        ), search.size

    def _reviewed(
        self,
        iterate: InteriorIterate,
        origin: PrimalDual,
        found: Residuals,
        decrement: Array,
        goal: Array,
        is_blocked: Array,
    ) -> tuple[Verdict, Schedule]:
        """The verdict on the current point, which a step from `origin` has reached."""
        (point, *_, phase), schedule = iterate.current, iterate.schedule
        is_polished, is_feasible = phase == POLISHING, found.violation == 0
        scale = jnp.maximum(
            jnp.abs(point.value), jnp.abs(iterate.initial_value / self.problem.unit - point.value)
        )
        found = found._replace(noise=found.noise + eps(goal) ** 2 * scale)
        is_accurate = found.error <= jnp.maximum(goal / 4, found.noise)
        # Bounds that conflict only through rounding leave a violation that no step removes.
        _, lowest, idle_steps = select(is_polished, schedule.polish, schedule.interior)
        is_nearest = (idle_steps >= 1) & (lowest / 2 < found.violation) & (found.violation <= leeway(point))
        is_acceptable = is_accurate & (is_feasible | (is_nearest & ~iterate.is_feasible_known))
        attempts = schedule.polishes + (
            (found.error <= jnp.maximum(goal / 100, found.noise)) & (found.error >= schedule.polish_below)
        )
        is_candidate = (phase != COLD) & jnp.where(
            iterate.has_answer & ~is_polished,
            found.error <= jnp.maximum(2 * self._certified_level(iterate), found.noise),
            is_acceptable & (is_polished | (attempts >= _POLISH_ATTEMPTS)),
        )
        schedule = schedule.after_step(
            found, origin.point.value - point.value, decrement, goal, jnp.maximum(scale, 1)
        )
        may_polish = (origin.phase == INTERIOR) & ~is_candidate & ~iterate.has_answer
        schedule = schedule.with_polish_if_due(found, is_accurate, jnp.where(scale > 0, scale, 1), may_polish)
        is_diverging = found.is_diverging & ~iterate.is_feasible_known & ~is_feasible
        verdict = Verdict(
            found.error, is_feasible, is_candidate, found.is_stationary, is_diverging, is_blocked
        )
        return verdict, schedule
