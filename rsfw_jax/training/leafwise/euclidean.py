"""Steps in a ball, a diagonal ellipsoid or free space, in closed form.

The section is spanned by the iterate and one direction, so a step is a few passes over the parameters. No
flat vector is formed, and a sharded leaf exchanges only sums.
"""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...inputs.layout import Layout
from ...linalg.operators import diagonal_fault
from ...linalg.vectors import divide
from ...runtime.causes import Cause, first_cause, first_of, no_fault
from ...sets.ellipsoid import Ellipsoid
from ...sets.ellipsoid_geometry import radius_fault
from ..leaves import pieces, widened
from .base import LeafwiseSet, Leaves, Schedule
from .norm_ball import NormBall
from .scaling import SAMPLE, Direction, mean_size, mixed, sampled, total

# A leaf's mean size is raised to this fraction of the largest in its set. Less is often just rounding error.
_QUIETEST_LEAF = 1e-4
# A sample of this many of a unit's weights estimates its multiplier well enough.
_SAMPLE_OF_A_UNIT = 128


def _relative_means(directions: list[Direction]) -> tuple[Array, list[Array]]:
    """The reciprocal of the largest mean size, and each leaf's mean size in that unit."""
    inverse = divide(1.0, functools.reduce(jnp.maximum, (each.mean for each in directions)))
    return inverse, [jnp.maximum(inverse * each.mean, _QUIETEST_LEAF) for each in directions]


def free_steps(directions: list[Direction], widths: Sequence[Array | float], rate: Array) -> list[Array]:
    """The scaled steps −S·u. At a learning rate of 1, an entry moves by at most about its leaf's `widths`."""
    inverse, means = _relative_means(directions)
    return [
        (-rate * jnp.minimum(each.stride, width) / mean) * (inverse * each.entries) / each.scale
        for each, mean, width in zip(directions, means, widths, strict=True)
    ]


class FreeSpace(LeafwiseSet):
    def find_fault(self) -> Array:
        return no_fault()

    def updates(self, leaves: Leaves, schedule: Schedule) -> tuple[list[Array], Array]:
        params = list(map(widened, leaves.params))
        steps = free_steps(leaves.directions(params, schedule), [jnp.inf] * len(params), schedule.rate)
        moves = schedule.moves & jnp.isfinite(sum(jnp.sum(sampled(x)) for x in params))
        pairs = zip(steps, leaves.params, strict=True)
        return [jnp.where(moves, step, 0).astype(x.dtype) for step, x in pairs], moves


