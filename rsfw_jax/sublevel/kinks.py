"""A search for kinks of a constraint function near its zero level, to say why a run has failed."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.constraint import Constraint
from ..linalg.probes import generic_probe
from ..linalg.vectors import eps, plain_norm, unit
from .descent import distance_to_boundary

# Over `_HALVINGS` halvings of a segment, the rise of a smooth function's slope along it falls 64-fold. At a
# kink, more than `_KEPT_SHARE` of the rise remains.
_HALVINGS, _KEPT_SHARE = 6, 0.75
# The rise counts once h is linear on the segment to this share of the depth. Until then, a thin set's
# smooth h looks kinked too.
_NEARLY_LINEAR = 0.05
# A kink deeper inside than this share of the depth is allowed, as a norm's is.
_OUTER_PART = 0.75
# The rise counts only while the segment is longer than `_SEGMENT_ROUNDINGS`·ε·‖x‖, and the gradient changes
# along it by more than `_CLEAR_CHANGE`·√ε·‖∇h‖.
_SEGMENT_ROUNDINGS, _CLEAR_CHANGE = 4, 10
# The segment around a point reaches this share of its distance from the centre.
_NEARBY = 0.01
# A chord ends this factor beyond the boundary, so that its middle is near the boundary too.
_BEYOND = 1.3


def _crosses_kink(h: Constraint, depth: Array, middle: Array, reach: Array) -> Array:
    """Whether h has a kink on `middle ± reach`. Bisection keeps the half where the slope rises more."""

    def halve(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        place, width = state
        points = middle + (place + width * jnp.array([[-1], [0], [1]], width.dtype)) * reach
        values, normals = jax.vmap(h.value_and_gradient)(points)
        left, right = jnp.diff(normals, axis=0) @ reach
        length, size, change, slope = plain_norm(
            jnp.stack([width * reach, points[1], normals[2] - normals[0], normals[1]])
        )
        is_clear = (length > _SEGMENT_ROUNDINGS * eps(size) * size) & (
            change > _CLEAR_CHANGE * eps(size) ** 0.5 * slope
        )
        is_near = (jnp.abs(values[1]) < _OUTER_PART * depth) & (
            width * (left + right) < _NEARLY_LINEAR * depth
        )
        following = place + jnp.where(left > right, -width, width) / 2
        return (following, width / 2), (left + right, is_near, is_clear)

    first = jnp.zeros_like(depth), jnp.ones_like(depth)
    rises, is_near, is_clear = jax.lax.scan(halve, first, length=round(-math.log2(eps(depth))))[1]
    is_kept = (rises[_HALVINGS:] > _KEPT_SHARE * rises[:-_HALVINGS]) & (rises[:-_HALVINGS] > 0)
    return jnp.any(is_near[:-_HALVINGS] & is_clear[_HALVINGS:] & is_kept)


def find_kinks(h: Constraint, center: Array, x: Array) -> Array:
    """Whether the boundary has a kink near `x`, and whether one is met along a generic chord."""
    depth, probe = -h(center), unit(generic_probe(x))
    directions = jnp.stack([probe, jnp.where(jnp.arange(len(x)) % 2 == 0, 0.7 * probe, -1.1 * probe)])
    distances = jax.vmap(lambda direction: distance_to_boundary(h, center, depth, direction))(directions)
    one, other = _BEYOND * distances[:, None] * directions
    middles = jnp.stack([x, center + (one + other) / 2])
    reaches = jnp.stack([_NEARBY * plain_norm(x - center) * probe, (one - other) / 2])
    return jax.vmap(lambda middle, reach: _crosses_kink(h, depth, middle, reach))(middles, reaches)
