"""Mehrotra's starting point, to which the first step from a cold start leads."""

import jax.numpy as jnp
from jax import Array

from ...linalg.vectors import eps, reduce_together
from .cones.base import Pair
from .cones.product import Cones, Pairs, moved
from .newton import Direction
from .point import COLD, PrimalDual
from .problem import ScaledProblem

# The floor on the starting slacks and multipliers, for when Newton's step suggests no size for them.
_LEAST_START = 0.1


def centred_pairs(
    problem: ScaledProblem, cones: Cones, values: Array, margin: Array, barrier: Array
) -> Pairs:
    """The slacks and multipliers of a starting point, on the central path except for the curved rows.

    A scaled row balances the gradient with a multiplier near its number of entries. A curved row's multiplier
    starts at that size, since the curvature that Newton's step sees is proportional to the multiplier.
    """
    (s, z), *others = cones.centred(values, margin, barrier)
    for block, span in problem.constraints.curved_blocks:
        entries = int(block.view.covered(problem.size).sum())
        z = z.at[:, span].multiply(max(entries / (span.stop - span.start), 1))
    return Pair(s, z), *others


def starting_step(cones: Cones, origin: PrimalDual, direction: Direction, escape: Array) -> tuple[Array, ...]:
    """The step from a cold start, and Mehrotra's shifts: returns dx, the least slack and the barrier μ."""
    start, reached = origin.point, cones.eigenvalues(moved(origin.pairs, 1, direction.pairs))
    multipliers, total, margin = reduce_together(
        sums=[[jnp.where(s != 0, jnp.abs(z), 0) for s, z in reached], start.values],
        maxima=[[_LEAST_START * jnp.abs(direction.dx), *(-s for s, _ in reached)]],
    )
    # If the start is outside the functions' domain, move to a positive point: the likeliest to be inside.
    is_defined = jnp.isfinite(start.value + total + direction.energy) | (origin.phase != COLD)
    dx = jnp.where(is_defined, direction.dx + escape, jnp.abs(start.x) + 1 - start.x)
    margin = jnp.where(is_defined & (margin > eps(margin)), margin, _LEAST_START)
    multiplier = jnp.where(is_defined, jnp.maximum(multipliers / cones.degree, _LEAST_START), 1)
    return dx, margin, margin * multiplier
