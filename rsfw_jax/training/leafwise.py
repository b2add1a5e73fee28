"""Steps in a ball, a diagonal ellipsoid or free space, in closed form and one leaf at a time.

The section is spanned by the iterate and one direction, so a step is a few passes over the parameters. No
flat vector is formed, and a sharded leaf exchanges only sums.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.margins import NORM_ROUNDINGS
from ..inputs.layout import Layout
from ..linalg.operators import diagonal_fault
from ..linalg.vectors import divide, eps
from ..runtime.causes import Cause, first_cause, first_of, no_fault
from ..sets.ellipsoid import Ellipsoid
from ..sets.ellipsoid_geometry import radius_fault
from .feasible_updates import next_margin, rounded
from .leaves import pieces, widened
from .scaling import Direction, mean_size, sampled, total

# A leaf's direction counts as at least this share of the largest in its set. Less is often just rounding.
_QUIETEST_LEAF = 1e-4
_LANDING_ROUNDINGS = 2


class Leaf(NamedTuple):
    """A leaf of the parameters as its set sees it, in the working dtype."""

    outward: Array
    """x − centre"""
    weights: Array | float
    """The metric's diagonal."""


class Step(NamedTuple):
    """The move to centre + `shrinkage`·(x − centre) + `changes`."""

    shrinkage: Array | float
    changes: list[Array]


