"""Orthonormalisation by shifted Cholesky QR, which works on the Gram matrix."""

import jax
import jax.numpy as jnp
from jax import Array

from .factorisations import lane_by_lane
from .products import times, times_transpose
from .vectors import eps, finite_part

# A Gram matrix has a relative error of ε for each row that is eliminated, plus this many ε from its products.
_PRODUCT_ROUNDINGS = 16
# A row is independent if at least _SURVIVING_SHARE of its squared length survives the shift. `regularised`
# adds _REGULARISING_SHIFTS shifts, so that every row of a singular matrix passes that test.
_SURVIVING_SHARE = 0.75
_REGULARISING_SHIFTS = 5
# Up to this size a loop of array operations is as quick as LAPACK, and much quicker under `vmap`.
_LARGEST_BY_ELIMINATION = 12


def relative_shift(gram: Array) -> float:
    """The relative increase of the diagonal that lets a singular `gram` be factored."""
    return (len(gram) + _PRODUCT_ROUNDINGS) * eps(gram)


def regularised(gram: Array) -> Array:
    """A singular `gram` with its diagonal raised just enough that `whitener` keeps every row."""
    return jnp.where(
        jnp.eye(len(gram), dtype=bool), (1 + _REGULARISING_SHIFTS * relative_shift(gram)) * gram, gram
    )


@lane_by_lane
def _inverse_root_by_lapack(matrix: Array, live: Array) -> Array:
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.lax.linalg.triangular_solve(factor, live, left_side=True, lower=True)


def _inverse_root_by_elimination(matrix: Array, live: Array) -> Array:
    """L⁻¹·live for the Cholesky factor L of `matrix`, skipping any pivot that is only rounding error."""
    size = len(matrix)
    index = jnp.arange(size, dtype=jnp.int32)[:, None]

    def eliminate(step: Array, rows: Array) -> Array:
        pivot = rows[step, step]
        is_sound = pivot > 2 * relative_shift(matrix) * matrix[step, step]
        row = jnp.where(is_sound, rows[step] / jnp.sqrt(jnp.where(is_sound, pivot, 1)), 0)
        return jnp.where(index == step, row, rows - jnp.where(index > step, row[:size, None] * row, 0))

    rows = jnp.concatenate([jnp.where(index <= index.T, matrix.T, 0), live], axis=1)
    return jax.lax.fori_loop(0, size, eliminate, rows)[:, size:]


def whitener(gram: Array) -> Array:
    """A lower-triangular W with W·gram·Wᵀ ⪯ I, equal to I up to rounding on independent rows.

    A row that is zero, or depends on the rows before it, becomes zero. So any block may be given.
    """
    if len(gram) == 1:
        return jnp.where(gram > 0, jax.lax.rsqrt((1 + relative_shift(gram)) * gram), 0)
    diagonal = jnp.eye(len(gram), dtype=bool)
    # A relative shift at rounding level keeps the factorisation from failing on dependent rows.
    shifted = jnp.where(diagonal, jnp.where(gram > 0, (1 + relative_shift(gram)) * gram, 1), gram)
    live = (diagonal & (gram > 0)).astype(gram.dtype)
    is_small = len(gram) <= _LARGEST_BY_ELIMINATION
    inverse = finite_part(
        (_inverse_root_by_elimination if is_small else _inverse_root_by_lapack)(shifted, live)
    )
    # What is left of a dependent row is rounding error, and would pass for curvature of either sign.
    squared_lengths = jnp.sum((inverse @ gram) * inverse, axis=1, keepdims=True)
    return jnp.where(squared_lengths > _SURVIVING_SHARE, inverse, 0)


def orthonormal_rows(rows: Array) -> Array:
    """Gram-Schmidt on a block of rows, in order. Dependent rows become zero."""
    return times(whitener(times_transpose(rows, rows)), rows)
