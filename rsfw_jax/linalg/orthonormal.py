"""Orthonormalisation through Gram matrices."""

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import eps
from .products import times, times_transpose


def whitener(gram: Array) -> Array:
    """A lower-triangular W with W·gram·Wᵀ ⪯ I, equal to I up to rounding on independent rows.

    Zero rows are ignored and dependent rows are damped, so any block of rows may be given.
    """
    diagonal = jnp.eye(len(gram), dtype=bool)
    # A relative shift at rounding level keeps the factorisation alive on dependent rows.
    shift = (len(gram) + 16) * eps(gram)
    shifted = jnp.where(diagonal, jnp.where(gram > 0, (1 + shift) * gram, 1), gram)
    factor = jax.lax.linalg.cholesky(shifted, symmetrize_input=False)
    live = (diagonal & (gram > 0)).astype(gram.dtype)
    inverse = jax.lax.linalg.triangular_solve(factor, live, left_side=True, lower=True)
    return jnp.where(jnp.isfinite(inverse), inverse, 0)


def independent_whitener(gram: Array) -> Array:
    """As `whitener`, but a row that depends on the rows before it becomes zero."""
    transform = whitener(gram)
    squared_lengths = jnp.sum((transform @ gram) * transform, axis=1, keepdims=True)
    return jnp.where(squared_lengths > 0.75, transform, 0)


def orthonormal_rows(rows: Array) -> Array:
    """Gram-Schmidt on a block of rows, in order. Dependent rows become zero."""
    return times(independent_whitener(times_transpose(rows, rows)), rows)
