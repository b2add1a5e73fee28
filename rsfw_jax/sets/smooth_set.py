"""The public oracles of the built-in sets, all answered by their geometries."""

import abc
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..linalg import checks
from ..linalg.arrays import exact_arithmetic, unit
from ..linalg.layout import Layout, flatten
from ..linalg.lifetimes import compiled
from ..linalg.lifted import Lifted
from ..linalg.orthonormal import orthonormal_rows
from ..linalg.placement import accepts_explicit_sharding
from ..linalg.rows import Rows
from .base import ConvexSet
from .geometry import Gradient
from .smooth_geometry import SmoothGeometry

INVALID_SET_MESSAGE = (
    "The set is not a bounded convex body: a metric must be symmetric and positive definite in this "
    "dtype, a Laplacian semidefinite, a radius positive, a sublevel set bounded with points strictly "
    "inside, and an rkhs_ball passed through jit must come from the objective it is solved with."
)


class SmoothSet(ConvexSet):
    """A built-in set. Its methods take arrays or pytrees, and return the same structure."""

    def __check_init__(self) -> None:
        checks.not_overridden(self, ("contains", "lmo", "section_lmo", "pull_inside"), "ConvexSet")

    @abc.abstractmethod
    def _geometry(self, layout: Layout) -> SmoothGeometry: ...

    @accepts_explicit_sharding
    def contains(self, x: Any) -> Array:
        vector, layout = flatten(x, "x")
        return _contains(self._geometry(layout), vector)

    @accepts_explicit_sharding
    def lmo(self, g: Any) -> Any:
        vector, layout = flatten(g, "g")
        return self._answer(_lmo, layout, vector)

    @accepts_explicit_sharding
    def section_lmo(self, x: Any, g: Any, rows: Any) -> Any:
        vector, layout = flatten(x, "x")
        block = checks.real_array(rows, "rows", 2).astype(layout.dtype)
        checks.same_size("a row of rows", block.shape[1], layout.size)
        return self._answer(_section_lmo, layout, vector, layout.flatten(g, "g"), block)

    @accepts_explicit_sharding
    def pull_inside(self, x: Any) -> Any:
        vector, layout = flatten(x, "x")
        return self._answer(_pull_inside, layout, vector)

    def _answer(self, oracle: Callable[..., Any], layout: Layout, *vectors: Array) -> Any:
        """The oracle's point. A concrete fault raises; a traced one gives NaN."""
        point, set_is_valid, input_is_valid = _run(oracle, self._geometry(layout), *vectors)
        for holds, message in (
            (set_is_valid, INVALID_SET_MESSAGE),
            (input_is_valid, "The input must be finite, and a section's x inside the set (see pull_inside)."),
        ):
            known = checks.concrete(holds)
            if known is not None and not known:
                raise ValueError(message)
        return layout.unflatten(point)


@compiled
@exact_arithmetic
def _contains(geometry: SmoothGeometry, x: Array) -> Array:
    return geometry.prepared_for_membership(x).contains(x)


@compiled
@exact_arithmetic
def _run(oracle: Callable[..., Any], geometry: SmoothGeometry, *vectors: Array) -> tuple[Array, Array, Array]:
    geometry = geometry.prepared(vectors[0], for_vertices=oracle is _lmo)
    point, accepted = oracle(geometry, *vectors)
    for vector in vectors:
        accepted &= jnp.all(jnp.isfinite(vector))
    usable = geometry.can_pull_inside() if oracle is _pull_inside else geometry.is_valid()
    valid = usable & (jnp.all(jnp.isfinite(point)) | ~accepted)
    return jnp.where(valid & accepted, point, jnp.nan), valid, accepted


def _lmo(geometry: SmoothGeometry, g: Array) -> tuple[Array, bool]:
    center = geometry.center_like(g)
    return geometry.vertex(geometry.lift(center), Gradient(g), center), True


def _section_lmo(geometry: SmoothGeometry, x: Array, g: Array, rows: Array) -> tuple[Array, Array]:
    point, rows = geometry.lift(x), orthonormal_rows(unit(rows))
    block = Lifted(rows, (), geometry.image(Rows(rows)))
    section = geometry.restrict(point, block, geometry.inner(block, block))
    direction = block.combined(section.vertex(rows @ unit(g)))
    return x + geometry.feasible_share(point, direction) * direction.vector, geometry.admits_point(point)


def _pull_inside(geometry: SmoothGeometry, x: Array) -> tuple[Array, bool]:
    return geometry.pull_inside(x), True
