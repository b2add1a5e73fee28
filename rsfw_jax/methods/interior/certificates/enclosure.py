"""A box that contains the set, by the bound tightening of a presolve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ....blocks.jacobian import BlockDiagonal
from ....geometry.margins import SUM_ROUNDINGS
from ....linalg.vectors import divide, eps, finite_part
from ..problem import ScaledProblem


class Box(NamedTuple):
    lower: Array
    upper: Array

    def within(self, other: "Box") -> "Box":
        return Box(jnp.fmax(self.lower, other.lower), jnp.fmin(self.upper, other.upper))

    def costs(self, x: Array, slopes: Array, noise: Array) -> Array:
        """Per entry, the largest decrease from x within the box, for a slope of `slopes` ± `noise`."""
        downwards, upwards = slopes + noise, noise - slopes
        return jnp.maximum(
            jnp.where(downwards > 0, downwards * jnp.maximum(x - self.lower, 0), 0),
            jnp.where(upwards > 0, upwards * jnp.maximum(self.upper - x, 0), 0),
        )


def _implied_by(rows: BlockDiagonal, bound: Array, box: Box) -> Box:
    """The box that rows·x ≤ bound implies for each entry, with the others anywhere in `box`."""
    matrix, (lower, upper) = rows.entries, (rows.view.take(each)[..., None, :] for each in box)
    terms = jnp.where(matrix == 0, 0, matrix * jnp.where(matrix > 0, lower, upper))
    # The count of infinite terms, and the sum of the others with its rounding taken off.
    is_open, terms = ~jnp.isfinite(terms), finite_part(terms)
    least = jnp.sum(terms - SUM_ROUNDINGS * eps(terms) * jnp.abs(terms), axis=-1)
    room = (bound + SUM_ROUNDINGS * eps(terms) * jnp.abs(bound) - least)[..., None] + terms
    limits = jnp.where(
        jnp.sum(is_open, axis=-1, keepdims=True) == is_open, divide(room, jnp.abs(matrix)), jnp.inf
    )
    return Box(
        -rows.view.put(jnp.min(jnp.where(matrix < 0, limits, jnp.inf), axis=-2), jnp.inf),
        rows.view.put(jnp.min(jnp.where(matrix > 0, limits, jnp.inf), axis=-2), jnp.inf),
    )


def _inequalities(problem: ScaledProblem) -> list[tuple[BlockDiagonal, Array]]:
    """The affine rows as pairs of one-sided ones. A cone gives |uᵢ| ≤ t."""
    constraints, found = problem.constraints, []
    offsets = constraints.of_affine_rows(problem.factors) * constraints.offsets
    lower, upper = (
        constraints.of_affine_rows(each) - offsets for each in (constraints.lower, constraints.upper)
    )
    widths = [0] * (len(problem.affine.parts) - len(constraints.cones)) + [
        width for _, width in constraints.cones
    ]
    for (part, span), width in zip(problem.affine.spans(), widths, strict=True):
        matrix, bound = jnp.stack([part.entries, -part.entries]), jnp.stack([upper[span], -lower[span]])
        if width:
            cones, shifts = matrix.reshape(2, -1, width, matrix.shape[-1]), offsets[span].reshape(-1, width)
            matrix = (cones - cones[0, :, -1:]).reshape(matrix.shape)
            bound = shifts[:, -1:] - jnp.stack([shifts, -shifts])
        bound = jnp.concatenate([part.shaped(each) for each in bound], axis=-1)
        found.append((BlockDiagonal(jnp.concatenate(list(matrix), axis=-2), part.view), bound))
    return found


def enclosing_box(problem: ScaledProblem) -> Box:
    """The bounds, tightened by the curved blocks' own enclosing boxes and by the affine rows."""
    constraints, lengths = problem.constraints, problem.lengths
    box = Box(constraints.lower[: problem.size], constraints.upper[: problem.size])
    for block, _ in constraints.curved_blocks:
        box = box.within(Box(*(each / lengths for each in block.enclosing_box(lengths))))
    inequalities = _inequalities(problem)

    def tighten(state: tuple[Box, Array]) -> tuple[Box, Array]:
        """One pass of bound propagation over the rows. Another is due if a bound has become finite."""
        box = old = state[0]
        for rows, bound in inequalities:
            box = box.within(_implied_by(rows, bound, box))
        return box, jnp.any(jnp.isfinite(jnp.stack(box)) != jnp.isfinite(jnp.stack(old)))

    # A row with two entries that have no bound at all implies nothing.
    is_open = (~jnp.isfinite(box.lower) & ~jnp.isfinite(box.upper)).astype(lengths.dtype)
    counts = problem.affine.entrywise(lambda entries: (entries != 0).astype(entries.dtype)).times(is_open)
    first = box, jnp.any(counts <= 1) | bool(constraints.cones)
    return jax.lax.while_loop(lambda state: state[1], tighten, first)[0] if inequalities else box
