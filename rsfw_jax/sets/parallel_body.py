"""The paper's regularisation of a set with corners."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg import checks
from ..linalg.arrays import cast, divide, eps, norm, unit
from ..linalg.closures import derivative_along, trace
from ..linalg.layout import Layout
from ..linalg.lifted import Lifted
from ..linalg.operators import generic_vector
from ..linalg.products import inner, times_transpose
from .curved_geometry import CurvedGeometry
from .geometry import Gradient
from .smooth_set import SmoothSet


class ParallelBody(SmoothSet):
    """C + εB: the points within `epsilon` of a compact convex set C.

    `project(x)` is the Euclidean projection onto C, which JAX must be able to differentiate in
    forward mode, and `lmo(g)` is a point of C that minimises ⟨g, s⟩.
    """

    project_onto_core: Callable[[Array], Array]
    core_lmo: Callable[[Array], Array]
    epsilon: Array

    def __init__(
        self, project: Callable[[Array], Array], lmo: Callable[[Array], Array], epsilon: Any
    ) -> None:
        self.project_onto_core = checks.function(project, "project")
        self.core_lmo = checks.function(lmo, "lmo")
        self.epsilon = checks.positive(epsilon, "epsilon")

    def _geometry(self, layout: Layout) -> "ParallelGeometry":
        flat = layout.flat
        project, lmo = (
            trace(self.project_onto_core, "project", (flat,), flat),
            trace(self.core_lmo, "lmo", (flat,), flat),
        )
        return ParallelGeometry(project, lmo, cast(self.epsilon, layout.dtype))


class ParallelGeometry(CurvedGeometry):
    """The excess is dist(x, C) − ε. Squaring it would confine Newton steps to a shell of width ε."""

    project: Callable[[Array], Array]
    core_lmo: Callable[[Array], Array]
    epsilon: Array
    center: Array | None = None
    extent: Array | None = None

    def prepared(self, start: Array, for_vertices: bool) -> Self:
        direction = generic_vector(start)
        near, far = self.core_lmo(direction), self.core_lmo(-direction)
        return dataclasses.replace(self, center=(near + far) / 2, extent=norm(far - near) / 2 + self.epsilon)

    @property
    def _extent(self) -> Array:
        assert self.extent is not None, "the geometry has not been prepared"
        return self.extent

    def is_valid(self) -> Array:
        return (self.epsilon > 0) & jnp.isfinite(self._extent)

    def interior_point(self) -> Array | None:
        return self.center

    def depth(self) -> Array:
        return self.epsilon

    def typical_bend(self) -> Array:
        return self.epsilon / self._extent**2

    def excess(self, point: Lifted) -> Array:
        return norm(point.vector - self.project(point.vector)) - self.epsilon

    def rounding(self, point: Lifted) -> Array:
        return 2 * eps(point.vector) * (norm(point.vector) + self.epsilon)

    def normal(self, point: Lifted) -> Array:
        offset = point.vector - self.project(point.vector)
        return jnp.where(norm(offset) > self.rounding(point), unit(offset), 0)

    def bend(self, point: Lifted, block: Lifted, gram: Array) -> Array:
        x, rows, normal = point.vector, block.vector, self.normal(point)
        outward = inner(rows, normal)
        across = rows - outward[:, None] * normal
        turning = times_transpose(across - derivative_along(self.project, x, across), across)
        # Inside the shell the curvature is capped at the boundary's. The rank-one term stands for a
        # convex function of the distance with the same sublevel set, and closes the paraboloid.
        distance = jnp.maximum(norm(x - self.project(x)), self.epsilon)
        return (turning + turning.T) / (2 * distance) + jnp.outer(outward, outward) / self._extent

    def pull_inside(self, x: Array) -> Array:
        core = self.project(x)
        distance = norm(x - core)
        return jnp.where(distance > self.epsilon, core + self.epsilon * divide(x - core, distance), x)

    def vertex(self, point: Lifted, gradient: Gradient, warm_start: Array) -> Array:
        vertex = self.core_lmo(gradient.vector) - self.epsilon * unit(gradient.vector)
        return jnp.where(jnp.all(gradient.vector == 0), point.vector, vertex)

    def guides(self, point: Lifted, gradient: Gradient) -> Array:
        x, residual = point.vector, self.residual(point, gradient)
        along_face = jnp.nan_to_num(jax.jvp(self.project, (x,), (residual,))[1])
        return jnp.stack([residual, along_face, self.vertex(point, gradient, x) - x])
