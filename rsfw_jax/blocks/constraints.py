"""All the blocks of a set as one system: lower ≤ (x, rows) ≤ upper, with the last rows in cones instead.

Values, bounds and multipliers are each one vector over all constraints: the entries of x, then the affine
rows, then the curved (nonlinear) rows, then the rows of the cones. Here x ends with the auxiliary variables
by which a sum of norms is stated, one for each norm.
"""

import functools
import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linalg.probes import generic_rows
from ..linalg.vectors import LinearMap, divide, eps, finite_part, plain_norm
from ..runtime.causes import Cause, concerning, first_cause, first_of
from .base import Block, everywhere
from .functions import Entries, Epigraph
from .jacobian import BlockDiagonal, Jacobian
from .views import View

# Passes of Sinkhorn's scaling, which separates the scales of the affine matrix's columns from its rows'.
_BALANCING_PASSES = 8

INFINITE_SIDE = 1e20
"""A side of a row from this size up counts as infinite, as it does in other solvers."""


class Measured(NamedTuple):
    """The constraints' values at a point, with the size of their rounding errors."""

    values: Array
    rounding: Array
    normals: tuple[Array, ...]
    """The entries of the curved rows' Jacobian."""


class Group(NamedTuple):
    """Blocks whose rows form one part of the Jacobian."""

    indices: tuple[int, ...]
    is_dense: bool


def bounds_of(block: Block, like: Array) -> tuple[Array, Array]:
    """The bounds that a block of `Entries` puts on the whole variable."""
    shape = (*block.view.batch, -1)
    lower, upper = block.sides(like)
    return block.view.put(lower.reshape(shape), -jnp.inf), block.view.put(upper.reshape(shape), jnp.inf)


def _kept_as_blocks(blocks: Sequence[Block], size: int) -> list[bool]:
    """Marks the blocks whose Jacobians stay block diagonal. Any two have the same view or disjoint ones."""
    views, taken = set(), np.zeros(size, bool)
    for block in sorted(blocks, key=lambda block: -math.prod(block.view.batch)):
        if block.view.batch and not isinstance(block.function, Entries):
            covered = block.view.covered(size)
            if not np.any(taken & covered):
                views.add(block.view)
                taken |= covered
    return [block.view in views for block in blocks]


def _joined(parts: Sequence[BlockDiagonal], is_dense: bool) -> BlockDiagonal:
    return BlockDiagonal(jnp.concatenate([part.dense() for part in parts])) if is_dense else parts[0]


