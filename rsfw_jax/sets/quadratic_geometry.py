"""What all ellipsoids share: their sections are solved in closed form."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..linalg.lifted import Lifted
from ..linalg.quadratic_section import QuadraticSection, longest_step
from .smooth_geometry import SmoothGeometry


class QuadraticSlice(NamedTuple):
    """The steps z with ½zᵀ·gram·z + normal·z ≤ slack."""

    gram: Array
    normal: Array
    slack: Array

    def vertex(self, slopes: Array) -> Array:
        return QuadraticSection.from_gram(*self).vertex(slopes)

    def minimize(self, slopes: Array, hessian: Array) -> Array:
        return QuadraticSection.from_gram(*self).minimize(slopes, hessian)

    def estimate_gap(self, slopes: Array) -> Array:
        return QuadraticSection.from_gram(*self).gap(slopes)

    def within(self, coordinates: Array) -> "QuadraticSlice":
        return QuadraticSlice(coordinates @ self.gram @ coordinates.T, coordinates @ self.normal, self.slack)


class QuadraticGeometry(SmoothGeometry):
    """The excess is ½((x − c)ᵀH(x − c) − R²), and H is the metric."""

    radius: Array

    @abc.abstractmethod
    def squared_distance(self, point: Lifted) -> Array:
        """(x − c)ᵀH(x − c)"""

    @abc.abstractmethod
    def normal_slopes(self, point: Lifted, directions: Lifted) -> Array:
        """pᵀH(x − c) for one direction p or a block."""

    def excess(self, point: Lifted) -> Array:
        return (self.squared_distance(point) - self.radius**2) / 2

    def depth(self) -> Array:
        return self.radius**2 / 2

    def restrict(self, point: Lifted, block: Lifted, gram: Array) -> QuadraticSlice:
        return QuadraticSlice(gram, self.normal_slopes(point, block), -self.excess(point))

    def feasible_share(self, point: Lifted, direction: Lifted) -> Array:
        row = direction.as_block()
        slack = jnp.maximum(-self.excess(point), 0)
        return jnp.minimum(
            longest_step(self.inner(row, row)[0, 0], self.normal_slopes(point, direction), slack), 1
        )
