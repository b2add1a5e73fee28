"""A composite set as a flat list of members, each on a run of the variable's entries."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..inputs.layout import Layout
from ..interior.system import Curved, System
from ..runtime.causes import Cause, concerning, first_cause, first_of
from ..runtime.trees import all_finite
from ..sets.smooth_set import SmoothSet


class FlatBounds(eqx.Module):
    lower: Array
    upper: Array
    is_finite: bool = eqx.field(static=True)
    """Whether both are known to be finite before the program runs."""

    def find_fault(self) -> Array:
        is_sound = (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)
        return first_cause((~jnp.all(is_sound), Cause.BOUNDS))


class FlatRows(eqx.Module):
    matrix: Array
    bound: Array
    is_equality: bool = eqx.field(static=True)

    def find_fault(self) -> Array:
        is_sound = jnp.isfinite(self.bound) if self.is_equality else self.bound > -jnp.inf
        return first_cause((~(all_finite(self.matrix) & jnp.all(is_sound)), Cause.LINEAR_ROWS))


class Member(eqx.Module):
    """A conformed set on the entries from `start`, which have this `layout`."""

    content: FlatBounds | FlatRows | SmoothSet
    start: int = eqx.field(static=True)
    layout: Layout = eqx.field(static=True)
    label: str = eqx.field(static=True)
    is_flat: bool = eqx.field(static=True, default=False)
    """Whether it is known that the set's own oracle would search in vain."""

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.layout.size)


class Place(NamedTuple):
    """A part of the variable."""

    layout: Layout
    start: int = 0
    path: str = ""


class HasMembers(abc.ABC):
    @abc.abstractmethod
    def members_at(self, place: Place) -> Any:
        """A pytree of `Member`s, in the structure that the multipliers will have."""


class Members(eqx.Module):
    """All the members of a set, in the order in which they were written."""

    listed: tuple[Member, ...]
    structure: Any = eqx.field(static=True)
    size: int = eqx.field(static=True)

    @classmethod
    def of(cls, tree: Any, size: int) -> "Members":
        listed, structure = jax.tree.flatten(tree, is_leaf=lambda node: isinstance(node, Member))
        return cls(tuple(listed), structure, size)

    @property
    def labels(self) -> list[str]:
        return [member.label for member in self.listed]

    def of_kind(self, kind: type) -> list[tuple[Member, Any]]:
        return [(member, member.content) for member in self.listed if isinstance(member.content, kind)]

    def _covered_by(self, members: list[Member]) -> np.ndarray:
        covered = np.zeros(self.size, bool)
        for member in members:
            covered[member.span] = True
        return covered

    @property
    def is_free(self) -> np.ndarray:
        """The entries that no member constrains."""
        return ~self._covered_by(list(self.listed))

    @property
    def is_boxed(self) -> np.ndarray:
        """The entries that are known to lie between finite bounds."""
        return self._covered_by([member for member, bounds in self.of_kind(FlatBounds) if bounds.is_finite])

    def system(self, like: Array) -> System:
        lower, upper = jnp.full_like(like, -jnp.inf), jnp.full_like(like, jnp.inf)
        for member, bounds in self.of_kind(FlatBounds):
            # The first of two equal bounds counts, in derivatives as in multipliers.
            span = member.span
            lower = lower.at[span].set(jnp.where(bounds.lower > lower[span], bounds.lower, lower[span]))
            upper = upper.at[span].set(jnp.where(bounds.upper < upper[span], bounds.upper, upper[span]))
        matrices, limits, kinds = [jnp.zeros((0, self.size), like.dtype)], [like[:0]], []
        for member, rows in self.of_kind(FlatRows):
            matrices.append(jnp.pad(rows.matrix, ((0, 0), (member.start, self.size - member.span.stop))))
            limits.append(rows.bound)
            kinds += [rows.is_equality] * len(rows.bound)
        matrix, is_equality = jnp.concatenate(matrices), jnp.array(kinds, bool)
        curved = []
        for member, smooth in self.of_kind(SmoothSet):
            curved.append(Curved(smooth.sole_constraint(like[member.span]), member.start, member.span.stop))
        return System.of((lower, upper), (matrix, jnp.concatenate(limits), is_equality), tuple(curved))

    def find_fault(self, system: System, like: Array) -> Array:
        """The first fault in a member's own parameters, or else bounds that cross."""
        faults = []
        for member, is_it in zip(self.listed, np.eye(len(self.listed), dtype=bool), strict=True):
            content = member.content
            is_smooth = isinstance(content, SmoothSet)
            fault = content.fault_as_member(like[member.span]) if is_smooth else content.find_fault()  # type: ignore[union-attr]
            faults.append(concerning(fault, is_it))
        cross = system.lower > system.upper
        crossing = self.involved(system, system.joined(cross, cross, jnp.zeros_like(system.is_equality)))
        return first_of(*faults, concerning(first_cause((jnp.any(cross), Cause.EMPTY)), crossing))

    def _shares(self, system: System, entries: Array) -> list[Any]:
        """Each member's part of a vector with an entry for each constraint. Bounds get a pair."""
        on_lower, on_upper, _ = system.split(entries)
        linear, curved = system.of_linear(entries), system.of_curved(entries)
        shares: list[Any] = []
        for member in self.listed:
            content, span = member.content, member.span
            if isinstance(content, FlatBounds):
                none = jnp.zeros((), entries.dtype)
                is_lower, is_upper = content.lower == system.lower[span], content.upper == system.upper[span]
                shares.append(
                    (jnp.where(is_lower, on_lower[span], none), jnp.where(is_upper, on_upper[span], none))
                )
                on_lower = on_lower.at[span].set(jnp.where(is_lower, none, on_lower[span]))
                on_upper = on_upper.at[span].set(jnp.where(is_upper, none, on_upper[span]))
            elif isinstance(content, FlatRows):
                shares.append(linear[: len(content.bound)])
                linear = linear[len(content.bound) :]
            else:
                shares.append(curved[0])
                curved = curved[1:]
        return shares

    def involved(self, system: System, is_marked: Array) -> Array:
        """For each member, whether any of its constraints is marked."""
        return jnp.array([jnp.any(jnp.asarray(share)) for share in self._shares(system, is_marked)], bool)

    def arranged(self, system: System, multipliers: Array) -> Any:
        """The multipliers in the structure of the set."""
        entries = [
            member.layout.unflatten(share[1] - share[0]) if isinstance(share, tuple) else share
            for member, share in zip(self.listed, self._shares(system, multipliers), strict=True)
        ]
        return self.structure.unflatten(entries)