class Constraints(NamedTuple):
    blocks: tuple[Block, ...]
    """The prepared blocks, in the order in which the user wrote them."""
    spans: tuple[slice | None, ...]
    """The place of each block's rows in a vector over all constraints. Bounds have none of their own."""
    lower: Array
    upper: Array
    affine: Jacobian
    """The Jacobian of the affine rows, and then of the cones' rows, with one part for each block of cones."""
    offsets: Array
    curved: tuple[Group, ...]
    cones: tuple[tuple[slice, int], ...]
    """The place of each block of cones, and the size of one cone."""
    floors: tuple[Array, Array, Array]
    """The floor on the affine rows' rounding errors, from `_least_rounding`."""
    owners: tuple[int, ...]
    """The number of the member that each block belongs to."""

    @classmethod
    def of(cls, blocks: Sequence[Block], like: Array, owners: Sequence[int] = ()) -> "Constraints":
        size, origin = len(like), jnp.zeros_like(like)
        (lower, upper), all_sides = everywhere(like), [block.sides(like) for block in blocks]
        kinds: dict[str, list[int]] = {"affine": [], "curved": [], "cone": []}
        for index, block in enumerate(blocks):
            if isinstance(block.function, Entries):
                low, high = bounds_of(block, like)
                # The first of two equal bounds counts, in derivatives as in multipliers.
                lower, upper = jnp.where(low > lower, low, lower), jnp.where(high < upper, high, upper)
            else:
                kind = "cone" if block.function.cone_size else "affine"
                if len(all_sides[index][0]):
                    kinds["curved" if block.function.degree > 1 else kind].append(index)
        is_kept = _kept_as_blocks(blocks, size)

        def grouped(kind: str) -> Iterator[Group]:
            dense = tuple(index for index in kinds[kind] if not is_kept[index])
            yield from (Group((index,), False) for index in kinds[kind] if is_kept[index])
            yield from (Group((each,), True) for each in dense) if kind == "cone" else [Group(dense, True)]

        affine, curved, cones = ([each for each in grouped(kind) if each.indices] for kind in kinds)
        curved.reverse()  # Its dense rows then follow the dense affine ones, and can join them.
        order = [index for group in (*affine, *curved, *cones) for index in group.indices]
        sides = [all_sides[index] for index in order]
        ends = itertools.accumulate((len(low) for low, _ in sides), initial=size)
        spans = dict(zip(order, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))
        low, high = (jnp.concatenate([like[:0], *(each[side] for each in sides)]) for side in (0, 1))
        is_interval = low != high
        low = jnp.where(is_interval & (low <= -INFINITE_SIDE), -jnp.inf, low)
        high = jnp.where(is_interval & (high >= INFINITE_SIDE), jnp.inf, high)

        found = {
            index: blocks[index].linearise(origin) for group in affine + cones for index in group.indices
        }
        parts = (
            _joined([found[index].jacobian for index in indices], dense) for indices, dense in affine + cones
        )
        jacobian = Jacobian(tuple(parts), size)
        offsets = jnp.concatenate([like[:0], *(each.values for each in found.values())])
        sizes = jnp.fmin(jnp.abs(low), jnp.abs(high))
        sizes = jnp.concatenate(
            [like[:0], *(sizes[spans[i].start - size : spans[i].stop - size] for i in found)]
        )
        count = sum(len(found[index].values) for group in affine for index in group.indices)
        is_cone = jnp.arange(len(offsets)) >= count
        # A satisfied row of zeros, such as padding, may have no slack and any multiplier. It is dropped.
        is_idle = (jacobian.entrywise(jnp.abs).times(origin + 1) == 0)[:count]
        is_idle &= (low[:count] <= offsets[:count]) & (offsets[:count] <= high[:count])
        is_idle = jnp.pad(is_idle, (0, len(low) - count))
        low, high = jnp.where(is_idle, -jnp.inf, low), jnp.where(is_idle, jnp.inf, high)
        return cls(
            tuple(blocks),
            tuple(spans.get(index) for index in range(len(blocks))),
            jnp.concatenate([lower, low]),
            jnp.concatenate([upper, high]),
            jacobian,
            offsets,
            tuple(curved),
            tuple((spans[index], blocks[index].function.cone_size) for (index,), _ in cones),
            _least_rounding(
                *jax.lax.stop_gradient((jacobian, finite_part(sizes) + jnp.abs(offsets))), is_cone
            ),
            tuple(owners or range(len(blocks))),
        )

    @property
    def size(self) -> int:
        return self.affine.size

    @property
    def _epigraphs(self) -> list[Block]:
        return [block for block in self.blocks if isinstance(block.function, Epigraph)]

    def extended(self, x: Array) -> Array:
        """The caller's variable, followed by the least values that the auxiliary variables can have."""
        padded = jnp.pad(x, (0, self.size - len(x)))
        cones = (block(padded).reshape(-1, block.function.cone_size) for block in self._epigraphs)
        return jnp.concatenate([x, *(plain_norm(points[:, :-1]) for points in cones)])

    @property
    def num_rows(self) -> int:
        return len(self.lower) - self.size

    @property
    def num_intervals(self) -> int:
        """How many entries and rows come before the cones."""
        return self.cones[0][0].start if self.cones else len(self.lower)

    @property
    def curved_blocks(self) -> list[tuple[Block, slice]]:
        indices = (index for group in self.curved for index in group.indices)
        return [(self.blocks[index], self.spans[index]) for index in indices]  # type: ignore[misc]

    @property
    def curved_span(self) -> slice:
        return slice(
            self.curved_blocks[0][1].start if self.curved else self.num_intervals, self.num_intervals
        )

    @property
    def num_dense_rows(self) -> int:
        spans = [self.spans[index] for group in self.curved if group.is_dense for index in group.indices]
        of_affine = sum(part.num_rows for part in self.affine.parts if not part.view.batch)
        return of_affine + sum(span.stop - span.start for span in spans if span)

    @property
    def is_free(self) -> np.ndarray:
        """Marks the entries that no block reads."""
        return ~functools.reduce(
            np.logical_or, (each.view.covered(self.size) for each in self.blocks), np.zeros(self.size, bool)
        )

    @property
    def cause_of_no_bound(self) -> Cause:
        return Cause.FREE_PART if self.blocks and self.is_free.any() else Cause.OPEN_SET

    def multiplier_scales(self) -> Array:
        """The factors that convert the rows' multipliers to those of the members' unscaled vectors."""
        scales = jnp.ones_like(self.lower)
        for block, span in zip(self.blocks, self.spans, strict=True):
            if block.function.cone_size:
                scales = scales.at[span].set(block.row_scales(scales[: self.size]))
        return scales

    def of_affine_rows(self, entries: Array) -> Array:
        return jnp.concatenate([entries[self.size : self.curved_span.start], entries[self.num_intervals :]])

    def in_order(self, of_entries: Array, of_affine: Array, of_curved: Sequence[Array]) -> Array:
        split = self.curved_span.start - self.size
        return jnp.concatenate([of_entries, of_affine[:split], *of_curved, of_affine[split:]])

    def values(self, x: Array, is_used: Array | None = None) -> Array:
        """All constraints' values, differentiably. A slice with no row in `is_used` counts as a constant."""
        curved = [each(x, None if is_used is None else is_used[span]) for each, span in self.curved_blocks]
        return self.in_order(x, self.affine.times(x, is_precise=True) + self.offsets, curved)

    def measure(self, x: Array) -> Measured:
        """The constraints at x. A linear row's rounding error is ε·(|a|·|x| + |b|), on its own scale."""
        found = [[self.blocks[index].linearise(x) for index in group.indices] for group in self.curved]
        curved, (fixed, of_rows, of_columns) = list(itertools.chain(*found)), self.floors
        terms = self.affine.entrywise(jnp.abs).times(jnp.abs(x))
        terms += fixed + of_rows * jnp.max(of_columns * jnp.abs(x))
        return Measured(
            self.in_order(
                x, self.affine.times(x, is_precise=True) + self.offsets, [each.values for each in curved]
            ),
            self.in_order(eps(x) * jnp.abs(x), eps(x) * terms, [each.rounding for each in curved]),
            tuple(
                _joined([each.jacobian for each in own], group.is_dense).entries
                for own, group in zip(found, self.curved, strict=True)
            ),
        )

    def curved_jacobian(self, normals: tuple[Array, ...]) -> Jacobian:
        views = (View() if is_dense else self.blocks[indices[0]].view for indices, is_dense in self.curved)
        return Jacobian(tuple(map(BlockDiagonal, normals, views)), self.size)

    def jacobian(self, entries: tuple[Array, ...], affine: Jacobian | None = None) -> Jacobian:
        """The Jacobian of all rows, given the curved rows' `entries`. `affine` replaces `self.affine`."""
        parts = (self.affine if affine is None else affine).parts
        split = len(parts) - len(self.cones)
        before, normals = parts[:split], self.curved_jacobian(entries).parts
        if before and normals and not (before[-1].view.batch or normals[0].view.batch):
            before, normals = (*before[:-1], _joined([before[-1], normals[0]], is_dense=True)), normals[1:]
        return Jacobian((*before, *normals, *parts[split:]), self.size)

    def curvature(self, x: Array, multipliers: Array, is_least: bool = False) -> LinearMap:
        """The product with the rows' part of the Lagrangian's Hessian, or with a lower bound on it."""
        products = [block.curvature(x, multipliers[span], is_least) for block, span in self.curved_blocks]
        return lambda vector: functools.reduce(jnp.add, (each(vector) for each in products), 0 * vector)

    def violations(self, values: Array, allowed: Array) -> Array:
        """The violation of each interval and each cone beyond what is `allowed`: zero if none, or NaN."""
        excess = [(jnp.maximum(self.lower - values, values - self.upper) - allowed)[: self.num_intervals]]
        for span, width in self.cones:
            points, errors = values[span].reshape(-1, width), allowed[span].reshape(-1, width)
            excess.append(
                plain_norm(points[:, :-1]) - points[:, -1] - plain_norm(errors[:, :-1]) - errors[:, -1]
            )
        return jnp.maximum(jnp.concatenate(excess), 0)

    def is_satisfied(self, values: Array, allowed: Array) -> Array:
        return jnp.sum(self.violations(values, allowed)) == 0

    def shares(self, entries: Array) -> list[Array]:
        """Each block's part of the multipliers. Of equal bounds, the first gets the whole multiplier."""
        size, shares = self.size, []
        left = entries[:size]
        for block, span in zip(self.blocks, self.spans, strict=True):
            if isinstance(block.function, Entries):
                lower, upper = bounds_of(block, left)
                is_own = jnp.where(left < 0, lower == self.lower[:size], upper == self.upper[:size])
                shares.append(block.view.take(jnp.where(is_own, left, 0)).ravel())
                left = jnp.where(is_own, 0, left)
            else:
                shares.append(entries[span or slice(0)])
        return shares

    def from_shares(self, shares: Sequence[Array]) -> Array:
        """The inverse of `shares`."""
        entries = jnp.zeros_like(self.lower)
        for block, span, share in zip(self.blocks, self.spans, shares, strict=True):
            if isinstance(block.function, Entries):
                span, share = slice(self.size), block.view.put(share.reshape(*block.view.batch, -1))
            entries = entries.at[span or slice(0)].add(share)
        return entries

    def blaming(self, cause: Array, is_concerned: Any) -> Array:
        """The cause, marked with the members whose blocks it concerns."""
        flags = [
            [flag for flag, owner in zip(is_concerned, self.owners, strict=True) if owner == member]
            for member in sorted(set(self.owners))
        ]
        return concerning(cause, [functools.reduce(operator.or_, own) for own in flags])

    def find_fault(self, like: Array) -> Array:
        """The first fault in a block's own parameters, or else bounds that cross."""
        like, marks = self.extended(like), np.eye(len(self.blocks), dtype=bool)
        faults = [self.blaming(block.find_fault(like), marks[i]) for i, block in enumerate(self.blocks)]
        is_bounds = [isinstance(block.function, Entries) for block in self.blocks]
        if sum(is_bounds) > 1:
            faults.append(
                self.blaming(first_cause((jnp.any(self.lower > self.upper), Cause.EMPTY)), is_bounds)
            )
        return first_of(*faults)

    def signature(self, rounding: Array) -> Array:
        """A positive number that changes with the set's parameters, given the rounding at some point."""
        sizes = jnp.stack([rounding / eps(rounding), self.lower, self.upper])
        return jnp.sum(jnp.sqrt(finite_part(jnp.abs(sizes))) * jnp.abs(generic_rows(rounding, 3)))

    def contains(self, x: Array, roundings: float) -> Array:
        values, rounding, _ = self.measure(self.extended(x))
        return self.is_satisfied(values, roundings * rounding)


