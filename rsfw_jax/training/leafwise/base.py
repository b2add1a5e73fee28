"""What the transform asks of a set whose step works on the leaves, and how such sets nest."""

import abc
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...runtime.causes import first_of, no_fault
from ..leaves import widened
from .scaling import Direction


class Schedule(NamedTuple):
    """What all leaves share in one update."""

    rate: Array
    """The learning rate, or the size of a Frank-Wolfe step."""
    weight: Array
    """The weight of the newest gradient in the momentum."""
    moves: Array
    """Whether to step. If not, the parameters are only pulled inside."""
    is_usable: Array
    """Whether the state and the settings are valid. If not, the updates are zero."""


class Leaves(NamedTuple):
    """The parameters in their own dtypes, and the momenta and gradients in the working dtype."""

    params: list[Array]
    momenta: list[Array]
    gradients: list[Array]
    inherited: list[Direction] | None = None
    """If the leaves are rows or columns of a matrix, their slices of that matrix's `Direction`."""

    def directions(self, offsets: list[Array], schedule: Schedule) -> list[Direction]:
        """Each leaf's `Direction`. `offsets` are the parameters minus the set's centre."""
        if self.inherited is not None:
            return self.inherited
        return list(
            map(
                functools.partial(Direction.of, weight=schedule.weight), offsets, self.momenta, self.gradients
            )
        )


class LeafwiseSet(eqx.Module):
    """A set, fitted to the shapes of some leaves, with its step."""

    @abc.abstractmethod
    def find_fault(self) -> Array:
        """The `Cause` that makes the set's parameters invalid, or `Cause.NONE`."""

    @abc.abstractmethod
    def updates(self, leaves: Leaves, schedule: Schedule) -> tuple[list[Array], Array]:
        """One step's updates, and whether their rounded sums with the parameters are in the set."""

    @property
    def is_entrywise(self) -> bool:
        """Whether a step is only a few passes over the entries, so that stacking adds much to its cost."""
        return True


class EachSlice(LeafwiseSet):
    """Each slice along `axis` steps as it would alone, unless it `inherits`."""

    inner: LeafwiseSet
    axis: int = eqx.field(static=True)
    is_stacked: bool = eqx.field(static=True)
    """Whether the arrays of `inner` have a leading axis that runs over the slices."""
    inherits: bool = eqx.field(static=True)
    """Whether the slices are the units of one layer, whose direction is then scaled as a whole."""

    @property
    def is_entrywise(self) -> bool:
        return self.inner.is_entrywise

    def find_fault(self) -> Array:
        if not self.is_stacked:
            return self.inner.find_fault()
        return jnp.max(eqx.filter_vmap(lambda inner: inner.find_fault())(self.inner))

    def updates(self, leaves: Leaves, schedule: Schedule) -> tuple[list[Array], Array]:
        def on_slice(inner: LeafwiseSet, leaves: Leaves) -> Any:
            return inner.updates(leaves, schedule)

        axis: Any = self.axis
        whole: Any = None
        of_leaves: Any = axis
        if self.inherits:
            leaves = leaves._replace(inherited=leaves.directions(list(map(widened, leaves.params)), schedule))
            of_leaves = Leaves(axis, axis, axis, [Direction(axis, whole, axis, whole)])
        in_axes = (0 if self.is_stacked else None, of_leaves)
        updates, is_inside = jax.vmap(on_slice, in_axes, (self.axis, 0))(self.inner, leaves)
        return updates, jnp.all(is_inside)


class EachPart(LeafwiseSet):
    """A `Product` within an `Each`. Set i has the leaves `starts[i]:starts[i + 1]`."""

    sets: list[LeafwiseSet]
    starts: tuple[int, ...] = eqx.field(static=True)

    @property
    def is_entrywise(self) -> bool:
        return all(each.is_entrywise for each in self.sets)

    def find_fault(self) -> Array:
        return first_of(no_fault(), *(each.find_fault() for each in self.sets))

    def updates(self, leaves: Leaves, schedule: Schedule) -> tuple[list[Array], Array]:
        found = [
            each.updates(Leaves(leaves.params[span], leaves.momenta[span], leaves.gradients[span]), schedule)
            for each, span in zip(self.sets, map(slice, self.starts, self.starts[1:]), strict=True)
        ]
        is_inside = functools.reduce(jnp.logical_and, (flag for _, flag in found))
        return [update for updates, _ in found for update in updates], is_inside