class LeafwiseSet(NamedTuple):
    """The points with Σ weights·(x − centre)² ≤ radius². With no radius, all points."""

    layout: Layout
    radius: Array | None
    centers: Sequence[Array | None]
    weights: Sequence[Array | float]
    fault: Array

    @classmethod
    def of(cls, ellipsoid: Ellipsoid | None, layout: Layout, trusts_diagonal: bool = False) -> "LeafwiseSet":
        count = len(layout.shapes)
        free = cls(layout, None, [None] * count, [1.0] * count, no_fault())
        if ellipsoid is None:
            return free
        # A user's jit may hold these as constants, which XLA would take minutes to sum while compiling.
        ellipsoid = jax.lax.optimization_barrier(ellipsoid)
        center, diagonal = ellipsoid.center, ellipsoid.metric.stored_diagonal()
        fault = first_of(
            radius_fault(ellipsoid.radius),
            first_cause((center is not None and ~jnp.isfinite(jnp.sum(center)), Cause.CENTER)),
            no_fault()
            if diagonal is None or trusts_diagonal
            else diagonal_fault(jnp.stack([jnp.min(diagonal), jnp.sum(diagonal)])),
        )
        centers = free.centers if center is None else pieces(center, layout)
        weights = free.weights if diagonal is None else pieces(diagonal, layout)
        return cls(layout, ellipsoid.radius, centers, weights, fault)

    def leaves(self, params: Sequence[Array]) -> list[Leaf]:
        return [
            Leaf((x if center is None else x - center).astype(self.layout.dtype), weights)
            for x, center, weights in zip(map(widened, params), self.centers, self.weights, strict=True)
        ]

    def _squared_length(self, vectors: Sequence[Array]) -> Array:
        return _sum([_weighted_total(h, each * each) for h, each in zip(self.weights, vectors, strict=True)])

    def distance(self, leaves: list[Leaf]) -> Array:
        """From the centre, in the metric."""
        return jnp.sqrt(self._squared_length([leaf.outward for leaf in leaves]))

    def _safe_radius(self, margins: int) -> Array:
        """The radius, less this many times the rounding of a length, which grows slowly with the size."""
        assert self.radius is not None
        return self.radius * (1 - margins * (NORM_ROUNDINGS + self.layout.size**0.25) / 2 * eps(self.radius))

    def _shrinkage(self, squared_length: Array) -> Array:
        return jnp.minimum(divide(self._safe_radius(2), jnp.sqrt(squared_length), 1.0), 1)

    def towards_vertex(self, leaves: list[Leaf], momenta: list[Array], share: Array) -> Step:
        """The Frank-Wolfe step: a `share` of the way to the set's lowest point along the momentum."""
        assert self.radius is not None
        inverse = divide(1.0, functools.reduce(jnp.maximum, map(mean_size, momenta)))
        solved = [inverse * momentum / leaf.weights for leaf, momentum in zip(leaves, momenta, strict=True)]
        length = jnp.sqrt(self._squared_length(solved))
        share = jnp.where(length == 0, 0, share)
        pulled = self._shrinkage(self._squared_length([leaf.outward for leaf in leaves]))
        return Step((1 - share) * pulled, [-share * divide(self.radius, length) * each for each in solved])

    def along_scaled_residual(
        self, leaves: list[Leaf], directions: list[Direction], learning_rate: Array
    ) -> Step:
        """The step −S·(direction + ν·normal), for a diagonal scaling S and the least ν that stays inside.

        Scaling the direction alone, and projecting, would come to rest short of the constrained optimum.
        """
        squared_length = self._squared_length([leaf.outward for leaf in leaves])
        pulled = 1.0 if self.radius is None else self._shrinkage(squared_length)
        inverse = divide(1.0, functools.reduce(jnp.maximum, (each.mean for each in directions)))
        scales, rise, stiffness = [], jnp.zeros_like(inverse), jnp.zeros_like(inverse)
        for (d, h), each in zip(leaves, directions, strict=True):
            # At the optimum any entries give the right ν, with any weights. So a sample stands for the leaf.
            few, count = pulled * sampled(d), d.size
            square, weighted = mean_size(few * few), mean_size(sampled(jnp.asarray(h, d.dtype)) * few * few)
            mean, stride = jnp.maximum(inverse * each.mean, _QUIETEST_LEAF), each.stride(square)
            scales.append(each.scale * mean * self._inverse_stride(stride, h, count))
            weight = divide(weighted, square, 1.0)
            typical = learning_rate * count * weight / (mean * self._inverse_stride(stride, weight, count))
            rise -= typical * total(few * (inverse * each.sample)) / max(few.size, 1)
            stiffness += typical * weighted
        multiplier = jnp.zeros_like(rise)
        if self.radius is not None:
            slack = jnp.maximum(self._safe_radius(2) ** 2 - pulled**2 * squared_length, 0) / 2
            multiplier = divide(jnp.maximum(rise - slack, 0), stiffness)
        # Beside the scale stands the constraint's own curvature, or a stiff entry would overshoot.
        changes = [
            -learning_rate
            * (inverse * each.entries + multiplier * pulled * h * d)
            / (scale + learning_rate * multiplier * h)
            for (d, h), each, scale in zip(leaves, directions, scales, strict=True)
        ]
        return Step(pulled, changes)

    def _inverse_stride(self, stride: Array, weights: Array | float, count: int) -> Array:
        """At a learning rate of 1, a leaf of `count` entries moves by at most about the radius."""
        if self.radius is None:
            return 1 / stride
        return jnp.maximum(1 / stride, jnp.sqrt(weights) * (count**0.5 / self.radius))

    def feasible_updates(
        self, params: list[Array], step: Step, moves: Array, usable: Array
    ) -> tuple[list[Array], Array]:
        """The updates of `step`, shortened until the rounded sum is inside, and whether all went well.

        Unless it `moves` they only pull the parameters inside, and unless it is `usable` they are zero.
        """
        if self.radius is None:
            pairs = zip(step.changes, params, strict=True)
            return [jnp.where(moves, change, 0).astype(x.dtype) for change, x in pairs], moves
        leaves = self.leaves(params)
        outward, distance = [leaf.outward for leaf in leaves], self.distance(leaves)
        pairs = zip(outward, step.changes, strict=True)
        # The barrier keeps the compiler from computing them twice, with two roundings.
        targets = jax.lax.optimization_barrier(
            [jnp.where(moves, step.shrinkage * d + change, d) for d, change in pairs]
        )
        length = jnp.sqrt(self._squared_length(targets))
        usable &= jnp.isfinite(length) | jnp.isinf(distance)
        # An update is rounded, and then its sum with x: each by a share of x, however far outside that is.
        room = jnp.maximum(self._safe_radius(2) - _LANDING_ROUNDINGS * eps(distance) * distance, 0)
        aim = jnp.where(length <= room, 1, divide(room, length))

        def attempt(margin: Array) -> tuple[Array, list[Array]]:
            kept = aim * jnp.maximum(1 - margin, 0)
            return margin, [
                jnp.where(usable & jnp.isfinite(d), kept * target - d, 0).astype(x.dtype)
                for target, d, x in zip(targets, outward, params, strict=True)
            ]

        first = attempt(jnp.zeros_like(aim))
        if self.centers[0] is None and set(self.layout.dtypes) == {self.layout.dtype}:
            return first[1], moves & usable

        def must_retreat(state: tuple[Array, list[Array]]) -> Array:
            margin, updates = state
            sums = [rounded(widened(x) + widened(u), x.dtype) for x, u in zip(params, updates, strict=True)]
            squared_length = self._squared_length([leaf.outward for leaf in self.leaves(sums)])
            return ~(squared_length <= self._safe_radius(1) ** 2) & (margin <= 1) & usable

        # A coarser dtype or a far centre rounds by more, so there the sum itself is tested.
        margin, updates = jax.lax.while_loop(
            must_retreat, lambda state: attempt(next_margin(state[0], self.layout)), first
        )
        return updates, moves & usable & (margin <= 1)


def _weighted_total(weights: Array | float, terms: Array) -> Array:
    return total(weights * terms) if jnp.ndim(weights) else weights * total(terms)


def _sum(terms: list[Any]) -> Array:
    return functools.reduce(jnp.add, terms)
