"""The base of all sets that have members, with the four oracles that any set offers."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..geometry.geometry import Geometry
from ..geometry.margins import CONTAINS_ROUNDINGS
from ..inputs import checks
from ..inputs.layout import Layout, flatten
from ..runtime.causes import Cause, describe, first_cause, first_of
from ..runtime.lanes import when
from ..runtime.lifetimes import compiled
from ..runtime.placement import accepts_explicit_sharding
from ..runtime.precision import exact_arithmetic
from ..runtime.trees import all_finite
from ..sets.base import ConvexSet
from ..sets.smooth_set import SmoothSet
from .body import Body
from .members import FlatBounds, HasMembers, Member, Members, Place


class CompositeSet(ConvexSet, HasMembers):
    """Its oracles take arrays or pytrees, and return the same structure."""

    def __check_init__(self) -> None:
        checks.not_overridden(self, ("contains", "lmo", "section_lmo", "pull_inside"), "ConvexSet")

    def conformed_to(self, layout: Layout) -> "Conformed":
        return Conformed(Members.of(self.members_at(Place(layout)), layout.size))

    @accepts_explicit_sharding
    def contains(self, x: Any) -> Array:
        vector, layout = flatten(x, "x")
        return _contains(self.conformed_to(layout).members, vector)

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
        """`x` if it lies in the set, else very nearly its Euclidean projection."""
        vector, layout = flatten(x, "x")
        return self._answer(_pull_inside, layout, vector)

    def _answer(self, oracle: Any, layout: Layout, *vectors: Array) -> Any:
        """The oracle's point. A concrete fault raises; a traced one gives NaN."""
        members = self.conformed_to(layout).members
        point, fault, accepted = _run(oracle, members, *vectors)
        if cause := checks.concrete(fault):
            raise ValueError(describe(int(cause), members.labels))  # type: ignore[arg-type]
        if (known := checks.concrete(accepted)) is not None and not known:
            raise ValueError("The input must be finite, and a section's x inside the set (see pull_inside).")
        return layout.unflatten(point)


class Conformed(CompositeSet):
    """A composite set that has been fitted to a variable, and takes it flat."""

    members: Members

    def members_at(self, place: Place) -> Any:
        return self.members.structure.unflatten(self.members.listed)

    def build_geometry(self, start: Array) -> Geometry:
        return Body.of(self.members, start).geometry()


def members_of(feasible_set: ConvexSet, place: Place) -> Any:
    """The members that any set contributes at this place."""
    if isinstance(feasible_set, HasMembers):
        return feasible_set.members_at(place)
    label = labelled(feasible_set, place)
    if not isinstance(feasible_set, SmoothSet):
        raise TypeError(
            f"{label} is known only by its oracles, but a member of a composite set needs a constraint "
            "function. Write it as a SublevelSet, or subclass extend.SmoothSet."
        )
    try:
        conformed: Any = feasible_set.conformed_to(place.layout)
    except ValueError as error:
        raise ValueError(f"In the member {label}: {error}") from error
    return Member(conformed, place.start, place.layout, label)


def labelled(feasible_set: ConvexSet, place: Place) -> str:
    return type(feasible_set).__name__ + (f" on x{place.path}" if place.path else "")


def _is_box(members: Members) -> bool:
    return len(members.of_kind(FlatBounds)) == len(members.listed)


@compiled
@exact_arithmetic
def _contains(members: Members, x: Array) -> Array:
    return members.system(x).satisfied_by(x, CONTAINS_ROUNDINGS)


@compiled
@exact_arithmetic
def _run(oracle: Any, members: Members, *vectors: Array) -> tuple[Array, Array, Array]:
    point, fault, accepted = oracle(members, *vectors)
    accepted &= all_finite(vectors)
    fault = first_of(fault, first_cause((accepted & ~all_finite(point), Cause.UNBOUNDED)))
    return jnp.where((fault == 0) & accepted, point, jnp.nan), fault, accepted


def _lmo(members: Members, g: Array) -> tuple[Array, Array, bool]:
    origin = jnp.zeros_like(g)
    if _is_box(members):
        box = members.system(g)
        corner = jnp.where(
            g > 0, box.lower, jnp.where(g < 0, box.upper, jnp.clip(origin, box.lower, box.upper))
        )
        return corner, members.find_fault(box, g), True
    body = Body.of(members, origin)
    return body.lmo(g), body.fault, True


def _section_lmo(members: Members, x: Array, g: Array, rows: Array) -> tuple[Array, Array, Array]:
    body = Body.of(members, x)
    return body.section_lmo(body.retracted(x), g, rows), body.fault, body.admits(x)


def _pull_inside(members: Members, x: Array) -> tuple[Array, Array, bool]:
    system = members.system(x)
    clipped, fault = jnp.clip(x, system.lower, system.upper), members.find_fault(system, x)
    if _is_box(members):
        return clipped, fault, True

    def projected(_: tuple[Array, Array]) -> tuple[Array, Array]:
        body = Body.of(members, x)
        return body.projection(x), body.fault

    is_outside = ~system.satisfied_by(clipped, CONTAINS_ROUNDINGS) & (fault == 0) & all_finite(x)
    return *when(is_outside, projected, (clipped, fault)), True
