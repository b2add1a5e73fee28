"""Sublevel sets of smooth convex functions."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..linalg import checks
from ..linalg.arrays import cast, divide, eps, norm, unit
from ..linalg.closures import derivative_along, scalar_like, trace
from ..linalg.layout import Layout
from ..linalg.lifted import Lifted
from ..linalg.operators import generic_vector
from ..linalg.products import times_transpose
from .curved_geometry import CurvedGeometry
from .geometry import Gradient, Request
from .multiplier_search import Search, interior_point, search_multiplier
from .smooth_set import SmoothSet


class SublevelSet(SmoothSet):
    """The points with h(x) ≤ level, for a smooth convex JAX function `h` of the flattened variable.

    The set must be bounded, and h must fall below `level` somewhere.
    """

    h: Callable[[Array], Array]
    level: Array

    def __init__(self, h: Callable[[Array], Array], level: Any) -> None:
        self.h = checks.function(h, "h")
        self.level = checks.scalar(level, "level")

    def _geometry(self, layout: Layout) -> "FunctionGeometry":
        h = trace(self.h, "h", (layout.flat,), scalar_like(layout.flat))
        return FunctionGeometry(cast(self.level, layout.dtype), h)


class SublevelGeometry(CurvedGeometry):
    """A curved set whose full oracle has to be searched for. The excess is h − level."""

    level: Array

    @abc.abstractmethod
    def hessian_at(self, x: Array) -> Callable[[Array], Array]: ...

    def excess_and_normal(self, x: Array) -> tuple[Array, Array]:
        point = self.lift(x)
        return self.excess(point), self.normal(point)

    def strong_convexity(self) -> Array | None:
        """A lower bound on the Hessian of h, if one is known."""
        return None

    def rounding(self, point: Lifted) -> Array:
        of_entries = jnp.abs(self.normal(point)) @ jnp.abs(point.vector)
        return eps(point.vector) * (2 * jnp.abs(self.level) + of_entries)

    def _search(
        self, downhill: Array, warm_start: Array, is_enough: Callable[[Array, Array], Array]
    ) -> Search:
        center = self.center_like(downhill)
        on_ray = self.from_center_to_boundary(-downhill, jnp.inf)
        return search_multiplier(
            self, downhill, center, warm_start, on_ray, self.strong_convexity(), is_enough
        )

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


class _Interior(eqx.Module):
    center: Array
    depth: Array
    extent: Array
    """The distance from the centre to the boundary along a generic direction."""


class FunctionGeometry(SublevelGeometry):
    h: Callable[[Array], Array]
    interior: _Interior | None = None

    @property
    def _interior(self) -> _Interior:
        assert self.interior is not None, "the geometry has not been prepared"
        return self.interior

    def prepared(self, start: Array, for_vertices: bool) -> Self:
        center = interior_point(self, start)
        depth = -self.excess_at(center)
        extent = self.reach(Lifted(center), Lifted(unit(generic_vector(start))), jnp.inf, 1e-3 * depth)
        return dataclasses.replace(self, interior=_Interior(center, depth, extent))

    def is_valid(self) -> Array:
        interior = self._interior
        return (interior.depth > 4 * eps(self.level) * jnp.abs(self.level)) & jnp.isfinite(
            interior.extent + interior.depth
        )

    def interior_point(self) -> Array:
        return self._interior.center

    def depth(self) -> Array:
        return self._interior.depth

    def typical_bend(self) -> Array:
        return divide(self.depth(), self._interior.extent**2)

    def excess(self, point: Lifted) -> Array:
        return self.h(point.vector) - self.level

    def rounding(self, point: Lifted) -> Array:
        # The level may have been folded into h, and then the depth tells its size.
        return super().rounding(point) + (0 if self.interior is None else eps(self.level) * self.depth())

    def normal(self, point: Lifted) -> Array:
        # Differentiating a norm at its minimum gives 0/0.
        gradient = jax.grad(self.h)(point.vector)
        return jnp.where(jnp.isnan(gradient), 0, gradient)

    def hessian_at(self, x: Array) -> Callable[[Array], Array]:
        return jax.linearize(jax.grad(self.h), x)[1]

    def bend(self, point: Lifted, block: Lifted, gram: Array) -> Array:
        return times_transpose(derivative_along(jax.grad(self.h), point.vector, block.vector), block.vector)
