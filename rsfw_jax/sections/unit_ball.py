"""A position in a ball or a diagonal ellipsoid, in variables that make the set the unit ball.

Here the set's lowest point along a gradient has a closed form, and so has that of a random section. The
random rows therefore need no product with the data, unless a step is taken along them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..geometry.ellipsoid_region import EllipsoidRegion
from ..geometry.geometry import Geometry
from ..linalg.probes import quick_gaussian_rows
from ..linalg.products import dots, inner, times, times_transpose
from ..linalg.trust_region import Descent, Preconditioner, at_rest
from ..linalg.vectors import divide, eps, finite_part, norm
from .problem import Position


def is_scaled_ball(geometry: Geometry) -> bool:
    return geometry.is_ellipsoid and geometry.metric.diagonal is not None


def metric_diagonal(geometry: Geometry) -> Array:
    assert geometry.metric.diagonal is not None
    return geometry.metric.diagonal


def _semi_axes(geometry: Geometry) -> Array:
    return jnp.sqrt(2 * geometry.depths[0]) / jnp.sqrt(metric_diagonal(geometry))


def gap_at(geometry: Geometry, x: Array, gradient: Array, unit: Array | float = 1.0) -> Array:
    """An estimate of the Frank-Wolfe gap, or zero if that overflows. It is worked out in this `unit`."""
    axes = _semi_axes(geometry)
    scaled = divide(axes, jnp.asarray(unit, x.dtype)) * gradient
    radial, squared_length = dots((scaled, geometry.from_center(x) / axes), (scaled, scaled))
    return jnp.maximum(finite_part(unit * (radial + jnp.sqrt(squared_length))), 0)


class UnitBall(NamedTuple):
    """The objective is scaled too, to a gradient of length 1, so that no square overflows."""

    position: Position
    gradient: Array
    """∇f in the user's variables."""
    axes: Array
    """The set's semi-axes, which turn a step into the user's variables. A scalar for a ball."""
    length: Array
    """What the objective is divided by."""

    @classmethod
    def at(cls, position: Position, gradient: Array) -> "UnitBall":
        axes = _semi_axes(position.problem.geometry)
        return cls(position, gradient, axes, norm(axes * gradient))

    @property
    def weights(self) -> Array:
        """The factors that turn a gradient in the user's variables into one in these."""
        return divide(self.axes, self.length)

    @property
    def outward(self) -> Array:
        return self.position.problem.geometry.from_center(self.position.point.vector)

    def at_rest(self) -> tuple[Array, Descent]:
        """The iterate in these variables, and the state from which `minimize_in_ball` sets out."""
        geometry, start = self.position.problem.geometry, self.outward / self.axes
        ((constraint, seen),) = geometry.members(self.position.point)
        return start, at_rest(
            start, self.weights * self.gradient, -constraint.value(seen) / geometry.depths[0]
        )

    def scaled(self, hessian_times: Callable[[Array], Array]) -> Callable[[Array], Array]:
        weights = self.weights
        return lambda vector: weights * hessian_times(self.axes * vector)

    def jacobi(self, diagonal: Array) -> Preconditioner:
        """The preconditioner for a Hessian with about this `diagonal`, given the multiplier."""
        diagonal = jnp.abs(self.weights * self.axes * diagonal)
        floor = eps(diagonal) ** 2 * jnp.max(diagonal)
        diagonal = jnp.where(floor > 0, jnp.where(diagonal > floor, diagonal, jnp.mean(diagonal)), 1)

        def precondition(residual: Array, point: Array, multiplier: Array) -> tuple[Array, Array]:
            inverse = 1 / (diagonal + multiplier)
            return inverse * residual, inverse * point

        return precondition

    def fixed(self, inverse: Callable[[Array], Array]) -> Preconditioner:
        """The preconditioner from an `inverse` on rows in the user's variables, whatever the multiplier."""
        relative = self.axes / jnp.max(self.axes)

        def precondition(residual: Array, point: Array, _multiplier: Array) -> tuple[Array, Array]:
            rows = inverse(jnp.stack([residual, point]) / relative) / relative
            return rows[0], rows[1]

        return precondition

    def to_vertex(self) -> Array:
        """The step to the set's lowest point along the gradient."""
        return -self.axes * (self.weights * self.gradient) - self.outward

    def to_random_vertex(self, seed: Array, count: int) -> tuple[Array, Array, Array]:
        """The same in the section of `count` Haar rows, with its gap and its squared length."""
        step = jnp.zeros_like(self.gradient)
        if count:
            geometry, position = self.position.problem.geometry, self.position
            ((constraint, seen),) = geometry.members(position.point)
            rows = quick_gaussian_rows(seed, position.step_index, count, self.gradient)
            gram = times_transpose(rows * metric_diagonal(geometry), rows)
            normal, slack = inner(rows, constraint.gradient(seen)), -constraint.value(seen)
            step = times(
                EllipsoidRegion.from_gram(gram, normal, slack).vertex(inner(rows, self.gradient)), rows
            )
        slope, squared_length = dots((self.gradient, step), (step, step))
        return step, jnp.maximum(-slope, 0), squared_length
