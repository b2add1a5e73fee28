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
# A sketch holds at most this share of the numbers that a product reads, and at most this many in all.
_SKETCH_SHARE_OF_WORK, _LARGEST_SKETCH = 1 / 3, 1 << 25
_LEAST_SKETCHED_WORK, _LOWEST_RANK = 1e6, 128
# So many rows of a block cost as much as one product alone.
_ROWS_PER_PRODUCT = 10
# The sketch is factored again for the latest multiplier after this many products, and then ever more rarely.
_FIRST_ROUND = 5
# A run turns to the sketch once it has cost this share of it, and no sooner than easy problems have ended.
_SHARE_BEFORE_SKETCH, _FEWEST_BEFORE_SKETCH = 0.3, 24


class _Memory(NamedTuple):
    """Where the last run of conjugate gradients ended, in variables that make the set the unit ball."""

    direction: Array
    gradient: Array
    first_residual: Array
    products: Array
    """Those of all steps so far."""
    wait: Array
    """The products that are still to be taken before a step is preconditioned by a sketch."""
    seed: Array


class KrylovSections(SectionFamily):
    random: int = eqx.field(static=True)
    preconditioner: Operator | None
    sketch_rank: int = eqx.field(static=True)
    """The rank of the Nyström preconditioner to which a long run turns, or zero."""
    sketch_cost: int = eqx.field(static=True)
    """Its cost in products."""
    is_guided = True

    @classmethod
    def for_products_of(
        cls, work: float, size: int, random: int, preconditioner: Operator | None
    ) -> "KrylovSections":
        """The sketch is as large as it can be while applying it costs less than a product of this `work`."""
        rank = min(int(min(work * _SKETCH_SHARE_OF_WORK, _LARGEST_SKETCH) / size), size)
        if preconditioner is not None or work < _LEAST_SKETCHED_WORK or rank < min(size, _LOWEST_RANK):
            rank = 0
        cost = (rank * work + 2 * size * rank**2) / (_ROWS_PER_PRODUCT * work) if rank else 0
        return cls(random, preconditioner, rank, int(cost))

    def count_rows(self, size: int) -> int:
        return _GUIDES + self.random + self.sketch_rank

    def count_products(self, memory: _Memory, step_index: Array) -> Array:
        return memory.products

    def init_memory(self, position: Position, key: Array) -> _Memory:
        zeros, zero = jnp.zeros_like(position.point.vector), jnp.zeros_like(position.scale)
        wait = jnp.int32(max(_SHARE_BEFORE_SKETCH * self.sketch_cost, _FEWEST_BEFORE_SKETCH))
        return _Memory(zeros, zeros, zero, jnp.int32(0), wait, seed_words(key))

    def first_gap(self, position: Position, memory: _Memory) -> Array:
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

        def gap_after(move: Move) -> Array:
            gradient = objective.gradient(move.evaluation.partials, point.vector)
            return gap_at(geometry, move.point.vector, gradient, ball.length)

        return Model(
            towards, random_gap, short_step_bound(random_gap, met * squared_length), gap_after, memory
        )

    def _run(self, ball: UnitBall) -> tuple[Descent, _Memory]:
        position, memory, length = self.position, self.memory, ball.length
        objective, (start, first) = position.problem.objective, ball.at_rest()
        unforeseen = first.gradient - divide(memory.gradient, length)
        residual, surprise = map(jnp.sqrt, dots((first.direction,) * 2, (unforeseen,) * 2))
        hessian_times = objective.hessian_operator(position.point)
        outward, product = position.problem.outward(position.point), ball.scaled(hessian_times)
        start_image = ball.weights * hessian_times(outward.vector, outward.objective_image)
        budget = min(_SPARE_PRODUCTS + _PRODUCTS_PER_DIMENSION * len(start), _LARGEST_BUDGET)

        def descend(state: Descent, forcing: Any, **options: Any) -> Descent:
            floor = jnp.maximum(forcing, attainable_accuracy(start)) * residual

            def is_enough(change: Array, gap: Array, left: Array) -> Array:
                wanted = position.wanted_gap(position.evaluation.value + length * change)
                return (length * gap <= _SHARE_OF_TOLERANCE * wanted) | (left <= floor)

            return minimize_in_ball(
                product, start, start_image, first.gradient, state, is_enough=is_enough, **options
            )

        def plainly(budget: Any) -> Descent:
            forcing = jnp.fmin(length * surprise / memory.first_residual, _LOOSEST_FORCING)
            continues = surprise < _FORESEEN * residual
            state = first._replace(direction=jnp.where(continues, memory.direction, first.direction))
            forcing = jnp.zeros_like(forcing) if objective.is_quadratic else forcing
            return descend(
                state, forcing, precondition=self._inverse(ball), budget=budget, continues=continues
            )

        def with_sketch(_: Descent) -> Descent:
            inverse_for = nystrom_inverse(hessian_times, self.family.sketch_rank, start)

            def one_round(state: Descent) -> Descent:
                # While the iterate is well inside, the length of the gradient bounds the multiplier.
                multiplier = jnp.maximum(state.multiplier, LEAST_SHARE_OF_BOUND * plain_norm(state.gradient))
                return descend(
                    state,
                    0,
                    precondition=ball.fixed(inverse_for(multiplier / (ball.weights * ball.axes))),
                    budget=jnp.minimum(2 * state.products + _FIRST_ROUND, budget),
                    continues=False,
                    returns_softly=True,
                )

            return jax.lax.while_loop(
                lambda state: ~state.done & (state.products < budget) & (wait <= 0), one_round, first
            )

        wait, cost = memory.wait, self.family.sketch_cost
        if self.family.sketch_rank == 0:
            run = plainly(budget)
        else:
            # Under vmap each branch would run for all lanes, so those that do not want it get no budget.
            run = when(wait > 0, lambda _: plainly(jnp.minimum(wait, budget)), first)
            run = when(wait <= 0, with_sketch, run)
            # A sketch that left more products than it cost is not tried again until the run has doubled.
            did_not_pay = jnp.where(run.products > cost + _SPARE_PRODUCTS, memory.products + run.products, 0)
            wait = jnp.where(wait > 0, wait - run.products, did_not_pay)
        products = memory.products + run.products
        return run, _Memory(
            run.direction, length * run.gradient, length * residual, products, wait, memory.seed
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
