"""A smooth convex constraint function h, and searches along rays for the boundary of {x : h(x) ≤ 0}."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..inputs.closures import derivative_along
from ..linalg.lifted import Lifted
from ..linalg.products import inner, times_transpose
from ..linalg.rows import Rows
from ..linalg.vectors import eps, finite_part
from .boundary_search import boundary_step
from .margins import inward_factor

# A function has no derivatives on the edge of its domain, so a ray stops short by this many ε of its length.
_EDGE_ROUNDINGS = 8


class Constraint(eqx.Module):
    """The constraint h(x) ≤ 0 on flat vectors. Subclass it and define `value`.

    The other methods default to automatic differentiation. If h is expensive because of a linear map, define
    `image`: the solver then keeps that image with every point and row, and `value`, `gradient` and
    `curvature` can read it as `set_image`.
    """

    is_quadratic: ClassVar[bool] = False
    """Whether h is quadratic, with the geometry's metric as its Hessian. Sections then have a closed form."""

    @abc.abstractmethod
    def value(self, point: Lifted) -> Array:
        """h at `point.vector`."""

    def image(self, rows: Rows) -> Any:
        """A linear function of one row, or of each row of a block."""
        return ()

    def lift(self, x: Array) -> Lifted:
        """The point x with its image, which may differ from a row's by a constant."""
        return Lifted(x, (), self.image(Rows(x)))

    def __call__(self, x: Array) -> Array:
        """h(x) from scratch, differentiable in x and in the fields."""
        return self.value(self.lift(x))

    def gradient(self, point: Lifted) -> Array:
        """∇h at `point.vector`."""
        # Differentiating a norm at its minimum gives 0/0.
        return finite_part(jax.grad(self)(point.vector))

    def value_and_gradient(self, x: Array) -> tuple[Array, Array]:
        point = self.lift(x)
        return self.value(point), self.gradient(point)

    def slopes(self, point: Lifted, directions: Lifted) -> Array:
        """⟨∇h, direction⟩ for one direction or a block."""
        return inner(directions.vector, self.gradient(point))

    def hessian_operator(self, x: Array) -> Callable[[Array], Array]:
        """The product with ∇²h(x)."""
        return jax.linearize(lambda x: self.gradient(self.lift(x)), x)[1]

    def curvature(self, point: Lifted, block: Lifted, gram: Array) -> Array:
        """P·∇²h·Pᵀ for the rows P of `block`, whose inner products in the metric are `gram`."""
        images = derivative_along(lambda x: self.gradient(self.lift(x)), point.vector, block.vector)
        return times_transpose(images, block.vector)

    def rounding(self, point: Lifted) -> Array:
        """The size of the rounding error in `value`. By default, what the rounding of x alone causes."""
        return eps(point.vector) * (jnp.abs(self.gradient(point)) @ jnp.abs(point.vector))

    def strong_convexity(self) -> Array | None:
        """A lower bound on the eigenvalues of ∇²h, if one is known. It helps to certify a composite set."""
        return None

    def enclosing_box(self) -> tuple[Array, Array] | None:
        """Lower and upper bounds on the feasible points' entries, if known. They too help to certify."""
        return None


def max_step(constraint: Constraint, point: Lifted, direction: Lifted, limit: float) -> tuple[Array, Array]:
    """The largest feasible multiple of `direction`, up to `limit`, and whether h's domain ends there."""
    return boundary_step(
        lambda amount: constraint.value(point.moved(amount, direction)),
        constraint.value(point),
        constraint.slopes(point, direction),
        2 * constraint.rounding(point),
        limit,
    )


def last_point_on_ray(constraint: Constraint, center: Array, direction: Array, limit: float) -> Array:
    """The last feasible point of center + t·direction, for t up to `limit`."""
    lifted = Lifted(direction, (), constraint.image(Rows(direction)))
    amount, at_edge = max_step(constraint, constraint.lift(center), lifted, limit)
    short = center + (1 - _EDGE_ROUNDINGS * eps(amount)) * amount * direction
    # Far from the origin, rounding the point can undo that shortening and leave it outside the domain.
    return jnp.where(at_edge & jnp.isfinite(constraint(short)), short, center + amount * direction)


def pull_along_ray(constraint: Constraint, center: Array, x: Array) -> Array:
    """`x` if it is feasible, else the last feasible point on the way to it from `center`."""
    pulled = last_point_on_ray(constraint, center, inward_factor(x) * (x - center), 1.0)
    return jnp.where(constraint(x) <= 0, x, pulled)
