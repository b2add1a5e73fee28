"""The linear minimisation oracle over the whole set, and the Frank-Wolfe gap that follows from it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..linalg.lifted import Lifted
from ..linalg.vectors import eps
from ..runtime.causes import Cause
from .margins import SUM_ROUNDINGS


class Gradient(NamedTuple):
    """∇f at a point, with what follows from it. The compiler drops the fields that a set does not read."""

    vector: Array
    partials: Any = None
    """The objective's own form of ∇f, for a set that was made from that objective."""
    radial_slope: Any = None
    """⟨∇f, x − centre⟩"""
    multipliers: tuple[Array, ...] = ()
    """An estimate of ν for each constraint, whether it binds or not."""
    residual: Any = None
    """∇f + Σνᵢ∇hᵢ, which vanishes at the optimum."""


class Request(NamedTuple):
    """How hard an iterative certificate should work."""

    tolerance: Array
    """It may stop as soon as its upper bound on the gap is below this."""
    ceiling: Array
    """A gap that is known to be above this need not be bounded tightly."""

    def is_answered(self, lower: Array, upper: Array) -> Array:
        tight = upper - lower <= _TIGHT * jnp.maximum(lower, self.tolerance)
        return (upper <= self.tolerance) | tight | (lower > self.ceiling)


# A bound on the gap is tight if it overstates it by no more than this share.
_TIGHT = 0.01


class Oracle(NamedTuple):
    """The functions that need the whole set, and not just a section of it."""

    vertex: Callable[[Lifted, Gradient, Array], Array]
    """`vertex(point, gradient, warm_start)` minimises ⟨∇f, s⟩ over the set."""
    certificate: Callable[[Lifted, Gradient, Request], Array]
    """An upper bound on the full Frank-Wolfe gap, or infinity."""
    pull_inside: Callable[[Array], Array]
    failure: Cause
    """What it means if the certificate is infinite."""

    @classmethod
    def exact(cls, lmo: Callable[[Array], Array], pull_inside: Callable[[Array], Array]) -> "Oracle":
        """The oracle of a set over which `lmo(g)` minimises ⟨g, s⟩ exactly."""

        def vertex(point: Lifted, gradient: Gradient, _warm_start: Array) -> Array:
            return lmo(gradient.vector)

        def certificate(point: Lifted, gradient: Gradient, _request: Request) -> Array:
            return gap_to_vertex(point.vector, gradient.vector, lmo(gradient.vector))

        return cls(vertex, certificate, pull_inside, Cause.WRONG_ORACLE)


def gap_to_vertex(x: Array, g: Array, vertex: Array) -> Array:
    """⟨g, x − vertex⟩ plus its rounding error. Infinite if clearly negative: the vertex is then wrong."""
    gap, size = jnp.sum(g * (x - vertex)), jnp.sum(jnp.abs(g) * (jnp.abs(x) + jnp.abs(vertex)))
    is_sound = gap >= -(eps(x) ** 0.5) * size
    return jnp.where(is_sound, jnp.maximum(gap, 0) + SUM_ROUNDINGS * eps(x) * size, jnp.inf)
