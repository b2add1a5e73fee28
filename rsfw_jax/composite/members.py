"""A composite set as a flat list of members, each with its blocks of constraints."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..blocks.base import Block, OnSlices, RowFunction
from ..blocks.constraints import Constraints
from ..blocks.functions import Epigraph
from ..blocks.views import Paired, Part, Slices, View
from ..inputs.layout import Layout
from ..linalg.vectors import divide, plain_norm
from ..runtime.trees import replaced
from ..sets.simple.base import SimpleSet


class Member(eqx.Module):
    """One set on some slices of x, as rows for the interior-point method, or by its projection, or both."""

    block: Block | None
    """The rows whose multipliers are the member's. Those of a sum of norms read auxiliary variables."""
    label: str = eqx.field(static=True)
    form: Layout = eqx.field(static=True)
    """The layout of the member's multiplier on one slice."""
    projection: OnSlices | None = None
    """A `SimpleSet` on the same slices."""
    further_rows: Block | None = None
    """The bounds of a simplex, or the vectors whose norms are added up."""
    norms: tuple[int, int] | None = eqx.field(static=True, default=None)
    """For a sum of norms, how many such vectors there are in all, and the length of each."""
    batch: tuple[int, ...] = eqx.field(static=True, default=())
    """The leading axes of its multiplier, one for each `Each` around it."""

    @classmethod
    def of(
        cls, function: RowFunction | None, label: str, form: Layout, simple: SimpleSet | None = None
    ) -> "Member":
        return cls(Block(function) if function else None, label, form, OnSlices(simple) if simple else None)

    def moved(self, change: Callable[[Any], Any]) -> "Member":
        """The member with `change` applied to each of its blocks and projections that reads x."""
        names = ("projection", "further_rows", *(() if self.norms else ("block",)))
        parts = {name: getattr(self, name) for name in names}
        return dataclasses.replace(self, **{name: part and change(part) for name, part in parts.items()})

    def on_each(self, slices: Slices, is_stacked: bool) -> "Member":
        member = replaced(
            self.moved(lambda part: part.on_each(slices, is_stacked)), batch=(slices.count, *self.batch)
        )
        if not (self.norms and self.block):
            return member
        count, length = self.norms
        block = self.block.on_each(Slices(((slices.count, count),), (0,)), is_stacked)
        return replaced(member, block=block, norms=(slices.count * count, length))

    def require_rows(self) -> Block:
        if self.block is None:
            raise TypeError(
                f"{self.label} is known only by its oracles, so it cannot be intersected, mapped by a "
                "Preimage, or put in a Product beside a set that has no projection. Write it as a "
                "SublevelSet if its boundary is smooth, or make the other constraints penalties."
            )
        return self.block

    def arranged(self, share: Array) -> Any:
        unflatten = self.form.unflatten
        for _ in self.batch:
            unflatten = jax.vmap(unflatten)
        return unflatten(share.reshape(*self.batch, self.form.size))

    def flattened(self, multiplier: Any) -> Array:
        """The inverse of `arranged`."""
        leaves = [jnp.asarray(leaf, self.form.dtype) for leaf in jax.tree.leaves(multiplier)]
        wanted = [(*self.batch, *shape) for shape in self.form.shapes]
        if (found := [leaf.shape for leaf in leaves]) != wanted:
            raise ValueError(f"multiplier0 has shapes {found} for {self.label}, which needs {wanted}")
        return jnp.concatenate([leaf.reshape(math.prod(self.batch), -1) for leaf in leaves], axis=1).ravel()


def array_form(shape: tuple[int, ...], like: Layout) -> Layout:
    """The layout of one real array in the precision of `like`."""
    return Layout(jax.tree.structure(0), (shape,), (like.dtype,))


def _is_member(node: Any) -> bool:
    return isinstance(node, Member)


def map_members(function: Callable[[Member], Member], tree: Any) -> Any:
    return jax.tree.map(function, tree, is_leaf=_is_member)


class HasMembers(abc.ABC):
    @abc.abstractmethod
    def members_for(self, layout: Layout, path: str) -> Any:
        """A pytree of `Member`s in the structure of the multiplier. Messages call the variable `path`."""


class Members(eqx.Module):
    """All the members of a set, in the order in which they were written."""

    listed: tuple[Member, ...]
    structure: Any = eqx.field(static=True)
    size: int = eqx.field(static=True)
    """The size of the caller's variable, without auxiliary variables."""

    @classmethod
    def of(cls, tree: Any, size: int) -> "Members":
        listed, structure = jax.tree.flatten(tree, is_leaf=_is_member)
        return cls(tuple(listed), structure, size)

    @property
    def labels(self) -> list[str]:
        return [member.label for member in self.listed]

    @property
    def num_auxiliary(self) -> int:
        return sum(member.norms[0] for member in self.listed if member.norms)

    def constraints(self, like: Array) -> Constraints:
        """The system of all rows: first each member's `block`, and then each member's `further_rows`."""
        size, extra, start = self.size, self.num_auxiliary, 0
        of_x, of_auxiliary = Part(0, size, size + extra), Part(size, size + extra, size + extra)
        blocks, further = [], {}
        for index, member in enumerate(self.listed):
            block, rows = member.require_rows(), member.further_rows
            if rows and member.norms:
                count, length = member.norms
                own, width = Part(start, start := start + count, extra), count // math.prod(rows.view.batch)
                view = View(
                    (Paired(size, rows.view, View.in_order(rows.view.batch, width).within(own), width),)
                )
                further[index] = Block(Epigraph(rows.function, width, length), view, rows.is_stacked)
                blocks.append(block.on_part(own).on_part(of_auxiliary))
            else:
                further |= {index: rows.on_part(of_x)} if rows else {}
                blocks.append(block.on_part(of_x))
        like = jnp.pad(jax.lax.stop_gradient(like[:size]), (0, extra))
        prepared = [block.prepared(like) for block in (*blocks, *further.values())]
        return Constraints.of(prepared, like, [*range(len(blocks)), *further])

    def arranged(self, shares: list[Array]) -> Any:
        """The members' multipliers in the structure of the set."""
        return self.structure.unflatten(list(map(Member.arranged, self.listed, shares)))

    def flattened(self, multiplier: Any) -> list[Array]:
        """Each member's part of a solution's `multiplier`."""
        try:
            entries = self.structure.flatten_up_to(multiplier)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"multiplier0 must be the multiplier of a solution on a set like this one, {self.structure}, "
                f"but is {jax.tree.structure(multiplier)}"
            ) from error
        return list(map(Member.flattened, self.listed, entries))

    def warm_multipliers(self, constraints: Constraints, shares: list[Array], x: Array) -> Array:
        """All rows' multipliers, from each member's share. Those of `further_rows` follow from it and x."""
        shares, point = list(shares), constraints.extended(x)
        for block, owner in list(zip(constraints.blocks, constraints.owners, strict=True))[len(shares) :]:
            values, own = block(point).reshape(len(shares[owner]), -1), jnp.abs(shares[owner])[:, None]
            if width := block.function.cone_size:
                points = values.reshape(-1, width)
                normals = divide(points, plain_norm(points[:, :-1])[:, None]).at[:, -1].set(-1)
                shares.append((own * normals.reshape(values.shape)).ravel())
            else:
                shares.append(jnp.where(values <= 0, -own, 0).ravel())
        return constraints.from_shares(shares) / constraints.multiplier_scales()