def _least_rounding(affine: Jacobian, sides: Array, is_cone: Array) -> tuple[Array, Array, Array]:
    """A floor on each affine row's rounding error, in units of ε, as (fixed, of_rows, of_columns).

    The floor is fixed + of_rows·max(of_columns·|x|), where `of_columns` holds the scales of the columns.

    `fixed` is |b|. For a row of zeros, whose b may be a rounded zero, it is the largest |b| of any row. A row
    with b = 0 may have terms that should all be zero, but hold the rounding error of a correction to the
    other entries, so it gets ε^1.75 of the largest entry. A cone has no terms at all at its apex, and gets ε
    of that entry.
    """
    sizes = affine.entrywise(jnp.abs)
    ones = jnp.ones(affine.size, sides.dtype)

    def balanced(_: int, columns: Array) -> Array:
        columns = sizes.transposed_times(divide(1.0, sizes.times(divide(1.0, columns))))
        return divide(columns, jnp.max(columns))

    columns = jax.lax.fori_loop(0, _BALANCING_PASSES, balanced, ones)
    rows = sizes.times(divide(1.0, columns))
    fixed = jnp.where(rows == 0, jnp.max(sides, initial=0), sides)
    return fixed, jnp.where(sides == 0, jnp.where(is_cone, rows, eps(sides) ** 0.75 * rows), 0), columns
