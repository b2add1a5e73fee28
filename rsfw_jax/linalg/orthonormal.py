"""Orthonormalisation through Gram matrices."""

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import eps
from .factorisations import lane_by_lane
from .products import times, times_transpose


def _shift(gram: Array) -> float:
    return (len(gram) + 16) * eps(gram)


def stiffened(gram: Array) -> Array:
    """A singular `gram` with its diagonal raised just enough that `whitener` keeps every row."""
    return jnp.where(jnp.eye(len(gram), dtype=bool), (1 + 5 * _shift(gram)) * gram, gram)


@lane_by_lane
def whitener(gram: Array) -> Array:
    """A lower-triangular W with W·gram·Wᵀ ⪯ I, equal to I up to rounding on independent rows.

    A row that is zero, or depends on the rows before it, becomes zero. So any block may be given.
    """
    diagonal = jnp.eye(len(gram), dtype=bool)
    # A relative shift at rounding level keeps the factorisation alive on dependent rows.
    shifted = jnp.where(diagonal, jnp.where(gram > 0, (1 + _shift(gram)) * gram, 1), gram)
    factor = jax.lax.linalg.cholesky(shifted, symmetrize_input=False)
    live = (diagonal & (gram > 0)).astype(gram.dtype)
    inverse = jax.lax.linalg.triangular_solve(factor, live, left_side=True, lower=True)
    inverse = jnp.where(jnp.isfinite(inverse), inverse, 0)
    # What is left of a dependent row is rounding error, and would pass for curvature of either sign.
    squared_lengths = jnp.sum((inverse @ gram) * inverse, axis=1, keepdims=True)
    return jnp.where(squared_lengths > 0.75, inverse, 0)


def orthonormal_rows(rows: Array) -> Array:
    """Gram-Schmidt on a block of rows, in order. Dependent rows become zero."""
    return times(whitener(times_transpose(rows, rows)), rows)
