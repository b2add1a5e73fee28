"""The search for negative curvature that precedes a stop, and the step that follows it.

Whatever it finds is then confirmed by values of f, since curvature can be rounding error.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...linalg.probes import generic_vector
from ...linalg.vectors import divide, eps, plain_norm, unit
from ...runtime.work import estimated_work
from ...sections.problem import Position
from ..negative_curvature import (
    MAX_SADDLE_TRIALS,
    SHRINKAGE,
    VALUE_ROUNDINGS,
    lowest_curvature,
    search_budget,
    trial_multiple,
)

# The second search, of f's own Hessian, takes at most this many products.
_PRODUCTS_FOR_THE_OBJECTIVE_ALONE = 12


class Escape(NamedTuple):
    x: Array
    """A feasible point with a clearly lower value, if one was `found`."""
    found: Array
    concave: Array
    """Whether f was shown not to be convex."""

    @classmethod
    def none_from(cls, x: Array) -> "Escape":
        return cls(x, jnp.bool(False), jnp.bool(False))


def _follow(
    position: Position, gradient: Array, way: Array, curvature: Array, least_gain: Array, chord: Array | None
) -> Escape:
    """Search along `way` for a lower point.

    It tries the `chord`, then both signs, from steps across the set down to those too short to gain enough.
    """
    (objective, geometry, _), x, value = position.problem, position.point.vector, position.evaluation.value
    shortest, distance = jnp.sqrt(divide(2 * least_gain, -curvature)), plain_norm(geometry.from_center(x))

    longest = jnp.maximum(jnp.where(distance > 0, distance, 1), SHRINKAGE * shortest)

    def attempt(state: tuple[Escape, Array]) -> tuple[Escape, Array]:
        escape, trials = state
        trial = geometry.oracle.pull_inside(x + trial_multiple(trials, chord, longest) * way)
        change, linear = objective.value_at(trial) - value, gradient @ (trial - x)
        defined = jnp.isfinite(change)
        concave = escape.concave | (defined & (change < linear - least_gain))
        return Escape(trial, defined & concave & (change < -least_gain), concave), trials + 1

    def unfinished(state: tuple[Escape, Array]) -> Array:
        escape, trials = state
        is_long = (trials == 0) | (2 * jnp.abs(trial_multiple(trials, chord, longest)) > shortest)
        return (curvature < 0) & ~escape.found & is_long & (trials < MAX_SADDLE_TRIALS)

    return jax.lax.while_loop(unfinished, attempt, (Escape.none_from(x), jnp.int32(0)))[0]


def is_known_lowest(position: Position, tolerance: Array) -> Array:
    """Whether a lower bound on f's curvature shows that negative curvature cannot gain over `tolerance`."""
    objective, geometry, _ = position.problem
    floor, metric = objective.curvature_floor(), geometry.metric.diagonal
    if floor is None or metric is None or not geometry.is_ellipsoid:
        return jnp.bool(False)
    (multiplier,) = position.multipliers(position.gradient())
    squared_diameter = 4 * (2 * geometry.depths[0])
    return -(floor / jnp.min(metric) + multiplier) * squared_diameter / 2 <= tolerance


def look_for_escape(position: Position, tolerance: Array, known_concave: Array) -> Escape:
    """Look for a lower point along a direction of negative curvature.

    It searches the Lagrangian's Hessian along the boundary, then f's own where the boundary could mask it.
    A quadratic over an ellipsoid is searched across the set too. Negative curvature there shows a minimum
    that is only local, and the chord along it leads to a lower point of the boundary. For the budget, each
    of the run's steps counts as one product.
    """
    (objective, geometry, _), point, x = position.problem, position.point, position.point.vector
    gradient, objective_times = position.gradient(), objective.hessian_operator(point)
    multipliers = position.multipliers(gradient)
    boundaries = [constraint.hessian_operator(x) for constraint in geometry.constraints]
    is_trust_region = objective.is_quadratic and geometry.is_ellipsoid
    # At a stationary point the gradient is normal to the set, even to one known only by its oracles.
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
