"""Guided sections for a problem whose products are cheap, over a ball or a diagonal ellipsoid.

A cached section spends far more on its own rows than on the one Krylov vector that a step gains. Here
conjugate gradients minimise the second-order model over the set, and the section is spanned by their
result, the iterate, the gradient and the random rows. It contains the set's own lowest point along the
gradient, so nothing has to be made orthogonal or factored.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..geometry.ellipsoid_region import EllipsoidRegion
from ..linalg.lifted import Lifted
from ..linalg.operators import Operator
from ..linalg.probes import quick_gaussian_rows, seed_words
from ..linalg.products import dots, inner, times, times_transpose
from ..linalg.trust_region import at_rest, minimize_in_ball
from ..linalg.vectors import attainable_accuracy, divide, eps, finite_part, norm
from ..runtime.trees import tree_bytes
from .base import SectionFamily
from .problem import Position, Problem
from .section import Model, Move, Section, Target, WholeSection, short_step_bound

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
# A cached step costs about this much work for each number in a lifted row, and this much besides.
_CACHED_WORK_PER_NUMBER = 100
_CACHED_WORK_PER_STEP = 1e6


def products_are_cheap(problem: Problem, like: Array) -> bool:
    """Whether the set has a diagonal metric, and a product with the Hessian costs less than a cached step."""
    if not problem.geometry.is_ellipsoid or problem.geometry.metric.diagonal is None:
        return False
    numbers = tree_bytes(problem.lifted_form(like)) / like.dtype.itemsize
    return problem.product_work(like) <= _CACHED_WORK_PER_NUMBER * numbers + _CACHED_WORK_PER_STEP


class _Memory(NamedTuple):
    """Where the last run of conjugate gradients ended, in variables that make the set the unit ball."""

    direction: Array
    gradient: Array
    first_residual: Array
    curvature: Array
    """The objective's, per unit of Euclidean length along the last step."""
    products: Array
    """Those of all steps so far."""
    seed: Array


