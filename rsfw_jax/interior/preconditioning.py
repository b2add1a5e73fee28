"""What stands in for the Lagrangian's Hessian: all of it on a small problem, and else its diagonal."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.probes import generic_rows
from ..linalg.vectors import LinearMap, divide
from .newton import NewtonSystem

LARGEST_DENSE = 128
"""Up to this size the Hessian is formed and factored, which makes a step indifferent to its conditioning."""

# With this many probes, sampling error alone rarely puts an entry off by the tolerated factor.
_PROBES = 4
_TOLERATED_FACTOR = 4.0
# An indefinite matrix may have no trace. It then counts as this share of its rows' lengths.
_LEAST_TRACE = 1e-3


def estimated_diagonal(product: LinearMap, guess: Array) -> Array:
    """The diagonal of a matrix from a few products, given a positive `guess`. A diagonal one's is exact.

    The rows' lengths give the entries' ratios, as in Ruiz's method, and the trace gives their size. Entries
    are drawn towards the typical one, so that sampling error does not spoil a matrix with an even diagonal.
    """
    scales, probes = jax.lax.rsqrt(guess), jnp.sign(generic_rows(guess, _PROBES))
    images = scales * jax.vmap(product)(scales * probes)
    lengths = jnp.mean(jnp.abs(images), axis=0)
    share = jnp.clip(divide(jnp.sum(images * probes) / _PROBES, jnp.sum(lengths)), _LEAST_TRACE, 1)
    is_live = lengths > 0
    logs = jnp.where(is_live, jnp.log(share * lengths) + jnp.log(guess), 0)
    typical = jnp.sum(logs) / jnp.maximum(jnp.sum(is_live), 1)
    tolerated = jnp.minimum(math.log(_TOLERATED_FACTOR), -2 * jnp.log(share))
    return jnp.where(is_live, jnp.exp(logs - jnp.clip(logs - typical, -tolerated, tolerated)), 0)


def stand_in(product: LinearMap, guess: Array, is_dense: bool) -> tuple[Array, LinearMap]:
    """The matrix or an estimate of its diagonal, and the quickest product with it."""
    if not is_dense:
        return estimated_diagonal(product, guess), product
    matrix = jax.vmap(product)(jnp.eye(len(guess), dtype=guess.dtype))
    matrix = (matrix + matrix.T) / 2
    return matrix, lambda vector: matrix @ vector


def with_own_inverse(
    newton: NewtonSystem, diagonal: Array, product: LinearMap, inverse: LinearMap
) -> LinearMap:
    """A preconditioner in Newton's variables, from a user's approximate `inverse` of the Hessian.

    It acts on each entry as far as the Hessian outweighs the barrier there, and may have any scale.
    """
    size, probe = len(diagonal), generic_rows(diagonal, 1)[0]
    weight = jnp.abs(divide(probe @ probe, probe @ inverse(product(probe)), 1.0))
    roots = jnp.where(newton.root > 0, jnp.sqrt(weight * diagonal), 0)
    rest = jnp.maximum(1 - diagonal * newton.root**2, 0)

    def precondition(residual: Array) -> Array:
        head = residual[:size]
        return jnp.concatenate([roots * inverse(roots * head) + rest * head, residual[size:]])

    return precondition
