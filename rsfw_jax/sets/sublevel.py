"""Sublevel sets of smooth convex functions."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg import checks
from ..linalg.arrays import cast, divide, eps, norm, unit
from ..linalg.closures import derivative_along, scalar_like, trace
from ..linalg.lanes import when
from ..linalg.layout import Layout
from ..linalg.lifted import Lifted
from ..linalg.products import inner, times_transpose
from .curved_geometry import CurvedGeometry
from .descent import finite_part
from .geometry import Gradient, Request
from .smooth_set import SmoothSet
from .support_search import Support, projected_step, search_support
from .survey import Survey, survey

# A lead aims this many roundings of its length inside, so that its own error does not leave the domain.
_LEAD_ROUNDINGS = 32


class SublevelSet(SmoothSet):
    """The points with h(x) ≤ level, for a smooth convex JAX function `h` of the flattened variable.

    The set must be bounded, and h must fall below `level` somewhere. Inside the set h may have a kink, as
    a norm has, and outside its domain it may be NaN or infinite.

    `strong_convexity` is a known lower bound on the eigenvalues of h's Hessian. It makes the certificate a
    proof, and if clearly less curvature is met there is no certificate. Without it the certificate assumes
    that the Hessian at the vertex found describes h over the few Newton steps that remain. That is exact
    for a quadratic or a Euclidean norm, and is checked along the Newton step and in each coordinate. It
    also assumes that a fixed generic vector is not orthogonal to the set's longest axis.
    """

    h: Callable[[Array], Array]
    level: Array
    strong_convexity: Array | None

    def __init__(self, h: Callable[[Array], Array], level: Any, *, strong_convexity: Any = None) -> None:
        self.h = checks.function(h, "h")
        self.level = checks.scalar(level, "level")
        self.strong_convexity = (
            None if strong_convexity is None else checks.positive(strong_convexity, "strong_convexity")
        )

    def _geometry(self, layout: Layout) -> "FunctionGeometry":
        h = trace(self.h, "h", (layout.flat,), scalar_like(layout.flat))
        level, strong_convexity = cast((self.level, self.strong_convexity), layout.dtype)
        return FunctionGeometry(level, h, strong_convexity=strong_convexity)


class SublevelGeometry(CurvedGeometry):
    """A curved set whose full oracle has to be searched for. The excess is h − level."""

    level: Array

    @abc.abstractmethod
    def hessian_at(self, x: Array) -> Callable[[Array], Array]: ...

    def excess_and_normal(self, x: Array) -> tuple[Array, Array]:
        point = self.lift(x)
        return self.excess(point), self.normal(point)

    def rounding(self, point: Lifted) -> Array:
        of_entries = jnp.abs(self.normal(point)) @ jnp.abs(point.vector)
        return eps(point.vector) * (2 * jnp.abs(self.level) + of_entries)

    @abc.abstractmethod
    def _search(
        self, downhill: Array, warm_start: Array, is_enough: Callable[[Array, Array], Array]
    ) -> Support:
        """Bracket the support along minus the unit vector `downhill`, until `is_enough(lower, upper)`."""

    def vertex(self, point: Lifted, gradient: Gradient, warm_start: Array) -> Array:
        accuracy = eps(warm_start) ** 0.75
        found = self._search(
            unit(gradient.vector), warm_start, lambda lower, upper: upper - lower <= accuracy * lower
        )
        vertex = self.from_center_to_boundary(self.from_center(found.y), 2.0)
        return jnp.where(jnp.all(gradient.vector == 0), point.vector, vertex)

    def certificate(self, point: Lifted, gradient: Gradient, request: Request) -> Array:
        length, downhill = norm(gradient.vector), unit(gradient.vector)
        radial = jnp.sum(downhill * self.from_center(point.vector))
        found = self._search(
            downhill,
            point.vector,
            lambda lower, upper: request.is_answered(length * (radial + lower), length * (radial + upper)),
        )
        return jnp.where(length == 0, 0, length * jnp.maximum(radial + found.upper, 0))


class FunctionGeometry(SublevelGeometry):
    """The metric is that of the survey's frame, in which the set is fairly round."""

    h: Callable[[Array], Array]
    interior: Survey | None = None
    strong_convexity: Array | None = None

    @property
    def _interior(self) -> Survey:
        assert self.interior is not None, "the geometry has not been prepared"
        return self.interior

    def prepared(self, start: Array, for_vertices: bool) -> Self:
        return dataclasses.replace(self, interior=survey(self, start, self.level))

    def is_valid(self) -> Array:
        interior = self._interior
        has_room = interior.depth > 4 * eps(self.level) * jnp.abs(self.level)
        is_curved = True if self.strong_convexity is None else self.strong_convexity > 0
        return has_room & is_curved & jnp.isfinite(interior.extent + interior.depth)

    def interior_point(self) -> Array:
        return self._interior.center

    def depth(self) -> Array:
        return self._interior.depth

    def typical_bend(self) -> Array:
        return divide(self.depth(), self._interior.extent**2)

    def overlap(self, rows: Array, block: Lifted) -> Array:
        return times_transpose(self._interior.frame.metric(rows), block.vector)

    def precondition(self, rows: Array) -> Array:
        return self._interior.frame.step(self._interior.frame.slopes(rows))

    def _search(
        self, downhill: Array, warm_start: Array, is_enough: Callable[[Array, Array], Array]
    ) -> Support:
        return search_support(self, self._interior, downhill, warm_start, self.strong_convexity, is_enough)

    def lead(self, point: Lifted, gradient: Gradient, curvature: Array) -> Array:
        x, interior = point.vector, self._interior

        def projected(_: Array) -> Array:
            step = projected_step(self, interior, x, gradient.vector, curvature) - x
            outward = self.from_center(x + step)
            share = divide(*(norm(interior.frame.coordinates(vector)) for vector in (step, outward)))
            return step - _LEAD_ROUNDINGS * eps(x) * jnp.minimum(share, 1) * outward

        return when(interior.is_awkward, projected, jnp.zeros_like(x))

    def excess_and_normal(self, x: Array) -> tuple[Array, Array]:
        value, normal = jax.value_and_grad(self.h)(x)
        return value - self.level, normal

    def excess(self, point: Lifted) -> Array:
        return self.h(point.vector) - self.level

    def rounding(self, point: Lifted) -> Array:
        # The level may have been folded into h, and then the depth tells its size.
        return super().rounding(point) + (0 if self.interior is None else eps(self.level) * self.depth())

    def normal(self, point: Lifted) -> Array:
        # Differentiating a norm at its minimum gives 0/0.
        return finite_part(jax.grad(self.h)(point.vector))

    def hessian_at(self, x: Array) -> Callable[[Array], Array]:
        return jax.linearize(jax.grad(self.h), x)[1]

    def bend(self, point: Lifted, block: Lifted, gram: Array) -> Array:
        # A norm has no curvature along rays. What it lacks there beside a quadratic is added along the
        # normal, which gives the Hessian of its square, a function with the same sublevel sets.
        outward, normal = self.from_center(point.vector), self.normal(point)
        images = derivative_along(
            jax.grad(self.h), point.vector, jnp.concatenate([block.vector, outward[None]])
        )
        images, rise, slopes = finite_part(images), normal @ outward, inner(block.vector, normal)
        lacking = jnp.clip(1 - divide(images[-1] @ outward, rise), 0, 1) / jnp.maximum(rise, self.depth())
        return times_transpose(images[:-1], block.vector) + jnp.outer(lacking * slopes, slopes)
