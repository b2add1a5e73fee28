"""A primal-dual interior-point method for the small quadratically constrained QP of a section."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.orthonormal import regularised, whitener
from ..linalg.vectors import attainable_accuracy, divide, norm
from .ellipsoid_region import EllipsoidRegion

# A fixed count spares a GPU the host round trips of a data-dependent loop.
_STEPS = 40
# Each step aims at this share of the current complementarity (the centring parameter σ).
_CENTRING = 0.2
# The fraction-to-the-boundary rule: a step takes a slack or a multiplier at most this far towards zero.
_SHARE_TO_ZERO = 0.99


def minimize_in_all(ellipsoids: Sequence[EllipsoidRegion], slopes: Array, hessian: Array | None) -> Array:
    """The step in all the `ellipsoids` that minimises slopes·z + ½zᵀ·hessian·z. None stands for zero.

    One ellipsoid is the fast case, with a closed form that is global even for a concave model. Several
    take a primal-dual interior-point method, which needs a convex model and is feasible only in the limit.
    """
    if len(ellipsoids) == 1:
        return ellipsoids[0].vertex(slopes) if hessian is None else ellipsoids[0].minimize(slopes, hessian)
    # In these coordinates each constraint has a radius of at most about 1, and the objective a size of 1.
    weights = jnp.stack([divide(1.0, each.radius**2) for each in ellipsoids])
    grams = jnp.stack([weight * each.gram for weight, each in zip(weights, ellipsoids, strict=True)])
    basis = whitener(jnp.sum(grams, axis=0))
    grams = basis @ grams @ basis.T
    normals = weights[:, None] * jnp.stack([each.normal for each in ellipsoids]) @ basis.T
    room = weights * jnp.stack([each.slack for each in ellipsoids])
    linear = basis @ slopes
    quadratic = jnp.zeros_like(basis) if hessian is None else basis @ hessian @ basis.T
    shrink = divide(1.0, jnp.maximum(norm(linear), jnp.max(jnp.abs(quadratic))))
    return _follow_central_path(shrink * linear, shrink * quadratic, grams, normals, room) @ basis


def _follow_central_path(linear: Array, quadratic: Array, grams: Array, normals: Array, room: Array) -> Array:
    def longest(values: Array, changes: Array) -> Array:
        return jnp.min(jnp.where(changes < 0, -_SHARE_TO_ZERO * values / changes, 1), initial=1)

    def newton(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, slacks, multipliers = state
        gradients = grams @ step + normals
        violations = (gradients + normals) @ step / 2 - room + slacks
        # Below this floor the matrix is singular to working precision.
        target = jnp.maximum(_CENTRING * jnp.mean(slacks * multipliers), attainable_accuracy(step))
        stiffness = multipliers / slacks
        matrix = quadratic + jnp.tensordot(multipliers, grams, 1) + gradients.T * stiffness @ gradients
        pull = linear + quadratic @ step + (target / slacks + stiffness * violations) @ gradients
        inverse_root = whitener(regularised(matrix))
        change = -(inverse_root @ pull) @ inverse_root
        slack_changes = -violations - gradients @ change
        multiplier_changes = target / slacks - multipliers - stiffness * slack_changes
        amount = jnp.minimum(longest(slacks, slack_changes), longest(multipliers, multiplier_changes))
        return (
            step + amount * change,
            slacks + amount * slack_changes,
            multipliers + amount * multiplier_changes,
        )

    ones = jnp.ones_like(room)
    return jax.lax.fori_loop(0, _STEPS, newton, (jnp.zeros_like(linear), ones, ones))[0]
