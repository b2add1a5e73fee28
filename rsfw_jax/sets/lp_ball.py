"""Balls of an ℓp norm."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.constraint import Constraint
from ..geometry.geometry import Geometry
from ..geometry.margins import SUM_ROUNDINGS, inward_factor
from ..geometry.oracle import Gradient, Oracle
from ..inputs import checks
from ..inputs.layout import Layout
from ..linalg.lifted import Lifted
from ..linalg.products import inner, times_transpose
from ..linalg.vectors import attainable_accuracy, divide, eps
from ..runtime.causes import Cause, first_cause, first_of
from ..runtime.trees import cast
from .base import ConvexSet
from .ellipsoid_geometry import radius_fault
from .lp_projection import dual_direction, p_norm, project_on_unit_ball
from .smooth_set import SmoothSet

# A gradient step longer than this many radii projects to about the vertex, with lost digits. The vertex is
# used instead.
_LONGEST_GRADIENT_STEP = 1e3


class LpBall(SmoothSet):
    """The points with ‖x‖_p ≤ radius, for 1 < p < ∞. The paper's theorems cover p = 2 alone.

    For p > 2 the set is not strongly convex, and for p < 2 no ball rolls inside it where an entry is zero.
    """

    p: Array
    radius: Array

    def __init__(self, p: Any, radius: Any) -> None:
        rule = "finite and above 1 (for 1 use L1Ball, and for ∞ use Bounds)"
        self.p = checks.scalar(p, "p", lambda known: known > 1, rule)
        self.radius = checks.positive(radius, "radius")

    def conformed_to(self, layout: Layout) -> ConvexSet:
        layout.require_real("LpBall", "use a SublevelSet of the moduli, with flat=False")
        return cast(self, layout.dtype)

    def constraint_functions(self, like: Array) -> tuple[Constraint, ...]:
        return (_SquaredNorm(self.p, self.radius),)

    def build_geometry(self, start: Array) -> Geometry:
        p, radius, depth = self.p, self.radius, self.radius**2 / 2

        def lmo(g: Array) -> Array:
            direction = dual_direction(g, p / (p - 1))
            return -radius * divide(direction, p_norm(direction, p))

        def pull_inside(x: Array) -> Array:
            length = p_norm(x, p)
            return jnp.where(length > radius, inward_factor(x) * radius * divide(x, length), x)

        def guides(point: Lifted, gradient: Gradient) -> list[Array]:
            x, residual = point.vector, gradient.residual
            return [residual / coordinate_curvatures(x, p), residual, lmo(gradient.vector) - x]

        def projected_step(point: Lifted, gradient: Gradient, curvature: Array) -> Array:
            x, g = point.vector, gradient.vector
            is_linear = jnp.max(jnp.abs(g)) >= _LONGEST_GRADIENT_STEP * radius * curvature
            target = (x - jnp.where(is_linear, 0, divide(g, curvature))) / radius
            return jnp.where(is_linear, lmo(g), pull_inside(radius * project_on_unit_ball(target, p))) - x

        return Geometry(
            constraints=self.constraint_functions(start),
            depths=(depth,),
            oracle=Oracle.exact(lmo, pull_inside)._replace(failure=Cause.OVERFLOW),
            fault=first_of(first_cause((~((p > 1) & jnp.isfinite(p)), Cause.EXPONENT)), radius_fault(radius)),
            guides=guides,
            projected_step=projected_step,
        )


def coordinate_curvatures(x: Array, p: Array) -> Array:
    """The diagonal part of the Hessian of ½‖x‖_p².

    At a zero coordinate it is 0 or ∞. The floors keep it within what a factorisation in this dtype resolves.
    """
    shares = divide(jnp.abs(x), p_norm(x, p), 1.0)
    return (p - 1) * jnp.maximum(jnp.maximum(shares, attainable_accuracy(x)) ** (p - 2), eps(x) ** 0.5)


class _SquaredNorm(Constraint):
    """½(‖x‖_p² − R²). For p = 2 it is the constraint function of `Ball`."""

    p: Array
    radius: Array

    def value(self, point: Lifted) -> Array:
        return p_norm(point.vector, self.p) ** 2 / 2 - self.radius**2 / 2

    def __call__(self, x: Array) -> Array:
        # Moving zero coordinates to ε·R gives their second derivatives the right limit.
        floor = eps(x) * jax.lax.stop_gradient(self.radius)
        return self.value(Lifted(jnp.where(x == 0, x + floor, x)))

    def gradient(self, point: Lifted) -> Array:
        return p_norm(point.vector, self.p) * dual_direction(point.vector, self.p)

    def curvature(self, point: Lifted, block: Lifted, gram: Array) -> Array:
        x, rows = point.vector, block.vector
        outward = inner(rows, dual_direction(x, self.p))
        # The norm is linear along x. Removing that direction first keeps the sum positive semidefinite.
        across = rows - outward[:, None] * divide(x, p_norm(x, self.p))
        turning = times_transpose(across * coordinate_curvatures(x, self.p), across)
        return turning + jnp.outer(outward, outward)

    def strong_convexity(self) -> Array:
        return jnp.where(self.p <= 2, self.p - 1, 0)

    def enclosing_box(self) -> tuple[Array, Array]:
        return -self.radius, self.radius

    def rounding(self, point: Lifted) -> Array:
        return SUM_ROUNDINGS * eps(point.vector) * self.radius**2 / 2
