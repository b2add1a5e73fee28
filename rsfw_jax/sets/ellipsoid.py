"""Balls and ellipsoids."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linalg import checks
from ..linalg.arrays import cast, divide, eps, norm
from ..linalg.conjugate_gradients import conjugate_gradients
from ..linalg.conversion import as_operator
from ..linalg.flat_functions import FlatMap
from ..linalg.layout import Layout, flatten
from ..linalg.lifted import Lifted
from ..linalg.operators import Diagonal, Factor, Identity, MatrixFree, Operator
from ..linalg.products import inner, times_transpose
from ..linalg.rows import Rows
from .geometry import Gradient, Request
from .quadratic_geometry import QuadraticGeometry
from .smooth_set import SmoothSet


class Ellipsoid(SmoothSet):
    """The points with (x − center)ᵀ·metric·(x − center) ≤ radius².

    `metric` is symmetric positive definite: a diagonal (1-D), a matrix, a SciPy sparse matrix, a
    `FeatureKernel`, an operator with a method `mv` (as in lineax), or a function `v -> Mv`.
    It acts on the flattened variable. With `flat=False` a function or an operator gets v in the
    variable's own structure, and returns that structure.
    """

    metric: Operator
    radius: Array
    center: Array | None
    flat: bool = eqx.field(static=True)
    _center_layout: Layout | None = eqx.field(static=True, repr=False)

    def __init__(self, metric: Any, radius: Any = 1.0, center: Any = None, *, flat: bool = True) -> None:
        self.metric = as_operator(metric, "metric")
        self.radius = checks.positive(radius, "radius")
        self.center, self._center_layout = (None, None) if center is None else flatten(center, "center")
        self.flat = checks.flag(flat, "flat")
        diagonal = checks.concrete(self.metric.entries) if isinstance(self.metric, Diagonal) else None
        if diagonal is not None and not np.all((diagonal > 0) & np.isfinite(diagonal)):
            raise ValueError(
                "metric must be positive definite and finite, but its diagonal spans "
                f"{diagonal.min()} to {diagonal.max()}"
            )

    def _geometry(self, layout: Layout) -> "EllipsoidGeometry":
        metric, center = self.metric, self.center
        if center is not None:
            if self._center_layout is not None:
                center = layout.embed(center, self._center_layout, "center")
            checks.same_size("center", len(center), layout.size)
        if layout.is_complex and metric.size not in (None, layout.size):
            raise ValueError(
                f"metric has size {metric.size}, but acts on {layout.describe_flat()}. "
                "Give a Hermitian H as the function lambda z: H @ z, with flat=False."
            )
        if isinstance(metric, MatrixFree) and not self.flat:
            metric = MatrixFree(FlatMap(metric.action, (), layout, "metric"))
        radius, center = cast((self.radius, center), layout.dtype)
        return EllipsoidGeometry(radius, metric.conform(layout.flat, "metric"), center)


class Ball(Ellipsoid):
    """The points with ‖x − center‖ ≤ radius."""

    def __init__(self, radius: Any, center: Any = None) -> None:
        super().__init__(Identity(), radius, center)


class EllipsoidGeometry(QuadraticGeometry):
    """The image of a row p is Hp, and that of a point H(x − c). A cheap H is applied afresh."""

    metric: Operator
    center: Array | None
    factor: Factor | None = None
    curvature_floor: Array | None = None

    @property
    def _factor(self) -> Factor:
        assert self.factor is not None, "the geometry has not been prepared"
        return self.factor

    def prepared(self, start: Array, for_vertices: bool) -> Self:
        factor = self.metric.factor(start)
        floor = None if self.metric.is_cheap else self.metric.curvature_floor(factor, start)
        return dataclasses.replace(self, factor=factor, curvature_floor=floor)

    def prepared_for_membership(self, like: Array) -> Self:
        return self.prepared(like, for_vertices=False)  # Only the diagonal is read, so no factorisation runs.

    def _has_size_and_place(self) -> Array:
        centered = True if self.center is None else jnp.all(jnp.isfinite(self.center))
        return (self.depth() > 0) & (self.radius > 0) & jnp.isfinite(self.depth()) & centered

    def is_valid(self) -> Array:
        return self._factor.valid & self._has_size_and_place()

    def can_pull_inside(self) -> Array:
        return self.metric.is_semidefinite(self._factor) & self._has_size_and_place()

    def metric_diagonal(self) -> Array | None:
        return self.metric(jnp.ones_like(self.radius)) if self.metric.is_cheap else None

    def interior_point(self) -> Array | None:
        return self.center

    def image(self, rows: Rows) -> Any:
        return () if self.metric.is_cheap else self.metric.apply(rows)

    def point_image(self, x: Array) -> Any:
        return self.image(Rows(self.from_center(x)))

    def normal(self, point: Lifted) -> Array:
        return self.metric(self.from_center(point.vector)) if self.metric.is_cheap else point.set_image

    def squared_distance(self, point: Lifted) -> Array:
        return jnp.sum(self.from_center(point.vector) * self.normal(point))

    def normal_slopes(self, point: Lifted, directions: Lifted) -> Array:
        return inner(directions.vector, self.normal(point))

    def overlap(self, rows: Array, block: Lifted) -> Array:
        if self.metric.is_cheap:
            return times_transpose(self.metric(rows), block.vector)
        return times_transpose(rows, block.set_image)

    def precondition(self, rows: Array) -> Array:
        return self._factor.solve(rows)

    def _magnitude(self, vector: Array) -> Array:
        """The size of the terms that cancel in vᵀHv."""
        return jnp.sum(self._factor.diagonal * vector * vector)

    def rounding(self, point: Lifted) -> Array:
        of_entries = jnp.abs(self.normal(point)) @ jnp.abs(point.vector)
        return eps(point.vector) * (
            self._magnitude(self.from_center(point.vector)) + of_entries + self.depth()
        )

    def pull_inside(self, x: Array) -> Array:
        outward = self.from_center(x)
        length = norm(outward)
        direction = divide(outward, length)
        reach = self.radius / jnp.sqrt(jnp.sum(direction * self.metric(direction)))
        inside = (1 - 2 * eps(x)) * reach * direction
        return jnp.where(length > reach, inside if self.center is None else self.center + inside, x)

    def guides(self, point: Lifted, gradient: Gradient) -> Array:
        # H⁻¹ suits a binding constraint, and the identity a well-conditioned objective.
        residual = self.residual(point, gradient)
        if self._factor.is_scalar:
            return (residual if self.metric.is_cheap else self.precondition(residual))[None]
        return jnp.stack([self.precondition(residual), residual])

    def vertex(self, point: Lifted, gradient: Gradient, warm_start: Array) -> Array:
        if self._factor.exact:
            direction = self.precondition(divide(gradient.vector, norm(gradient.vector)))
        else:
            accuracy = eps(point.vector) ** 0.5
            state, _ = conjugate_gradients(
                self.metric,
                gradient.vector,
                lambda state: state.error_bound() <= accuracy * state.energy,
                self._factor.solve,
            )
            direction = jnp.where(state.indefinite, jnp.nan, state.solution)
        direction = divide(direction, norm(direction))
        outward = -self.radius * divide(direction, jnp.sqrt(jnp.sum(direction * self.metric(direction))))
        return outward if self.center is None else self.center + outward

    def certificate(self, point: Lifted, gradient: Gradient, request: Request) -> Array:
        """g·(x − c) + R·√(gᵀH⁻¹g), with the rounding of both terms added."""
        terms = gradient.vector * self.from_center(point.vector)
        radial, length = jnp.sum(terms), norm(gradient.vector)
        downhill = divide(gradient.vector, length)
        floor = jnp.ones_like(length) if self.curvature_floor is None else self.curvature_floor

        def gap(energy: Array) -> Array:
            return radial + self.radius * length * jnp.sqrt(energy)

        if self._factor.exact:
            solution = self.precondition(downhill)
            energy = jnp.sum(downhill * solution)
        else:
            state, _ = conjugate_gradients(
                self.metric,
                gradient.vector,
                lambda state: (
                    (floor == 0)
                    | request.is_answered(
                        gap(state.energy), gap(state.energy + 2 * state.error_bound_above(floor))
                    )
                ),
                self._factor.solve,
            )
            solution = state.solution
            recomputed = jnp.sum(solution * (2 * downhill - self.metric(solution)))
            energy = state.energy + state.error_bound_above(floor) + 4 * jnp.abs(recomputed - state.energy)
        # A point this far out shows that H is singular to working precision, which voids the bound.
        is_singular = 16 * eps(energy) * self._magnitude(self.from_center(point.vector)) > self.radius**2
        energy = jnp.where(is_singular | ~(floor > 0), jnp.inf, energy)
        # Without a true diagonal to go by, the disagreement above is the measure of cancellation.
        cancelling = 0 if self._factor.is_scalar else self._magnitude(solution)
        energy = energy + eps(energy) * (8 * energy + 4 * cancelling)
        bound = jnp.maximum(gap(energy) + 4 * eps(energy) * jnp.sum(jnp.abs(terms)), 0)
        return jnp.where(length == 0, 0, bound)
