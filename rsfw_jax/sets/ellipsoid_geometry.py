"""The parts of an ellipsoid's geometry: its constraint function, its metric and its oracle."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..geometry.constraint import Constraint
from ..geometry.geometry import Geometry
from ..geometry.margins import NORM_ROUNDINGS, SUM_ROUNDINGS, inward_factor
from ..geometry.metric import Metric
from ..geometry.oracle import Gradient, Oracle, Request
from ..linalg.conjugate_gradients import KrylovRun, conjugate_gradients
from ..linalg.lifted import Lifted
from ..linalg.operators import Factor, Operator
from ..linalg.rows import Rows
from ..linalg.vectors import divide, eps, norm
from ..runtime.causes import Cause, first_cause, first_of
from ..runtime.trees import all_finite, without_tangents

# The certificate is infinite once ε·ΣHᵢᵢ(x − c)ᵢ², the rounding error of xᵀHx, exceeds this share of R².
_LARGEST_ROUNDING_SHARE = 1 / 16


class EllipsoidConstraint(Constraint):
    """½((x − c)ᵀH(x − c) − R²). The image of a row p is Hp, and that of a point H(x − c).

    A diagonal H has no images: it is applied afresh.
    """

    operator: Operator
    radius: Array
    center: Array | None
    factor: Factor
    is_quadratic = True

    @classmethod
    def of(
        cls, operator: Operator, radius: Array, center: Array | None, like: Array
    ) -> "EllipsoidConstraint":
        """The constraint with H factorised. XLA drops the factorisation if it is unused, as in `contains`."""
        return cls(operator, radius, center, without_tangents(operator).factor(like))

    def from_center(self, x: Array) -> Array:
        return x if self.center is None else x - self.center

    def image(self, rows: Rows) -> Any:
        return () if self.operator.is_cheap else self.operator.apply(rows)

    def lift(self, x: Array) -> Lifted:
        return Lifted(x, (), self.image(Rows(self.from_center(x))))

    def gradient(self, point: Lifted) -> Array:
        return self.operator(self.from_center(point.vector)) if self.operator.is_cheap else point.set_image

    def value(self, point: Lifted) -> Array:
        return (jnp.sum(self.from_center(point.vector) * self.gradient(point)) - self.radius**2) / 2

    def hessian_operator(self, x: Array) -> Callable[[Array], Array]:
        return self.operator

    def enclosing_box(self) -> tuple[Array, Array] | None:
        if not self.operator.is_cheap:
            return None
        center = jnp.zeros_like(self.radius) if self.center is None else self.center
        reach = self.radius / jnp.sqrt(self.factor.diagonal)
        reach = reach + SUM_ROUNDINGS * eps(reach) * (reach + jnp.abs(center))
        return center - reach, center + reach

    def magnitude(self, vector: Array) -> Array:
        """ΣHᵢᵢvᵢ², the size of the terms that cancel in vᵀHv."""
        return jnp.sum(self.factor.diagonal * vector * vector)

    def rounding(self, point: Lifted) -> Array:
        terms = self.magnitude(self.from_center(point.vector)) + self.radius**2 / 2
        return super().rounding(point) + eps(point.vector) * terms


def radius_fault(radius: Array) -> Array:
    is_sound = (radius > 0) & (radius**2 / 2 > 0) & jnp.isfinite(radius**2)
    return first_cause((~is_sound, Cause.RADIUS))


def ellipsoid_geometry(ellipsoid: EllipsoidConstraint, like: Array) -> Geometry:
    operator, factor, center = ellipsoid.operator, ellipsoid.factor, ellipsoid.center
    metric, floor = Metric.from_images(factor.solve), jnp.ones_like(ellipsoid.radius)
    if operator.is_cheap:
        metric = Metric.applying(operator, factor.solve, factor.diagonal)
    else:
        floor = operator.curvature_floor(factor, like)

    oracle = Oracle(
        vertex=lambda _point, gradient, _warm_start: _vertex(ellipsoid, gradient.vector),
        certificate=functools.partial(_certificate, ellipsoid, floor),
        pull_inside=functools.partial(_pull_inside, ellipsoid),
        failure=Cause.OVERFLOW if operator.is_cheap else Cause.SINGULAR_METRIC,
    )
    off_center = first_cause((center is not None and ~all_finite(center), Cause.CENTER))
    return Geometry(
        constraints=(ellipsoid,),
        depths=(ellipsoid.radius**2 / 2,),
        oracle=oracle,
        center=center,
        metric=metric,
        fault=first_of(radius_fault(ellipsoid.radius), off_center, factor.fault),
        guides=(lambda _point, gradient: [factor.solve(gradient.residual)]) if factor.is_scalar else None,
    )


def _length_in_metric(ellipsoid: EllipsoidConstraint, direction: Array) -> Array:
    return jnp.sqrt(jnp.sum(direction * ellipsoid.operator(direction)))


def _pull_inside(ellipsoid: EllipsoidConstraint, x: Array) -> Array:
    outward = ellipsoid.from_center(x)
    length = norm(outward)
    direction = divide(outward, length)
    longest = ellipsoid.radius / _length_in_metric(ellipsoid, direction)
    inside = inward_factor(x) * longest * direction
    return jnp.where(length > longest, inside if ellipsoid.center is None else ellipsoid.center + inside, x)


def _vertex(ellipsoid: EllipsoidConstraint, g: Array) -> Array:
    factor = ellipsoid.factor
    if factor.exact:
        direction = factor.solve(divide(g, norm(g)))
    else:
        accuracy = eps(g) ** 0.5
        run, _ = conjugate_gradients(
            ellipsoid.operator, g, lambda run: run.error_bound() <= accuracy * run.energy, factor.solve
        )
        direction = jnp.where(run.indefinite, jnp.nan, run.solution)
    direction = divide(direction, norm(direction))
    outward = -ellipsoid.radius * divide(direction, _length_in_metric(ellipsoid, direction))
    return outward if ellipsoid.center is None else ellipsoid.center + outward


def _certificate(
    ellipsoid: EllipsoidConstraint, floor: Array, point: Lifted, gradient: Gradient, request: Request
) -> Array:
    """The gap g·(x − c) + R·√(gᵀH⁻¹g). `floor` is H's `curvature_floor`.

    The two terms cancel near the optimum, so each gets an allowance for rounding. The first gets 4ε times the
    sizes of its terms. gᵀH⁻¹g gets 8ε of itself and, unless H is the identity, 4ε·ΣHᵢᵢyᵢ² for y = H⁻¹g. If it
    comes from conjugate gradients, it is recomputed from their solution, and 4 times the difference is added.
    """
    factor, outward, roundoff = ellipsoid.factor, ellipsoid.from_center(point.vector), eps(point.vector)
    terms, length = gradient.vector * outward, norm(gradient.vector)
    uphill = divide(gradient.vector, length)

    def gap(energy: Array) -> Array:
        return jnp.sum(terms) + ellipsoid.radius * length * jnp.sqrt(energy)

    if factor.exact:
        solution = factor.solve(uphill)
        energy = jnp.sum(uphill * solution)
    else:

        def is_enough(run: KrylovRun) -> Array:
            upper = gap(run.energy + 2 * run.error_bound_above(floor))
            return (floor == 0) | request.is_answered(gap(run.energy), upper)

        run, _ = conjugate_gradients(ellipsoid.operator, gradient.vector, is_enough, factor.solve)
        solution = run.solution
        recomputed = jnp.sum(solution * (2 * uphill - ellipsoid.operator(solution)))
        energy = run.energy + run.error_bound_above(floor) + SUM_ROUNDINGS * jnp.abs(recomputed - run.energy)
    # A point this far out shows that H is singular to working precision, which voids the bound.
    is_singular = roundoff * ellipsoid.magnitude(outward) > _LARGEST_ROUNDING_SHARE * ellipsoid.radius**2
    energy = jnp.where(is_singular | ~(floor > 0), jnp.inf, energy)
    cancelling = 0 if factor.is_scalar and factor.exact else ellipsoid.magnitude(solution)
    energy = energy + roundoff * (NORM_ROUNDINGS * energy + SUM_ROUNDINGS * cancelling)
    bound = jnp.maximum(gap(energy) + SUM_ROUNDINGS * roundoff * jnp.sum(jnp.abs(terms)), 0)
    return jnp.where(length == 0, 0, bound)
