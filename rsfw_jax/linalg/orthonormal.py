"""Orthonormalisation through Gram matrices."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import divide, eps, unit
from .products import times, times_transpose


def _cholesky_whitener(gram: Array) -> tuple[Array, Array]:
    """The whitener, and whether each row is independent of the rows before it."""
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    scale = divide(1.0, jnp.sqrt(jnp.maximum(jnp.diagonal(gram), 0)))
    correlation = jnp.where(identity > 0, 1, scale[:, None] * gram * scale)
    # A shift at rounding level keeps the factorisation alive on dependent rows.
    shift = eps(gram) * (4 + math.sqrt(len(gram))) * jnp.max(jnp.sum(jnp.abs(correlation), axis=1))
    factor = jnp.linalg.cholesky(correlation + shift * identity)
    inverse = jax.scipy.linalg.solve_triangular(factor, identity, lower=True)
    inverse = jnp.where(jnp.isfinite(inverse), inverse, 0)
    return inverse * scale, shift * jnp.sum(inverse**2, axis=1) < 0.25


def whitener(gram: Array) -> Array:
    """A lower-triangular W with W·gram·Wᵀ ⪯ I, equal to I up to rounding on independent rows.

    Zero rows are ignored and dependent rows are damped, so any block of rows may be given.
    """
    return _cholesky_whitener(gram)[0]


def independent_whitener(gram: Array) -> Array:
    """As `whitener`, but a row that depends on the rows before it becomes zero."""
    transform, independent = _cholesky_whitener(gram)
    return jnp.where(independent[:, None], transform, 0)


def orthonormal_rows(rows: Array) -> Array:
    """Gram-Schmidt on a block of rows, in order. Dependent rows become zero."""
    rows = unit(rows)
    return times(independent_whitener(times_transpose(rows, rows)), rows)
