"""A primal-dual point, and the Lagrangian's gradient there."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...linalg.vectors import eps, finite_part
from .cones.product import Masks, Pairs
from .problem import Point, ScaledProblem

COLD, INTERIOR, POLISHING = range(3)
"""The phases of a run."""

FEASIBLE_ROUNDINGS = 4
"""The violation, in rounding errors, that a returned point may have. `contains` allows twice as much."""


class PrimalDual(NamedTuple):
    point: Point
    pairs: Pairs
    active: Masks
    """In the polish, the constraints held as equalities. Otherwise, those predicted to be active."""
    phase: Array


def typical_lengths(x: Array) -> Array:
    """About how far each scaled entry may have to move."""
    return jnp.maximum(jnp.abs(x), 1)


def leeway(point: Point) -> Array:
    """The conflict between scaled rows that rounding errors in their data can explain."""
    return eps(point.x) ** (2 / 3) * jnp.minimum(point.largest, 1)


def lagrangian_gradient(problem: ScaledProblem, point: Point, multipliers: Array) -> tuple[Array, Array]:
    """The dual residual, and for each of its entries the sum of the magnitudes of its terms."""
    jacobian, gradient = problem.jacobian(point), finite_part(point.gradient)
    of_bounds, of_rows = multipliers[: problem.size], multipliers[problem.size :]
    terms = jacobian.entrywise(jnp.abs).transposed_times(jnp.abs(of_rows))
    return (
        gradient + of_bounds + jacobian.transposed_times(of_rows),
        jnp.abs(gradient) + jnp.abs(of_bounds) + terms,
    )
