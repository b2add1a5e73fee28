"""A point of a ball or a diagonal ellipsoid, in variables that make the set the unit ball.

Here the set's lowest point along a gradient has a closed form, and so has that of a random section. The
random rows therefore need no product with the data, unless a step is taken along them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.ellipsoid_region import EllipsoidRegion
from ..geometry.geometry import Geometry
from ..linalg.factorisations import eigh
from ..linalg.gram import LowRank
from ..linalg.probes import quick_gaussian_rows
from ..linalg.products import dots, inner, times, times_transpose
from ..linalg.trust_region import Preconditioner, TrustRegionRun, at_rest
from ..linalg.vectors import divide, eps, norm


def is_scaled_ball(geometry: Geometry) -> bool:
    return geometry.is_ellipsoid and geometry.metric.diagonal is not None


def metric_diagonal(geometry: Geometry) -> Array:
    assert geometry.metric.diagonal is not None
    return geometry.metric.diagonal


def semi_axes(geometry: Geometry) -> Array:
    """A scalar for a ball."""
    return jnp.sqrt(2 * geometry.depths[0]) / jnp.sqrt(metric_diagonal(geometry))


class UnitBall(NamedTuple):
    """A point and its gradient in those variables. f is scaled to ‖gradient‖ = 1, so no square overflows."""

    point: Array
    gradient: Array
    axes: Array
    """The set's semi-axes, which turn a step into the user's variables."""
    length: Array
    """What the objective is divided by."""
    room: Array
    """1 − ‖point‖²"""

    @classmethod
    def at(
        cls, geometry: Geometry, x: Array, gradient: Array, known: tuple[Array, Array] | None = None
    ) -> "UnitBall":
        """The scaled form of `x` and its `gradient`. The `length` and the `room` may be `known` already."""
        axes = semi_axes(geometry)
        point, scaled = geometry.from_center(x) / axes, axes * gradient
        length, room = known or (norm(scaled), jnp.maximum(1 - jnp.sum(point**2), 0))
        return cls(point, scaled * divide(1.0, length), axes, length, room)

    @property
    def gap(self) -> Array:
        """The Frank-Wolfe gap in the user's units, as a sum of terms that do not cancel."""
        (squared_distance,) = dots((self.to_vertex, self.to_vertex))
        return self.length * (squared_distance + self.room) / 2

    @property
    def to_vertex(self) -> Array:
        """The step to the set's lowest point along the gradient."""
        return -self.gradient - self.point

    @property
    def shape(self) -> Array:
        """The semi-axes relative to the longest."""
        return self.axes / jnp.max(self.axes) if self.axes.ndim else jnp.ones_like(self.axes)

    @property
    def weights(self) -> Array:
        """The factors that turn a gradient in the user's variables into one in these."""
        return divide(self.axes, self.length)

    def at_rest(self) -> TrustRegionRun:
        """The initial state for `minimize_in_ball`."""
        return at_rest(self.point, self.gradient, self.room)

    def scaled(self, hessian_times: Callable[[Array], Array]) -> Callable[[Array], Array]:
        weights = self.weights
        return lambda vector: weights * hessian_times(self.axes * vector)

    def jacobi(self, diagonal: Array, shift: Array | float = 0.0) -> Preconditioner:
        """The preconditioner for a Hessian with about this `diagonal`, given the multiplier."""
        diagonal = jnp.abs(self.weights * self.axes * diagonal)
        floor = eps(diagonal) ** 2 * jnp.max(diagonal)
        diagonal = jnp.where(floor > 0, jnp.where(diagonal > floor, diagonal, jnp.mean(diagonal)), 1) + shift

        def precondition(residual: Array, point: Array, multiplier: Array) -> tuple[Array, Array]:
            inverse = 1 / (diagonal + multiplier)
            return inverse * residual, inverse * point

        return precondition

    def spectral(self, hessian: LowRank, shift: Array | float = 0.0) -> Preconditioner:
        """The preconditioner for a `hessian` that is small enough to be diagonalised."""
        scales = self.weights * self.axes
        rows = hessian.rows * jnp.sqrt(scales)
        curvatures, basis = eigh(rows.T @ rows + jnp.diag(scales * hessian.diagonal))
        floor = eps(basis) * curvatures[-1]
        curvatures = jnp.where(floor > 0, jnp.maximum(curvatures, floor), 1) + shift

        def precondition(residual: Array, point: Array, multiplier: Array) -> tuple[Array, Array]:
            rows = jnp.stack([residual, point]) @ basis / (curvatures + multiplier) @ basis.T
            return rows[0], rows[1]

        return precondition

    def fixed(self, inverse: Callable[[Array], Array]) -> Preconditioner:
        """The preconditioner from an `inverse` on rows in the user's variables, whatever the multiplier."""
        shape = self.shape

        def precondition(residual: Array, point: Array, _multiplier: Array) -> tuple[Array, Array]:
            rows = inverse(jnp.stack([residual, point]) / shape) / shape
            return rows[0], rows[1]

        return precondition

    def to_random_vertex(self, seed: Array, step_index: Array, count: int) -> Array:
        """The step to the lowest point along the gradient in the section of `count` Haar rows."""
        if count == 0:
            return jnp.zeros_like(self.point)
        rows = quick_gaussian_rows(seed, step_index, count, self.point) / self.shape
        if count == 1:
            row = jax.lax.optimization_barrier(rows[0])  # Or else each sum would draw it again.
            squared_length, outwards, slope = dots((row, row), (row, self.point), (row, self.gradient))
            sense = -jnp.sign(slope)
            root, outwards = jnp.sqrt(outwards**2 + squared_length * self.room), sense * outwards
            length = jnp.where(
                outwards > 0, self.room / (root + outwards), (root - outwards) / squared_length
            )
            return sense * length * row
        region = EllipsoidRegion.from_gram(
            times_transpose(rows, rows), inner(rows, self.point), self.room / 2
        )
        return times(region.vertex(inner(rows, self.gradient)), rows)

    def random_segment(self, seed: Array, step_index: Array, count: int) -> tuple[Array, Array, Array]:
        """The step of `to_random_vertex` in the user's variables, with its gap and its squared length."""
        scaled = self.to_random_vertex(seed, step_index, count)
        step = self.axes * scaled
        slope, squared_length = dots((self.gradient, scaled), (step, step))
        return step, jnp.maximum(-self.length * slope, 0), squared_length
