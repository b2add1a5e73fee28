"""What all sets with a smooth constraint function share."""

import abc

import jax.numpy as jnp
from jax import Array

from ..linalg.arrays import divide
from ..linalg.lifted import Lifted
from .geometry import Geometry, Gradient


class SmoothGeometry(Geometry):
    """The set where a smooth convex function, the excess, is not positive."""

    @abc.abstractmethod
    def excess(self, point: Lifted) -> Array: ...

    @abc.abstractmethod
    def normal(self, point: Lifted) -> Array:
        """The gradient of the excess."""

    @abc.abstractmethod
    def rounding(self, point: Lifted) -> Array:
        """The size of the rounding error in `excess`."""

    @abc.abstractmethod
    def depth(self) -> Array:
        """Minus the excess at the interior point."""

    def prepared_for_membership(self, like: Array) -> "SmoothGeometry":
        """The geometry after as much of its one-off work as `contains` needs."""
        return self

    def can_pull_inside(self) -> Array:
        """Whether the set is sound enough for `pull_inside`, which does not need it to be bounded."""
        return self.is_valid()

    def lift(self, x: Array) -> Lifted:
        return Lifted(x, (), self.point_image(x))

    def excess_at(self, x: Array) -> Array:
        """The excess from scratch, differentiable in x and in the set's parameters."""
        return self.excess(self.lift(x))

    def contains(self, x: Array) -> Array:
        point = self.lift(x)
        excess = self.excess(point)
        return jnp.isfinite(excess) & (excess <= 8 * self.rounding(point))

    def contains_surely(self, x: Array) -> Array:
        point = self.lift(x)
        return self.excess(point) <= -self.rounding(point)

    def admits(self, x: Array) -> Array:
        return self.admits_point(self.lift(x))

    def admits_point(self, point: Lifted) -> Array:
        # The second term admits a float32 boundary point in a float64 solve.
        excess = self.excess(point)
        return jnp.isfinite(excess) & (excess <= 32 * self.rounding(point) + 1e-6 * self.depth())

    def fingerprint(self, point: Lifted) -> Array:
        return jnp.abs(self.excess(point)) + self.depth()

    def radial_slopes(self, point: Lifted, gradient: Gradient) -> tuple[Array, Array]:
        """The slopes of the objective and of the excess along x − centre."""
        outward = self.from_center(point.vector)
        return gradient.vector @ outward, self.normal(point) @ outward

    def radial_work(self, point: Lifted, gradient: Gradient) -> Array:
        return jnp.abs(self.radial_slopes(point, gradient)[0])

    def radial_multiplier(self, point: Lifted, gradient: Gradient) -> Array:
        """The ν ≥ 0 that makes g + ν·normal orthogonal to x − centre."""
        objective_slope, excess_slope = self.radial_slopes(point, gradient)
        return jnp.where(excess_slope > 0, jnp.maximum(divide(-objective_slope, excess_slope), 0), 0)

    def multiplier(self, point: Lifted, gradient: Gradient, scale: Array) -> Array:
        # Of the multiplier and the slack, the relatively smaller one is the one that tends to zero.
        estimate, slack = self.radial_multiplier(point, gradient), -self.excess(point)
        binds = (estimate * self.depth() >= scale * (slack / self.depth())) | (
            slack <= 32 * self.rounding(point)
        )
        return jnp.where(binds, estimate, 0)

    def residual(self, point: Lifted, gradient: Gradient) -> Array:
        """g + ν·normal, which vanishes at the optimum."""
        return gradient.vector + self.radial_multiplier(point, gradient) * self.normal(point)
