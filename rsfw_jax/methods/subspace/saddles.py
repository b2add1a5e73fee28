"""The search for negative curvature that precedes a stop, and the step that follows it.

Whatever it finds is then confirmed by values of f, since curvature can be rounding error.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...linalg.lifted import Lifted
from ...linalg.operators import generic_vector
from ...linalg.vectors import divide, eps, plain_norm, unit
from ...objectives.structured import StructuredObjective
from ...runtime.jaxprs import equations
from ...runtime.work import estimated_work
from ...sections.problem import Position
from ..negative_curvature import lowest_curvature

# The search may always spend this much work, which is about a millisecond.
_FREE_WORK = 1e6
_WORK_OF_A_TURN = 5e3
# Beyond that it gets a few products, and more where no step has been taken that could have slid off.
_FEWEST_PRODUCTS = 4
_PRODUCTS_SPENT_FOR_ONE = 4
_PRODUCTS_AT_THE_START = 32
_PRODUCTS_FOR_THE_OBJECTIVE_ALONE = 12
# Rounding delays conjugate gradients beyond n products, but seldom by more than this factor.
_PRODUCTS_PER_DIMENSION = 5
# Values differ beyond this many roundings.
VALUE_ROUNDINGS = 16
# Trial steps shrink by this factor, and span twelve orders of magnitude.
SHRINKAGE = 4
MAX_SADDLE_TRIALS = 40


class Escape(NamedTuple):
    x: Array
    """A feasible point with a clearly lower value, if one was `found`."""
    found: Array
    concave: Array
    """Whether f was shown not to be convex."""

    @classmethod
    def none_from(cls, x: Array) -> "Escape":
        return cls(x, jnp.bool(False), jnp.bool(False))


def has_second_derivatives(objective: StructuredObjective, x: Array) -> bool:
    """A function with a hand-written gradient may have none, which JAX reports late for `custom_vjp`."""
    try:
        program = jax.make_jaxpr(lambda x: jax.jvp(jax.grad(objective.value_at), (x,), (x,))[1])(x)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return all(equation.primitive.name != "custom_lin" for equation in equations(program))


def search_budget(work: float, size: int, step_index: Array, spent: Array, known_concave: Array) -> Array:
    """The products of this `work` that a search may take, in a run that has `spent` so many."""
    free = int(_FREE_WORK / (work + _WORK_OF_A_TURN))
    earned = jnp.where(step_index == 0, _PRODUCTS_AT_THE_START, spent // _PRODUCTS_SPENT_FOR_ONE)
    # Where f is known not to be convex the search is likely to pay, and gets its allowance for every
    # step, and as many products again as the run: a hidden eigenvector is as hard to find as the others were.
    earned += jnp.where(known_concave, free * jnp.minimum(step_index, size) + spent, 0)
    return jnp.minimum(jnp.maximum(earned, max(free, _FEWEST_PRODUCTS)), _PRODUCTS_PER_DIMENSION * size)


def _follow(
    position: Position, gradient: Array, way: Array, curvature: Array, least_gain: Array, chord: Array | None
) -> Escape:
    """Try the `chord`, then both ways from across the set down to steps too short to gain enough."""
    (objective, geometry, _), x, value = position.problem, position.point.vector, position.evaluation.value
    shortest, distance = jnp.sqrt(divide(2 * least_gain, -curvature)), plain_norm(geometry.from_center(x))

    def attempt(state: tuple[Escape, Array, Array]) -> tuple[Escape, Array, Array]:
        escape, length, trials = state
        is_chord = trials < 0
        trial = geometry.oracle.pull_inside(
            x + (length if chord is None else jnp.where(is_chord, chord, length)) * way
        )
        change, linear = objective.value_at(trial) - value, gradient @ (trial - x)
        defined = jnp.isfinite(change)
        concave = escape.concave | (defined & (change < linear - least_gain))
        following = jnp.where(is_chord, length, jnp.where(length > 0, -length, -length / SHRINKAGE))
        return Escape(trial, defined & concave & (change < -least_gain), concave), following, trials + 1

    def unfinished(state: tuple[Escape, Array, Array]) -> Array:
        escape, length, trials = state
        return (
            (curvature < 0) & ~escape.found & (2 * jnp.abs(length) > shortest) & (trials < MAX_SADDLE_TRIALS)
        )

    longest = jnp.maximum(jnp.where(distance > 0, distance, 1), SHRINKAGE * shortest)
    start = (Escape.none_from(x), longest, jnp.int32(0 if chord is None else -1))
    return jax.lax.while_loop(unfinished, attempt, start)[0]


def is_known_concave(objective: StructuredObjective, point: Lifted) -> Array | bool:
    """Whether f is a quadratic with a negative entry on its diagonal."""
    diagonal = objective.hessian_diagonal(point) if objective.is_quadratic else None
    return diagonal is not None and jnp.min(diagonal) < 0


def is_known_lowest(position: Position, tolerance: Array) -> Array:
    """Whether a floor on f's curvature shows that the Lagrangian has none that could gain `tolerance`."""
    objective, geometry, _ = position.problem
    floor, metric = objective.curvature_floor(), geometry.metric.diagonal
    if floor is None or metric is None or not geometry.is_ellipsoid:
        return jnp.bool(False)
    (multiplier,) = position.multipliers(position.gradient())
    squared_diameter = 4 * (2 * geometry.depths[0])
    return -(floor / jnp.min(metric) + multiplier) * squared_diameter / 2 <= tolerance


