"""Balls of an ℓp norm."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg import checks
from ..linalg.arrays import cast, divide, eps
from ..linalg.layout import Layout
from ..linalg.lifted import Lifted
from ..linalg.products import inner, times_transpose
from .curved_geometry import CurvedGeometry
from .geometry import Gradient
from .lp_projection import project_on_unit_ball
from .smooth_set import SmoothSet

# A gradient step of more radii than this projects to about the vertex, and would lose digits on the way.
_LONGEST_GRADIENT_STEP = 1e3
# Norms that differ by this many roundings count as equal.
_LEVEL_ROUNDINGS = 16


class LpBall(SmoothSet):
    """The points with ‖x‖_p ≤ radius, for 1 < p < ∞. The paper's theorems cover p = 2 alone."""

    p: Array
    radius: Array

    def __init__(self, p: Any, radius: Any) -> None:
        self.p = checks.scalar(p, "p", lambda known: known > 1, "finite and above 1 (1 and ∞ give polytopes)")
        self.radius = checks.positive(radius, "radius")

    def _geometry(self, layout: Layout) -> "LpGeometry":
        layout.require_real("LpBall", "use a SublevelSet of the moduli, with flat=False")
        return LpGeometry(*cast((self.p, self.radius), layout.dtype))


def _power(magnitudes: Array, exponent: Array) -> Array:
    """magnitudes ** exponent, with value and derivatives zero where a magnitude is zero."""
    zero = magnitudes == 0
    return jnp.where(zero, 0, jnp.where(zero, 1, magnitudes) ** exponent)


def _p_norm(x: Array, p: Array) -> Array:
    largest = jnp.max(jnp.abs(x))
    return largest * _power(jnp.sum(_power(divide(jnp.abs(x), largest), p)), 1 / p)


def _dual_direction(x: Array, p: Array) -> Array:
    """The gradient of ‖·‖_p at x, a unit vector of the dual norm."""
    scaled = divide(x, jnp.max(jnp.abs(x)))
    powers = _power(jnp.abs(scaled), p - 1)
    return jnp.sign(x) * powers * _power(powers @ jnp.abs(scaled), 1 / p - 1)


def _relative_growth(x: Array, step: Array, p: Array) -> Array:
    """‖x + step‖_p / ‖x‖_p − 1 where that is small, with the accuracy of the step rather than of x."""
    length, ratio = _p_norm(x, p), divide(step, x, jnp.inf)
    old, new = (_power(divide(jnp.abs(vector), length), p) for vector in (x, x + step))
    return jnp.sum(jnp.where(p * jnp.abs(ratio) < 0.5, old * jnp.expm1(p * jnp.log1p(ratio)), new - old)) / p


class LpGeometry(CurvedGeometry):
    """The excess is ½(‖x‖_p² − R²), which for p = 2 is the ball's."""

    p: Array
    radius: Array

    def is_valid(self) -> Array:
        return (self.p > 1) & (self.radius > 0) & jnp.isfinite(self.p + self.depth())

    def depth(self) -> Array:
        return self.radius**2 / 2

    def typical_bend(self) -> Array:
        return jnp.ones_like(self.radius)

    def excess(self, point: Lifted) -> Array:
        return _p_norm(point.vector, self.p) ** 2 / 2 - self.depth()

    def excess_at(self, x: Array) -> Array:
        # Lifting zero coordinates by a rounding error gives them the right limit of second derivatives.
        floor = eps(x) * jax.lax.stop_gradient(self.radius)
        return self.excess(Lifted(jnp.where(x == 0, x + floor, x)))

    def rounding(self, point: Lifted) -> Array:
        return 4 * eps(point.vector) * self.depth()

    def normal(self, point: Lifted) -> Array:
        return _p_norm(point.vector, self.p) * _dual_direction(point.vector, self.p)

    def _coordinate_curvatures(self, x: Array) -> Array:
        """The diagonal part of the Hessian. At a zero coordinate it is 0 or ∞, and is kept finite."""
        shares = divide(jnp.abs(x), _p_norm(x, self.p), 1.0)
        return (self.p - 1) * jnp.maximum(jnp.maximum(shares, eps(x) ** 0.75) ** (self.p - 2), eps(x) ** 0.5)

    def bend(self, point: Lifted, block: Lifted, gram: Array) -> Array:
        x, rows = point.vector, block.vector
        outward = inner(rows, _dual_direction(x, self.p))
        # The norm is linear along x. Removing that direction first keeps the sum positive semidefinite.
        across = rows - outward[:, None] * divide(x, _p_norm(x, self.p))
        return times_transpose(across * self._coordinate_curvatures(x), across) + jnp.outer(outward, outward)

    def pull_inside(self, x: Array) -> Array:
        length = _p_norm(x, self.p)
        return jnp.where(length > self.radius, (1 - 2 * eps(x)) * self.radius * divide(x, length), x)

    def vertex(self, point: Lifted, gradient: Gradient, warm_start: Array) -> Array:
        direction = _dual_direction(gradient.vector, self.p / (self.p - 1))
        return -self.radius * divide(direction, _p_norm(direction, self.p))

    def guides(self, point: Lifted, gradient: Gradient) -> Array:
        residual = self.residual(point, gradient)
        towards_vertex = self.vertex(point, gradient, point.vector) - point.vector
        return jnp.stack([residual / self._coordinate_curvatures(point.vector), residual, towards_vertex])

    def lead(self, point: Lifted, gradient: Gradient, curvature: Array) -> Array:
        x, g = point.vector, gradient.vector
        is_linear = jnp.max(jnp.abs(g)) >= _LONGEST_GRADIENT_STEP * self.radius * curvature
        target = (x - jnp.where(is_linear, 0, divide(g, curvature))) / self.radius
        projected = self.pull_inside(self.radius * project_on_unit_ball(target, self.p))
        step = jnp.where(is_linear, self.vertex(point, gradient, x), projected) - x
        # Near the optimum, rounding in the projection's length costs more than the step gains. So a
        # step from the boundary to the boundary is made to keep the norm exactly.
        growth = _relative_growth(x, step, self.p)
        is_level = (jnp.abs(growth) <= _LEVEL_ROUNDINGS * eps(x)) & (
            self.excess(point) >= -_LEVEL_ROUNDINGS * self.rounding(point)
        )
        return step - jnp.where(is_level, growth, 0) * (x + step)
