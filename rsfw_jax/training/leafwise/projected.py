"""Normalised gradient projection with momentum, for the ℓ1, group and nuclear norms and the simplex.

A step goes along −u and then projects, which for the nuclear norm takes an SVD. All entries share one step
size. A diagonal scaling would need the projection in the scaled norm, or the optimum would not be a fixed
point.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...geometry.margins import NORM_ROUNDINGS
from ...inputs.layout import Layout
from ...linalg.factorisations import singular_values
from ...linalg.vectors import eps, norm, unit
from ...sets.simple.matrices import FlatNuclearBall
from ...sets.simple.vectors import FlatL1Ball, FlatSimplex, SparseSet
from ..feasible_updates import rounded
from ..leaves import joined, pieces
from .base import LeafwiseSet, Leaves, Schedule
from .norm_ball import NormBall
from .scaling import Direction, mixed, total

# Passes that correct the total on a simplex. Each changes one entry, and leaves only that entry's rounding
# error.
_SUM_PASSES = 3


class _SumOfNorms(NormBall):
    """The ℓ1 norm, or the sum of the norms of groups."""

    simple: SparseSet

    def norm(self, offsets: list[Array]) -> Array:
        terms = self.simple.steepness(joined(offsets, self.layout.dtype))
        side = math.isqrt(len(terms)) + 1  # As a square, the terms are added in two short sums.
        return total(jnp.pad(terms, (0, side**2 - len(terms))).reshape(side, side))

    @property
    def roundings(self) -> float:
        return NORM_ROUNDINGS + self.layout.size**0.5


class _SumOfSingularValues(NormBall):
    def norm(self, offsets: list[Array]) -> Array:
        return jnp.sum(singular_values(offsets[0].reshape(-1, offsets[0].shape[-1])))

    def entrywise_bound(self, offsets: list[Array]) -> Array:
        return offsets[0].shape[-1] ** 0.5 * norm(offsets[0].ravel())

    @property
    def roundings(self) -> float:
        columns = self.layout.shapes[0][-1]
        return NORM_ROUNDINGS + self.layout.size // columns + columns


class Projected(LeafwiseSet):
    layout: Layout = eqx.field(static=True)
    simple: SparseSet | FlatNuclearBall

    @property
    def is_entrywise(self) -> bool:
        return False

    def find_fault(self) -> Array:
        return self.simple.find_fault()

    def updates(self, leaves: Leaves, schedule: Schedule) -> tuple[list[Array], Array]:
        layout, simple = self.layout, jax.lax.optimization_barrier(self.simple)
        center = simple.center if isinstance(simple, FlatL1Ball) else None
        x, momentum, gradient = (joined(each, layout.dtype) for each in leaves[:3])
        if isinstance(simple, FlatSimplex):  # On a simplex, a constant added to the gradient has no effect.
            momentum, gradient = (each - jnp.mean(each) for each in (momentum, gradient))
        offset = x if center is None else x - center
        lengths = [
            Direction.of(d, m, g, schedule.weight).stride * d.size**0.5
            for d, m, g in zip(*(pieces(each, layout) for each in (offset, momentum, gradient)), strict=True)
        ]
        length = schedule.rate * jnp.minimum(norm(jnp.stack(lengths)), simple.radius)
        step = jnp.where(schedule.moves, -length * unit(mixed(momentum, gradient)), 0)
        if isinstance(simple, FlatSimplex):
            return _updates_on_simplex(
                layout, leaves.params, simple.project(x + step), simple.radius, schedule.is_usable
            )
        ball: NormBall
        if isinstance(simple, FlatNuclearBall):
            ball = _SumOfSingularValues(layout, simple.radius, None)
        else:
            ball = _SumOfNorms(
                layout, simple.radius, None if center is None else pieces(center, layout), simple
            )
        target = simple.project(x + step) - (0 if center is None else center)
        return ball.feasible_updates(leaves.params, pieces(target, layout), schedule.is_usable)


def _updates_on_simplex(
    layout: Layout, params: list[Array], target: Array, wanted: Array, is_usable: Array
) -> tuple[list[Array], Array]:
    """Updates that take `params` to `target` on the simplex of total `wanted`, and whether they land on it.

    Rounding is monotone, so no entry becomes negative. Its error in the total is corrected in a few entries.
    """
    x = joined(params, layout.dtype)

    def as_stored(vector: Array) -> Array:
        return joined(list(map(rounded, pieces(vector, layout), layout.dtypes)), layout.dtype)

    def land(target: Array) -> tuple[Array, Array]:
        update = as_stored(jnp.maximum(target, 0) - x)
        return update, as_stored(x + update)

    def correct(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        landed = state[1]
        missing = wanted - jnp.sum(landed)
        others = land(landed + missing)
        left = jnp.where(target > 0, jnp.abs(missing - (others[1] - landed)), jnp.inf)
        is_chosen = (jnp.arange(len(x)) == jnp.argmin(left)) & (left < jnp.abs(missing))
        return jnp.where(is_chosen, others[0], state[0]), jnp.where(is_chosen, others[1], landed)

    update, landed = land(target)
    if any(jnp.finfo(dtype).eps > eps(x) for dtype in layout.dtypes):
        update, landed = jax.lax.fori_loop(0, _SUM_PASSES, correct, (update, landed))
    coarsest = max(float(jnp.finfo(dtype).eps) for dtype in layout.dtypes)
    is_inside = jnp.abs(jnp.sum(landed) - wanted) <= (coarsest + 4 * NORM_ROUNDINGS * eps(x)) * wanted
    updates = pieces(jnp.where(is_usable & jnp.isfinite(jnp.sum(update)), update, 0), layout)
    return [each.astype(old.dtype) for each, old in zip(updates, params, strict=True)], is_inside