def look_for_escape(position: Position, tolerance: Array, known_concave: Array) -> Escape:
    """Search the Lagrangian's Hessian along the boundary, and f's own where the boundary could mask it.

    A quadratic over an ellipsoid is searched across the set too. Negative curvature there shows a minimum
    that is only local, and the chord along it leads to a lower point of the boundary. Each of the run's steps
    counts as a product, and the search may add a share of those.
    """
    (objective, geometry, _), point, x = position.problem, position.point, position.point.vector
    gradient, objective_times = position.gradient(), objective.hessian_operator(point)
    multipliers = position.multipliers(gradient)
    boundaries = [constraint.hessian_operator(x) for constraint in geometry.constraints]
    is_trust_region = objective.is_quadratic and geometry.is_ellipsoid
    # At a stationary point the gradient is the normal, also of a set that is known only by its oracles.
    binds = jnp.any(multipliers > 0) if boundaries else jnp.any(gradient.vector != 0)
    normal = unit(gradient.vector)

    def lagrangian_times(weights: Array, vector: Array) -> Array:
        pairs = zip(weights, boundaries, strict=True)
        bending = (jnp.where(weight > 0, weight * each(vector), 0) for weight, each in pairs)
        return functools.reduce(jnp.add, bending, objective_times(vector))

    work = estimated_work(lagrangian_times, multipliers, x)
    products = search_budget(work, len(x), position.step_index, position.step_index, known_concave)
    rounding = position.value_rounding + eps(x) * jnp.abs(gradient.radial_slope)

    def search(state: tuple[Escape, Array]) -> tuple[Escape, Array]:
        on_boundary = state[1] == 0
        weights = jnp.where(on_boundary, multipliers, 0)

        def tangential(vector: Array) -> Array:
            return (
                vector
                if is_trust_region
                else vector - jnp.where(binds & on_boundary, normal @ vector, 0) * normal
            )

        way, curvature = lowest_curvature(
            lambda vector: tangential(lagrangian_times(weights, vector)),
            tangential(generic_vector(x)),
            jnp.where(on_boundary, products, jnp.minimum(products, _PRODUCTS_FOR_THE_OBJECTIVE_ALONE)),
        )
        chord = None
        if is_trust_region:
            image = boundaries[0](way)
            chord = -2 * (geometry.from_center(x) @ image) / (way @ image)
        least_gain = tolerance + VALUE_ROUNDINGS * rounding
        return _follow(position, gradient.vector, way, curvature, least_gain, chord), state[1] + 1

    def unfinished(state: tuple[Escape, Array]) -> Array:
        return (state[1] == 0) | ((state[1] == 1) & binds & ~known_concave & ~state[0].concave)

    return jax.lax.while_loop(unfinished, search, (Escape.none_from(x), jnp.int32(0)))[0]
