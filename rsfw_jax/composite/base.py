"""The base of all sets that have members, with the four oracles that any set offers."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..geometry.geometry import Geometry
from ..geometry.margins import CONTAINS_ROUNDINGS
from ..inputs.layout import Layout
from ..runtime.causes import Cause, describe, is_cause
from ..runtime.lanes import when
from ..runtime.trees import all_finite
from ..sets.base import ConvexSet
from ..sets.compiled_set import Answer, CompiledSet, FlatOracles
from ..sets.smooth_set import SmoothSet
from .body import Body
from .conflict import describe_conflict
from .members import FlatBounds, HasMembers, Member, Members, Place


def _is_box(members: Members) -> bool:
    return len(members.of_kind(FlatBounds)) == len(members.listed)


def _contains(conformed: "Conformed", x: Array) -> Array:
    return conformed.members.system(x).satisfied_by(x, CONTAINS_ROUNDINGS)


def _lmo(conformed: "Conformed", g: Array) -> Answer:
    members, origin = conformed.members, jnp.zeros_like(g)
    if _is_box(members):
        box = members.system(g)
        corner = jnp.where(
            g > 0, box.lower, jnp.where(g < 0, box.upper, jnp.clip(origin, box.lower, box.upper))
        )
        return corner, members.find_fault(box, g), True
    body = Body.of(members, origin)
    return body.lmo(g), body.fault, True


def _section_lmo(conformed: "Conformed", x: Array, g: Array, rows: Array) -> Answer:
    body = Body.of(conformed.members, x)
    return body.section_lmo(body.retracted(x), g, rows), body.fault, body.admits(x)


def _pull_inside(conformed: "Conformed", x: Array) -> Answer:
    """`x` if it lies in the set, else very nearly its Euclidean projection."""
    members = conformed.members
    system = members.system(x)
    clipped, fault = jnp.clip(x, system.lower, system.upper), members.find_fault(system, x)
    if _is_box(members):
        return clipped, fault, True

    def projected(_: tuple[Array, Array]) -> tuple[Array, Array]:
        body = Body.of(members, x)
        return body.projection(x), body.fault

    is_outside = ~system.satisfied_by(clipped, CONTAINS_ROUNDINGS) & (fault == 0) & all_finite(x)
    return *when(is_outside, projected, (clipped, fault)), True


class CompositeSet(CompiledSet, HasMembers):
    flat_oracles = FlatOracles(_contains, _lmo, _section_lmo, _pull_inside)

    def conformed_to(self, layout: Layout) -> "Conformed":
        return Conformed(Members.of(self.members_at(Place(layout)), layout.size))


class Conformed(CompositeSet):
    """A composite set that has been fitted to a variable, and takes it flat."""

    members: Members

    def describe_fault(self, cause: int) -> str:
        amount = describe_conflict(self.members) if is_cause(cause, Cause.INCONSISTENT) else ""
        return describe(cause, self.members.labels) + amount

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