class _WeightedBall(NormBall):
    """The norm is √(Σ weights·offset²)."""

    weights: Sequence[Array]

    def norm(self, offsets: list[Array]) -> Array:
        terms = [
            total(h * (d * d)) if h.ndim else h * total(d * d)
            for h, d in zip(self.weights, offsets, strict=True)
        ]
        return jnp.sqrt(functools.reduce(jnp.add, terms))

    def _shrinkage(self, length: Array) -> Array:
        return jnp.minimum(divide(self.safe_radius(), length, 1.0), 1)

    def towards_vertex(self, offsets: list[Array], momenta: list[Array], share: Array) -> list[Array]:
        """The Frank-Wolfe step: a `share` of the way to the oracle's vertex for the momentum."""
        inverse = divide(1.0, functools.reduce(jnp.maximum, map(mean_size, momenta)))
        solved = [inverse * momentum / h for h, momentum in zip(self.weights, momenta, strict=True)]
        length = self.norm(solved)
        share = jnp.where(length == 0, 0, share)
        kept, pace = (1 - share) * self._shrinkage(self.norm(offsets)), share * divide(self.radius, length)
        return [kept * d - pace * each for d, each in zip(offsets, solved, strict=True)]

    def along_scaled_residual(self, offsets: list[Array], leaves: Leaves, schedule: Schedule) -> list[Array]:
        """The offsets after the step −S·(u + ν·normal), for the direction u and a diagonal scaling S.

        ν estimates the multiplier: it is the least value that keeps the step inside, to first order. So the
        constrained optimum is a fixed point. It is not if u alone is scaled and the result projected, as in
        Adam with a projection.
        """
        length, directions, rate = self.norm(offsets), leaves.directions(offsets, schedule), schedule.rate
        size = SAMPLE if leaves.inherited is None else _SAMPLE_OF_A_UNIT
        pulled, (inverse, means) = self._shrinkage(length), _relative_means(directions)
        scales, rise, stiffness = [], jnp.zeros_like(inverse), jnp.zeros_like(inverse)
        for d, h, each, mean, m, g in zip(
            offsets, self.weights, directions, means, leaves.momenta, leaves.gradients, strict=True
        ):
            # At the optimum any entries give the right ν, with any weights. So a sample stands for the leaf.
            few, count, stride = sampled(d, size), d.size, each.stride
            square = mean_size(few * few)
            weighted = mean_size(sampled(h, size) * few * few) if h.ndim else h * square
            scales.append(each.scale * mean * self._inverse_stride(stride, h, count))
            weight = divide(weighted, square, 1.0)
            typical = rate * count * weight / (mean * self._inverse_stride(stride, weight, count))
            rise -= (
                typical
                * pulled
                * (inverse * total(few * mixed(sampled(m, size), sampled(g, size))))
                / max(few.size, 1)
            )
            stiffness += typical * pulled**2 * weighted
        slack = jnp.maximum(self.safe_radius() ** 2 - (pulled * length) ** 2, 0) / 2
        multiplier = divide(jnp.maximum(rise - slack, 0), stiffness)
        # The constraint's curvature ν·h is added to the scale, or entries with a large h would overshoot.
        return [
            pulled * d
            - rate * (inverse * each.entries + multiplier * pulled * h * d) / (scale + rate * multiplier * h)
            for d, h, each, scale in zip(offsets, self.weights, directions, scales, strict=True)
        ]

    def _inverse_stride(self, stride: Array, weights: Array, count: int) -> Array:
        """1/`stride`, raised so that at a learning rate of 1 a leaf moves by at most about the radius."""
        return jnp.maximum(1 / stride, jnp.sqrt(weights) * (count**0.5 / self.radius))


class InEllipsoid(LeafwiseSet):
    """A ball or an ellipsoid with a diagonal metric."""

    layout: Layout = eqx.field(static=True)
    ellipsoid: Ellipsoid
    is_frank_wolfe: bool = eqx.field(static=True)
    """Whether it takes the Frank-Wolfe step, and not the scaled one."""
    trusts_diagonal: bool = eqx.field(static=True, default=False)
    """Whether the metric is concrete, so that `init` has checked it and no update needs to."""

    @property
    def _opaque(self) -> Ellipsoid:
        """The ellipsoid behind a barrier, or XLA could take minutes to constant-fold sums of its arrays."""
        return jax.lax.optimization_barrier(self.ellipsoid)

    def find_fault(self) -> Array:
        ellipsoid = self._opaque
        center, diagonal = ellipsoid.center, ellipsoid.metric.stored_diagonal()
        return first_of(
            radius_fault(ellipsoid.radius),
            first_cause((center is not None and ~jnp.isfinite(jnp.sum(center)), Cause.CENTER)),
            no_fault()
            if diagonal is None or self.trusts_diagonal
            else diagonal_fault(jnp.stack([jnp.min(diagonal), jnp.sum(diagonal)])),
        )

    def updates(self, leaves: Leaves, schedule: Schedule) -> tuple[list[Array], Array]:
        ellipsoid, layout = self._opaque, self.layout
        center, diagonal = ellipsoid.center, ellipsoid.metric.stored_diagonal()
        weights = (
            [jnp.ones((), layout.dtype)] * len(layout.shapes)
            if diagonal is None
            else pieces(diagonal, layout)
        )
        ball = _WeightedBall(
            layout, ellipsoid.radius, None if center is None else pieces(center, layout), weights
        )
        offsets = ball.offsets(leaves.params)
        if self.is_frank_wolfe:
            moved = ball.towards_vertex(offsets, leaves.momenta, schedule.rate)
        else:
            moved = ball.along_scaled_residual(offsets, leaves, schedule)
        targets = [jnp.where(schedule.moves, new, old) for new, old in zip(moved, offsets, strict=True)]
        return ball.feasible_updates(leaves.params, targets, schedule.is_usable)
