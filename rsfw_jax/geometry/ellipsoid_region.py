"""The region of a section under one quadratic constraint, where every problem has a closed form."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.factorisations import eigh
from ..linalg.orthonormal import whitener
from ..linalg.vectors import divide, eps, plain_norm
from .margins import inward_factor

# Newton's method on the secular equation converges monotonically, and in practice within ten
# steps. A fixed count spares a GPU the host round trips of a data-dependent loop.
_SECULAR_STEPS = 20
# A negative eigenvalue is real only beyond this many times the noise, which is ε·(the largest |eigenvalue|).
_CONCAVE_ROUNDINGS = 16
# An axis of zero curvature is given this share of that noise instead, so that nothing is divided by zero.
_SHARE_OF_NOISE = 1 / 8


class EllipsoidRegion(NamedTuple):
    """The steps z with ½zᵀAz + bᵀz ≤ slack, in coordinates u = W⁻ᵀz that turn it into a ball.

    Everything is written in terms of the step rather than the new point, so that a short step from
    the boundary keeps its relative accuracy.
    """

    gram: Array
    normal: Array
    whitener: Array
    position: Array
    """W·b: the iterate, relative to the centre of the ball."""
    slack: Array

    @classmethod
    def from_gram(cls, gram: Array, normal: Array, slack: Array) -> "EllipsoidRegion":
        transform = whitener(gram)
        return cls(gram, normal, transform, transform @ normal, jnp.maximum(slack, 0))

    @property
    def radius(self) -> Array:
        return jnp.sqrt(self.position @ self.position + 2 * self.slack)

    def vertex(self, slopes: Array) -> Array:
        """The step that minimises slopes·z, or zero where the slopes vanish."""
        whitened = self.whitener @ slopes
        whitened = whitened * divide(1.0, jnp.max(jnp.abs(whitened)))
        length = plain_norm(whitened)
        return (
            jnp.where(length == 0, 0, -divide(self.radius, length) * whitened - self.position) @ self.whitener
        )

    def within(self, coordinates: Array) -> "EllipsoidRegion":
        return self.from_gram(coordinates @ self.gram @ coordinates.T, coordinates @ self.normal, self.slack)

    def estimate_gap(self, slopes: Array) -> Array:
        whitened = self.whitener @ slopes
        return jnp.maximum(whitened @ self.position + plain_norm(self.radius * whitened), 0)

    def minimize(self, slopes: Array, hessian: Array) -> Array:
        """The step that minimises slopes·z + ½zᵀ·hessian·z: a trust-region problem."""
        radius = self.radius
        linear = self.whitener @ slopes
        quadratic = radius * (self.whitener @ hessian @ self.whitener.T)
        shrink = divide(1.0, jnp.max(jnp.maximum(jnp.abs(linear), jnp.abs(quadratic))))
        step = _unit_trust_region(
            shrink * linear,
            shrink * quadratic,
            divide(self.position, radius),
            divide(2 * self.slack, radius**2),
        )
        return radius * step @ self.whitener


def _unit_trust_region(linear: Array, quadratic: Array, position: Array, room: Array) -> Array:
    """Minimise linear·u + ½uᵀ·quadratic·u over ‖position + u‖ ≤ 1, where room = 1 − ‖position‖².

    This trust-region subproblem is solved in the eigenbasis, by Newton's method on the secular equation.
    """
    curvatures, axes = eigh(quadratic)
    linear, position = linear @ axes, position @ axes
    # Curvatures below the rounding of the largest carry no sign, so they count as slightly positive.
    noise = eps(linear) * jnp.maximum(-curvatures[0], curvatures[-1])
    floor = jnp.maximum(_SHARE_OF_NOISE * noise, eps(linear) ** 2)
    concave = curvatures[0] < -_CONCAVE_ROUNDINGS * noise
    least_multiplier = jnp.where(concave, -curvatures[0], 0)
    curvatures = jnp.maximum(jnp.where(concave, curvatures + least_multiplier, jnp.abs(curvatures)), floor)
    linear = linear + least_multiplier * position

    def step_at(extra: Array) -> tuple[Array, Array]:
        step = -(linear + extra * position) / (curvatures + extra)
        return step, step @ (step + 2 * position) - room

    def newton(_: int, extra: Array) -> Array:
        step, violation = step_at(extra)
        squared_length = jnp.maximum(1 + violation, 0)
        rate = divide(squared_length, jnp.sum((position + step) ** 2 / (curvatures + extra)))
        return jnp.maximum(extra + rate * violation / (jnp.sqrt(squared_length) + 1), 0)

    start = jnp.maximum(jnp.max(jnp.abs(curvatures * position - linear) - curvatures), 0)
    step, violation = step_at(jax.lax.fori_loop(0, _SECULAR_STEPS, newton, start))

    # The hard case: a concave model's minimum is on the boundary, reached along its lowest axis.
    lowest = position[0] + step[0]
    on_boundary = jnp.where(lowest < 0, -1, 1) * jnp.sqrt(jnp.maximum(lowest**2 - violation, 0))
    return axes @ step.at[0].add(jnp.where(concave, on_boundary - lowest, 0))


def longest_step(curvature: Array, slope: Array, slack: Array) -> Array:
    """The largest t with ½·curvature·t² + slope·t ≤ slack, for slack ≥ 0; infinite if t is unbounded."""
    root = jnp.hypot(slope, jnp.sqrt(2 * jnp.maximum(curvature, 0)) * jnp.sqrt(slack))
    return jnp.where(
        slope > 0, divide(2 * slack, slope + root), divide(root - slope, jnp.maximum(curvature, 0), jnp.inf)
    )


def shrinkage(value: Array, depth: Array) -> Array:
    """The factor, at most 1, that scales x into an ellipsoid about 0, for value = h(x) and depth = −h(0)."""
    return jnp.where(value > 0, inward_factor(value) * jnp.sqrt(depth / (value + depth)), 1)
