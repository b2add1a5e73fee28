"""A box that holds the set, and the lengths that follow from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.margins import SUM_ROUNDINGS
from ..linalg.vectors import divide, eps, finite_part
from .system import System

# Each pass carries a bound through one more row. Longer chains are left to the proof from curvature.
_PASSES = 3


class Box(NamedTuple):
    lower: Array
    upper: Array

    def within(self, other: "Box") -> "Box":
        return Box(jnp.fmax(self.lower, other.lower), jnp.fmin(self.upper, other.upper))


def _implied_by(matrix: Array, bound: Array, box: Box) -> Box:
    """What each of the rows matrix·x ≤ bound leaves for one entry, if all the others are at their best."""
    terms = jnp.where(matrix == 0, 0, matrix * jnp.where(matrix > 0, box.lower, box.upper))
    is_open, terms = ~jnp.isfinite(terms), finite_part(terms)
    rounding = SUM_ROUNDINGS * eps(terms) * (jnp.sum(jnp.abs(terms), axis=1) + jnp.abs(bound))
    room = (bound - jnp.sum(terms, axis=1) + rounding)[:, None] + terms
    is_known = jnp.sum(is_open, axis=1, keepdims=True) == is_open
    limits = divide(room, matrix)
    return Box(
        jnp.max(jnp.where(is_known & (matrix < 0), limits, -jnp.inf), axis=0),
        jnp.min(jnp.where(is_known & (matrix > 0), limits, jnp.inf), axis=0),
    )


def enclosing_box(system: System) -> Box:
    """The bounds, tightened by what the curved constraints know of themselves and by the linear rows."""
    box = Box(system.lower, system.upper)
    for each in system.curved:
        known = each.constraint.enclosing_box()
        if known is not None:
            span, open_side = slice(each.start, each.stop), jnp.full_like(system.lower, jnp.inf)
            box = box.within(Box((-open_side).at[span].set(known[0]), open_side.at[span].set(known[1])))
    if len(system.bound) == 0:
        return box
    matrix = jnp.concatenate([system.matrix, -system.matrix])
    bound = jnp.concatenate([system.bound, jnp.where(system.is_equality, -system.bound, jnp.inf)])
    return jax.lax.fori_loop(0, _PASSES, lambda _, box: box.within(_implied_by(matrix, bound, box)), box)


def typical_lengths(system: System, box: Box, x: Array) -> Array:
    """About how far each entry of x, which is in the box, may have to move.

    That is the box's width. But a box may be generous, or open, so it is no more than is typical of x, nor
    than it takes for the entry to outweigh all the terms of a typical row.
    """
    nearest = jnp.minimum(x - box.lower, box.upper - x)
    sizes = jnp.where(jnp.isfinite(nearest), jnp.maximum(nearest, 0), jnp.abs(x))
    measured = system.measure(x)
    normals = jnp.abs(system.row_normals(measured))
    terms = jnp.abs(system.split(measured.slacks)[2]) + normals @ jnp.abs(x)
    logs = jnp.log(terms)[:, None] - jnp.log(normals)
    counts = jnp.sum(jnp.isfinite(logs), axis=0)
    of_rows = jnp.where(counts > 0, jnp.exp(jnp.sum(finite_part(logs), axis=0) / counts), jnp.inf)
    typical = jnp.maximum(sizes, jnp.mean(sizes))
    rough = jnp.minimum(of_rows, jnp.where(typical > eps(x) ** 0.5 * finite_part(of_rows), typical, jnp.inf))
    # Implied equalities can shrink the box to its own rounding, which is no length at all.
    widths = box.upper - box.lower
    is_collapsed = widths <= eps(x) ** 0.75 * jnp.maximum(finite_part(of_rows), jnp.abs(x))
    widths = jnp.where(is_collapsed, system.upper - system.lower, widths)
    lengths = jnp.minimum(rough, jnp.where(widths > 0, widths, jnp.inf))
    return jnp.where(jnp.isfinite(lengths), lengths, jnp.maximum(jnp.abs(x), 1))
