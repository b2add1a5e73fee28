"""The outer parallel body C + εB, the paper's way to smooth a set with corners. Here ε is a radius."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.constraint import Constraint
from ..geometry.geometry import Geometry
from ..geometry.oracle import Gradient, Oracle
from ..inputs import checks
from ..inputs.closures import derivative_along, trace
from ..inputs.layout import Layout
from ..linalg.lifted import Lifted
from ..linalg.probes import generic_vector
from ..linalg.products import inner, times_transpose
from ..linalg.vectors import divide, eps, norm, unit
from ..runtime.causes import Cause, first_cause
from ..runtime.trees import cast, replaced
from .base import ConvexSet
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

    def conformed_to(self, layout: Layout) -> ConvexSet:
        flat = layout.flat
        return replaced(
            self,
            project_onto_core=trace(self.project_onto_core, "project", (flat,), flat),
            core_lmo=trace(self.core_lmo, "lmo", (flat,), flat),
            epsilon=cast(self.epsilon, layout.dtype),
        )

    def _center_and_extent(self, like: Array) -> tuple[Array, Array]:
        direction = generic_vector(like)
        near, far = jax.lax.stop_gradient((self.core_lmo(direction), self.core_lmo(-direction)))
        return (near + far) / 2, norm(far - near) / 2 + self.epsilon

    def constraint_functions(self, like: Array) -> tuple[Constraint, ...]:
        return (_Distance(self.project_onto_core, self.epsilon, self._center_and_extent(like)[1]),)

    def build_geometry(self, start: Array) -> Geometry:
        project, epsilon, (center, extent) = (
            self.project_onto_core,
            self.epsilon,
            self._center_and_extent(start),
        )

        def lmo(g: Array) -> Array:
            return jnp.where(jnp.all(g == 0), center, self.core_lmo(g) - epsilon * unit(g))

        def pull_inside(x: Array) -> Array:
            core = project(x)
            distance = norm(x - core)
            return jnp.where(distance > epsilon, core + epsilon * divide(x - core, distance), x)

        def guides(point: Lifted, gradient: Gradient) -> list[Array]:
            along_face = jnp.nan_to_num(jax.jvp(project, (point.vector,), (gradient.residual,))[1])
            return [gradient.residual, along_face, lmo(gradient.vector) - point.vector]

        return Geometry(
            constraints=(_Distance(project, epsilon, extent),),
            depths=(epsilon,),
            oracle=Oracle.exact(lmo, pull_inside),
            center=center,
            extent=extent,
            fault=first_cause(
                (~((epsilon > 0) & jnp.isfinite(epsilon)), Cause.EPSILON),
                (~jnp.isfinite(extent), Cause.ORACLE_NOT_FINITE),
            ),
            guides=guides,
        )


class _Distance(Constraint):
    """dist(x, C) − ε. Squaring the distance would confine Newton steps to a shell of width ε."""

    project: Callable[[Array], Array]
    epsilon: Array
    extent: Array

    def value(self, point: Lifted) -> Array:
        return norm(point.vector - self.project(point.vector)) - self.epsilon

    def gradient(self, point: Lifted) -> Array:
        offset = point.vector - self.project(point.vector)
        return jnp.where(norm(offset) > self.rounding(point), unit(offset), 0)

    def curvature(self, point: Lifted, block: Lifted, gram: Array) -> Array:
        x, rows, normal = point.vector, block.vector, self.gradient(point)
        outward = inner(rows, normal)
        across = rows - outward[:, None] * normal
        turning = times_transpose(across - derivative_along(self.project, x, across), across)
        # Inside the shell the curvature is capped at the boundary's. The rank-one term stands for a
        # convex function of the distance with the same sublevel set, and keeps the model's region bounded.
        distance = jnp.maximum(norm(x - self.project(x)), self.epsilon)
        return (turning + turning.T) / (2 * distance) + jnp.outer(outward, outward) / self.extent

    def rounding(self, point: Lifted) -> Array:
        return 2 * eps(point.vector) * (norm(point.vector) + self.epsilon)
