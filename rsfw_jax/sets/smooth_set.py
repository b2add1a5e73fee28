"""Sets with a constraint function, whose public oracles are answered by their geometries."""

import abc
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..geometry.constraint import Constraint
from ..geometry.geometry import Geometry, satisfies
from ..geometry.margins import CONTAINS_ROUNDINGS
from ..geometry.oracle import Gradient
from ..geometry.region import kept_inside, restrict
from ..inputs import checks
from ..inputs.layout import Layout, flatten
from ..linalg.lifted import Lifted
from ..linalg.orthonormal import orthonormal_rows
from ..linalg.rows import Rows
from ..linalg.vectors import unit
from ..runtime.causes import Cause, first_cause, first_of
from ..runtime.lifetimes import compiled
from ..runtime.placement import accepts_explicit_sharding
from ..runtime.precision import exact_arithmetic
from ..runtime.trees import all_finite
from .base import ConvexSet


class SmoothSet(ConvexSet):
    """A set with a constraint function. Define `constraint_functions` and `build_geometry`. Provisional.

    It gets Newton steps, a multiplier and derivatives, and its four oracles follow from its geometry.
    They take arrays or pytrees, and return the same structure.
    """

    def __check_init__(self) -> None:
        checks.not_overridden(self, ("contains", "lmo", "section_lmo", "pull_inside"), "ConvexSet")

    @abc.abstractmethod
    def constraint_functions(self, like: Array) -> tuple[Constraint, ...]: ...

    @abc.abstractmethod
    def build_geometry(self, start: Array) -> Geometry: ...

    def fault_as_member(self, like: Array) -> Array:
        """The `Cause`, if the parameters make no convex set. A member of a composite set may be unbounded."""
        fault = first_cause((True, self.build_geometry(like).fault))
        is_harmless = (fault == int(Cause.METRIC_SINGULAR)) | (fault == int(Cause.UNBOUNDED))
        return first_cause((~is_harmless, fault))

    @accepts_explicit_sharding
    def contains(self, x: Any) -> Array:
        vector, layout = flatten(x, "x")
        return _contains(self.conformed_to(layout), vector)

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
        point, fault, accepted = _run(oracle, self.conformed_to(layout), *vectors)
        if cause := checks.concrete(fault):
            raise ValueError(Cause(int(cause)).message)  # type: ignore[call-arg, arg-type]
        if (known := checks.concrete(accepted)) is not None and not known:
            raise ValueError("The input must be finite, and a section's x inside the set (see pull_inside).")
        return layout.unflatten(point)


@compiled
@exact_arithmetic
def _contains(feasible_set: ConvexSet, x: Array) -> Array:
    functions = feasible_set.constraint_functions(x)
    return jnp.all(jnp.stack([satisfies(each, each.lift(x), CONTAINS_ROUNDINGS) for each in functions]))


@compiled
@exact_arithmetic
def _run(oracle: Callable[..., Any], feasible_set: ConvexSet, *vectors: Array) -> tuple[Array, Array, Array]:
    geometry = feasible_set.build_geometry(vectors[0])
    point, accepted = oracle(geometry, *vectors)
    accepted &= all_finite(vectors)
    # A point can be pulled into a cylinder, although nothing can be minimised over one.
    is_harmless = (oracle is _pull_inside) & (geometry.fault == int(Cause.METRIC_SINGULAR))
    fault = first_of(
        first_cause((~jnp.asarray(is_harmless), geometry.fault)),
        first_cause((accepted & ~all_finite(point), Cause.UNBOUNDED)),
    )
    return jnp.where((fault == 0) & accepted, point, jnp.nan), fault, accepted


def _lmo(geometry: Geometry, g: Array) -> tuple[Array, bool]:
    center = jnp.zeros_like(g) if geometry.center is None else geometry.center
    return geometry.oracle.vertex(geometry.lift(center), Gradient(g), center), True


def _section_lmo(geometry: Geometry, x: Array, g: Array, rows: Array) -> tuple[Array, Array]:
    point, rows = geometry.lift(x), orthonormal_rows(unit(rows))
    block = Lifted(rows, (), geometry.image(Rows(rows)))
    step = restrict(geometry, point, block, geometry.metric.inner(block, block)).vertex(rows @ unit(g))
    return x + kept_inside(geometry, point, block.combined(step)).vector, geometry.admits(point)


def _pull_inside(geometry: Geometry, x: Array) -> tuple[Array, bool]:
    return geometry.oracle.pull_inside(x), True
