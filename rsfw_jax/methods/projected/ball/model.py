"""The minimum of f's second-order model over the ball, by conjugate gradients that follow its boundary."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ....linalg.products import dots
from ....linalg.trust_region import TrustRegionRun, minimize_in_ball
from ....linalg.vectors import LinearMap, divide, plain_norm
from ....sections.unit_ball import UnitBall

# The limit on the products of one step. Rounding can delay conjugate gradients well beyond n of them.
_LARGEST_BUDGET = 1024
_SPARE_PRODUCTS, _PRODUCTS_PER_DIMENSION = 50, 20
# The largest forcing term. Below it, the term is the last model's gradient error over its first residual.
_LOOSEST_FORCING = 0.1
# The last CG run is resumed if its model predicted the new gradient to within this share of the residual.
_FORESEEN = 0.01


def largest_budget(size: int) -> int:
    return min(_SPARE_PRODUCTS + _PRODUCTS_PER_DIMENSION * size, _LARGEST_BUDGET)


class LastRun(NamedTuple):
    """Where the last run of conjugate gradients ended. Only the variables are scaled here, and not f."""

    direction: Array
    gradient: Array
    """The gradient that the model predicted at the end of its step."""
    first_residual: Array

    @classmethod
    def none(cls, like: Array) -> "LastRun":
        return cls(jnp.zeros_like(like), jnp.zeros_like(like), jnp.zeros((), like.dtype))

    def onwards(self, ball: UnitBall, first: TrustRegionRun) -> tuple[Array, Array, Array]:
        """The current residual, the forcing term, and whether the last run can resume where it stopped.

        The forcing term is Eisenstat and Walker's first choice.
        """
        unforeseen = ball.gradient - divide(self.gradient, ball.length)
        residual, surprise = map(jnp.sqrt, dots((first.direction,) * 2, (unforeseen,) * 2))
        forcing = ball.length * surprise / self.first_residual
        forcing = jnp.where(forcing < _LOOSEST_FORCING, forcing, _LOOSEST_FORCING)
        return residual, forcing, surprise < _FORESEEN * residual


class Model(NamedTuple):
    """The quadratic with `ball`'s point and gradient, and the Hessian that `product` applies."""

    ball: UnitBall
    product: LinearMap
    point_image: Array
    """The Hessian times `ball.point`."""
    small_gap: Callable[[Array], Array]
    """The gap at which to stop, given the change of value."""
    small_residual: Array

    def minimize(self, first: TrustRegionRun, **options: Any) -> TrustRegionRun:
        def is_enough(change: Array, gap: Array, residual: Array) -> Array:
            return (gap <= self.small_gap(change)) | (residual <= self.small_residual)

        ball = self.ball
        return minimize_in_ball(
            self.product, ball.point, self.point_image, ball.gradient, first, is_enough=is_enough, **options
        )

    def gap_of(self, run: TrustRegionRun) -> Array:
        return jnp.sum(run.gradient * (self.ball.point + run.step)) + plain_norm(run.gradient)
