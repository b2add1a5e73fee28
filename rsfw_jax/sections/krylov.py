"""Guided sections over a ball or a diagonal ellipsoid, for an objective known by its products alone.

A cached section spends far more on its own rows than on the one Krylov vector that a step gains. Here
conjugate gradients minimise the second-order model over the set, and the section is spanned by their
result, the iterate, the gradient and the random rows. It contains the set's own lowest point along the
gradient, so nothing has to be made orthogonal or factored.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.lifted import Lifted
from ..linalg.nystrom import nystrom_inverse
from ..linalg.operators import Operator
from ..linalg.probes import seed_words
from ..linalg.products import dots
from ..linalg.trust_region import Descent, Preconditioner, minimize_in_ball
from ..linalg.vectors import attainable_accuracy, divide, finite_part, plain_norm
from ..runtime.lanes import when
from .base import SectionFamily
from .preconditioning import LEAST_SHARE_OF_BOUND
from .problem import Position
from .section import Model, Move, Section, Target, WholeSection, short_step_bound
from .sketching import SketchPlan, Watch
from .unit_ball import UnitBall, gap_at

# The rows that span a section beside its random ones.
_GUIDES = 3
# The most products of one step. Rounding can delay conjugate gradients well beyond n of them.
_LARGEST_BUDGET = 1024
_SPARE_PRODUCTS, _PRODUCTS_PER_DIMENSION = 50, 20
# A model is solved to the share of its residual by which the last one was wrong, and at least to this.
_LOOSEST_FORCING = 0.1
# A run is taken up again if the gradient is the one that it foresaw, to this share of the residual.
_FORESEEN = 0.01
# The model's gap is taken to this share of the tolerance, which leaves the rest for its error.
_SHARE_OF_TOLERANCE = 0.7
# The sketch is factored again for the latest multiplier after this many products, and then ever more rarely.
_FIRST_ROUND = 5


class _Memory(NamedTuple):
    """Where the last run of conjugate gradients ended, in variables that make the set the unit ball."""

    direction: Array
    gradient: Array
    first_residual: Array
    products: Array
    """Those of all steps so far."""
    watch: Watch | None
    seed: Array


class KrylovSections(SectionFamily):
    random: int = eqx.field(static=True)
    preconditioner: Operator | None
    sketch: SketchPlan | None
    is_guided = True

    def count_rows(self, size: int) -> int:
        return _GUIDES + self.random + (self.sketch.rows if self.sketch else 0)

    def count_products(self, memory: _Memory, step_index: Array) -> Array:
        return memory.products

    def init_memory(self, position: Position, key: Array) -> _Memory:
        zeros, zero = jnp.zeros_like(position.point.vector), jnp.zeros_like(position.scale)
        watch = None if self.sketch is None else self.sketch.first_watch(self.first_gap(position, None))
        return _Memory(zeros, zeros, zero, jnp.int32(0), watch, seed_words(key))

    def first_gap(self, position: Position, memory: _Memory | None) -> Array:
        (objective, geometry, _), x = position.problem, position.point.vector
        return gap_at(geometry, x, objective.gradient(position.observed, x))

    def choose_section(self, position: Position, memory: _Memory, key: Array) -> tuple[Section, _Memory]:
        point = position.point
        vertex = position.problem.geometry.oracle.vertex(point, position.gradient(), point.vector)
        return _KrylovSection(position, vertex, self, memory), memory

    def record_move(self, memory: _Memory, position: Position, move: Move) -> _Memory:
        return memory if move.notes is None else move.notes


@dataclasses.dataclass(frozen=True)
class _KrylovSection(WholeSection):
    family: KrylovSections
    memory: _Memory

    @property
    def is_representative(self) -> bool:
        return False

    def model(self) -> Model:
        (objective, geometry, _), point = self.position.problem, self.position.point
        ball = UnitBall.at(self.position, objective.gradient(self.position.observed, point.vector))
        run, memory = self._run(ball)
        newton = finite_part(ball.axes * run.step)
        change = ball.length * (run.gradient - ball.weights * ball.gradient)
        curvature, newton_length = dots((run.step, change), (newton, newton))
        curvature = finite_part(curvature)
        random, random_gap, squared_length = ball.to_random_vertex(memory.seed, self.family.random)
        # No valid L is below a curvature that has been met.
        met = jnp.maximum(divide(curvature, newton_length), 0)

        def towards(target: Array) -> tuple[Lifted, Array]:
            is_newton = (target == Target.MODEL_MINIMUM) & (newton_length > 0)
            others = jnp.where(target == Target.RANDOM_VERTEX, random, ball.to_vertex())
            return self.feasible(jnp.where(is_newton, newton, others)), jnp.where(is_newton, curvature, 0)

        def after(move: Move) -> tuple[Array, _Memory]:
            gradient = objective.gradient(move.evaluation.partials, point.vector)
            return gap_at(geometry, move.point.vector, gradient, ball.length), memory

        return Model(towards, random_gap, short_step_bound(random_gap, met * squared_length), after)

    def _run(self, ball: UnitBall) -> tuple[Descent, _Memory]:
        position, memory, length = self.position, self.memory, ball.length
        objective, (start, first) = position.problem.objective, ball.at_rest()
        unforeseen = first.gradient - divide(memory.gradient, length)
        residual, surprise = map(jnp.sqrt, dots((first.direction,) * 2, (unforeseen,) * 2))
        hessian_times = objective.hessian_operator(position.point)
        outward, product = position.problem.outward(position.point), ball.scaled(hessian_times)
        start_image = ball.weights * hessian_times(outward.vector, outward.objective_image)
        budget = min(_SPARE_PRODUCTS + _PRODUCTS_PER_DIMENSION * len(start), _LARGEST_BUDGET)

        def descend(state: Descent, forcing: Array, **options: Any) -> Descent:
            floor = jnp.maximum(forcing, attainable_accuracy(start)) * residual

            def is_enough(change: Array, gap: Array, left: Array) -> Array:
                wanted = position.wanted_gap(position.evaluation.value + length * change)
                return (length * gap <= _SHARE_OF_TOLERANCE * wanted) | (left <= floor)

            return minimize_in_ball(
                product, start, start_image, first.gradient, state, is_enough=is_enough, **options
            )

        def plainly(budget: Any) -> Descent:
            forcing = length * surprise / memory.first_residual
            forcing = jnp.where(forcing < _LOOSEST_FORCING, forcing, _LOOSEST_FORCING)
            continues = surprise < _FORESEEN * residual
            state = first._replace(direction=jnp.where(continues, memory.direction, first.direction))
            forcing = jnp.zeros_like(forcing) if objective.is_quadratic else forcing
            return descend(
                state, forcing, precondition=self._inverse(ball), budget=budget, continues=continues
            )

        def with_sketch(rank: int, budget: Array) -> Descent:
            inverse_for = nystrom_inverse(hessian_times, rank, start)

            def one_round(state: Descent) -> Descent:
                # While the iterate is well inside, the length of the gradient bounds the multiplier.
                multiplier = jnp.maximum(state.multiplier, LEAST_SHARE_OF_BOUND * plain_norm(state.gradient))
                return descend(
                    state,
                    jnp.zeros_like(residual),
                    precondition=ball.fixed(inverse_for(multiplier / (ball.weights * ball.axes))),
                    budget=jnp.minimum(2 * state.products + _FIRST_ROUND, budget),
                    continues=False,
                    returns_softly=True,
                )

            return jax.lax.while_loop(lambda state: ~state.done & (state.products < budget), one_round, first)

        def if_wanted(wanted: Array, rank: int, budget: int, otherwise: Descent) -> Descent:
            return when(wanted, lambda _: with_sketch(rank, jnp.where(wanted, budget, 0)), otherwise)

        def gap_of(run: Descent) -> Array:
            return length * (jnp.sum(run.gradient * (start + run.step)) + plain_norm(run.gradient))

        plan, watch = self.family.sketch, memory.watch
        if plan is None or watch is None:
            run = plainly(budget)
        else:
            # Under vmap each branch runs for all lanes, so those that do not want it get no budget.
            left = watch.products_left
            run = when(left > 0, lambda _: plainly(jnp.minimum(left, budget)), first)
            run = if_wanted((left <= 0) & ~watch.is_on_trial, plan.rank, budget, run)
            if plan.trial is not None:
                most = min(plan.trial_budget, budget)
                run = if_wanted((left <= 0) & watch.is_on_trial, plan.trial.rank, most, run)
            gaps, wanted = (gap_of(first), gap_of(run)), position.wanted_gap(position.evaluation.value)
            watch = plan.after(watch, run.products, memory.products + run.products, gaps, wanted)
        products = memory.products + run.products
        return run, _Memory(
            run.direction, length * run.gradient, length * residual, products, watch, memory.seed
        )

    def _inverse(self, ball: UnitBall) -> Preconditioner | None:
        """The user's preconditioner, or a diagonal one."""
        objective, point, given = (
            self.position.problem.objective,
            self.position.point,
            self.family.preconditioner,
        )
        if given is not None:
            return ball.fixed(given)
        diagonal = objective.hessian_diagonal(point)
        if diagonal is None and ball.axes.ndim == 0:
            return None
        return ball.jacobi(objective.typical_curvature(point) if diagonal is None else diagonal)