class KrylovSections(SectionFamily):
    random: int = eqx.field(static=True)
    preconditioner: Operator | None
    is_guided = True

    def count_rows(self, size: int) -> int:
        return _GUIDES + self.random

    def count_products(self, memory: _Memory, step_index: Array) -> Array:
        return memory.products

    def init_memory(self, position: Position, key: Array) -> _Memory:
        zeros, zero = jnp.zeros_like(position.point.vector), jnp.zeros_like(position.scale)
        return _Memory(zeros, zeros, zero, zero, jnp.int32(0), seed_words(key))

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

    @property
    def _axes(self) -> Array:
        """The set's semi-axes: a scalar for a ball."""
        geometry: Any = self.position.problem.geometry
        return jnp.sqrt(2 * geometry.depths[0]) / jnp.sqrt(geometry.metric.diagonal)

    def model(self) -> Model:
        (objective, geometry, _), point = self.position.problem, self.position.point
        gradient = objective.gradient(self.position.observed, point.vector)
        length = norm(self._axes * gradient)
        to_vertex = -self._axes * (divide(self._axes, length) * gradient) - geometry.from_center(point.vector)
        newton, curvature, memory = self._newton_step(gradient, length)
        random = self._random_step(gradient)
        random_gap, squared_length, newton_length = dots(
            (-gradient, random), (random, random), (newton, newton)
        )
        # No valid L is below a curvature that has been met.
        met = jnp.maximum(divide(curvature, newton_length), 0)

        def towards(target: Array) -> tuple[Lifted, Array]:
            is_newton = (target == Target.MODEL_MINIMUM) & (newton_length > 0)
            others = jnp.where(target == Target.RANDOM_VERTEX, random, to_vertex)
            return self.feasible(jnp.where(is_newton, newton, others)), jnp.where(is_newton, curvature, 0)

        def gap_after(move: Move) -> Array:
            gradient = objective.gradient(move.evaluation.partials, point.vector)
            length = norm(self._axes * gradient)
            return jnp.maximum(jnp.sum(gradient * geometry.from_center(move.point.vector)) + length, 0)

        random_gap = jnp.maximum(random_gap, 0)
        bound = short_step_bound(random_gap, met * squared_length)
        return Model(towards, random_gap, bound, gap_after, memory._replace(curvature=met))

    def _random_step(self, gradient: Array) -> Array:
        """From the iterate to the lowest point along the gradient in the section of the random rows."""
        if self.family.random == 0:
            return jnp.zeros_like(gradient)
        geometry, point = self.position.problem.geometry, self.position.point
        ((constraint, seen),) = geometry.members(point)
        rows = quick_gaussian_rows(self.memory.seed, self.position.step_index, self.family.random, gradient)
        gram = times_transpose(rows * geometry.metric.diagonal, rows)
        region = EllipsoidRegion.from_gram(
            gram, inner(rows, constraint.gradient(seen)), -constraint.value(seen)
        )
        return times(region.vertex(inner(rows, gradient)), rows)

    def _newton_step(self, gradient: Array, length: Array) -> tuple[Array, Array, _Memory]:
        """The step to the model's minimum, the curvature along it, and the memory of the run."""
        position, memory, axes = self.position, self.memory, self._axes
        (objective, geometry, _), point = position.problem, position.point
        ((constraint, seen),) = geometry.members(point)
        # The model is scaled to a gradient of length 1, so that no square overflows.
        weights, start = divide(axes, length), geometry.from_center(point.vector) / axes
        first = at_rest(start, weights * gradient, -constraint.value(seen) / geometry.depths[0])
        unforeseen = first.gradient - divide(memory.gradient, length)
        residual, surprise = map(jnp.sqrt, dots((first.direction,) * 2, (unforeseen,) * 2))
        continues = surprise < _FORESEEN * residual
        first = first._replace(direction=jnp.where(continues, memory.direction, first.direction))
        forcing = jnp.fmin(length * surprise / memory.first_residual, _LOOSEST_FORCING)
        forcing = jnp.maximum(0 if objective.is_quadratic else forcing, attainable_accuracy(start))

        def is_enough(change: Array, gap: Array, left: Array) -> Array:
            wanted = position.wanted_gap(position.evaluation.value + length * change)
            return (length * gap <= _SHARE_OF_TOLERANCE * wanted) | (left <= forcing * residual)

        hessian_times = objective.hessian_operator(point)
        outward = position.problem.outward(point)
        run = minimize_in_ball(
            lambda vector: weights * hessian_times(axes * vector),
            start,
            weights * hessian_times(outward.vector, outward.objective_image),
            first,
            precondition=self._inverse(weights),
            is_enough=is_enough,
            budget=min(_SPARE_PRODUCTS + _PRODUCTS_PER_DIMENSION * len(start), _LARGEST_BUDGET),
            continues=continues,
        )
        curvature = finite_part(length * jnp.sum(run.step * (run.gradient - first.gradient)))
        products = memory.products + run.products
        memory = _Memory(
            run.direction, length * run.gradient, length * residual, memory.curvature, products, memory.seed
        )
        return finite_part(axes * run.step), curvature, memory

    def _inverse(self, weights: Array) -> Callable[[Array, Array], Array] | None:
        """A stand-in for the inverse of the scaled Lagrangian's Hessian: the user's, or a diagonal."""
        axes, given = self._axes, self.family.preconditioner
        if given is not None:
            relative = axes / jnp.max(axes)
            return lambda vector, _: given(vector / relative) / relative
        diagonal = self.position.problem.objective.hessian_diagonal(self.position.point)
        if diagonal is None and axes.ndim == 0:
            return None
        diagonal = jnp.abs(weights * axes * (self.memory.curvature if diagonal is None else diagonal))
        floor = eps(axes) * jnp.max(diagonal)
        diagonal = jnp.where(floor > 0, jnp.maximum(diagonal, floor), 1)
        return lambda vector, multiplier: vector * (1 / (diagonal + multiplier))
