"""Built-in sets with an exact projection, whose public oracles are answered by a `SimpleSet`."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..geometry.geometry import Geometry
from ..geometry.oracle import Oracle
from ..inputs import checks
from ..inputs.layout import Layout, flatten
from ..runtime.devices.placement import accepts_explicit_sharding
from ..runtime.trees import cast, replaced
from .base import ConvexSet
from .compiled_set import Answer, CompiledSet, FlatOracles
from .simple.base import SimpleSet
from .smooth_set import section_lmo_by_geometry


def _contains(conformed: "ProjectableSet", x: Array) -> Array:
    return conformed.as_simple().contains(x)


def _lmo(conformed: "ProjectableSet", g: Array) -> Answer:
    simple = conformed.as_simple()
    return simple.lmo(g), simple.find_fault(), True


def _project(conformed: "ProjectableSet", x: Array) -> Answer:
    simple = conformed.as_simple()
    return simple.project(x), simple.find_fault(), True


def _pull_inside(conformed: "ProjectableSet", x: Array) -> Answer:
    point, fault, is_accepted = _project(conformed, x)
    return jnp.where(_contains(conformed, x), x, point), fault, is_accepted


class _WithoutSections(eqx.Module):
    """What the subspace method asks of a set with no constraint function."""

    simple: SimpleSet
    name: str = eqx.field(static=True)

    def contains(self, x: Array) -> Array:
        return self.simple.contains(x)

    def section_lmo(self, x: Array, g: Array, rows: Array) -> Array:
        raise TypeError(
            f"{self.name} has corners, at which random sections stall, and so has no section_lmo. "
            "Use the default sections, or Full()."
        )


class ProjectableSet(CompiledSet):
    """A built-in set with an exact projection. Its oracles take pytrees, and return the same structure."""

    flat_oracles = FlatOracles(_contains, _lmo, section_lmo_by_geometry, _pull_inside)
    is_smooth: ClassVar[bool] = False
    """Whether its geometry has a constraint function, and so supports random sections."""
    _shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True, init=False, repr=False, default=())
    """The shapes of the variable's leaves, which are known once the set is conformed."""

    def __check_init__(self) -> None:
        checks.not_overridden(self, ("project",), "ConvexSet")

    @abc.abstractmethod
    def as_simple(self) -> SimpleSet:
        """The conformed set, on flat vectors."""

    @accepts_explicit_sharding
    def project(self, x: Any) -> Any:
        vector, layout = flatten(x, "x")
        return self._answer(_project, layout, vector)

    def defines(self, method: str) -> bool:
        return self.is_smooth or method != "section_lmo"

    def conformed_to(self, layout: Layout) -> ConvexSet:
        layout.require_real(self._name, "stack the real and imaginary parts along an axis of a real array")
        return replaced(cast(self, layout.dtype), _shapes=layout.shapes)

    def arranged(self, multiplier: Array) -> Any:
        """The `SimpleSet`'s flat multiplier, in the structure in which a solution reports it."""
        return multiplier

    def _require_one_array(self, layout: Layout, fewest_axes: int) -> None:
        if len(layout.shapes) != 1 or len(layout.shapes[0]) < fewest_axes:
            raise ValueError(
                f"{self._name} needs the variable to be one array with at least {fewest_axes} "
                f"{'axis' if fewest_axes == 1 else 'axes'}, but it has shapes {layout.shapes}"
            )

    def build_geometry(self, start: Array) -> Geometry:
        simple = self.as_simple()
        oracle = Oracle(
            vertex=lambda _point, gradient, _warm_start: simple.lmo(gradient.vector),
            certificate=lambda point, gradient, _request: simple.gap(point.vector, gradient.vector),
            pull_inside=simple.project,
            failure=simple.failure,
        )
        return Geometry(
            constraints=(),
            oracle=oracle,
            fault=simple.find_fault(),
            opaque_set=_WithoutSections(simple, self._name),
            start_test=lambda x: simple.is_rounded_from(x, simple.project(x)),
            signature=simple.signature(),
        )
