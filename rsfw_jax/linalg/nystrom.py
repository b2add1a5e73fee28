"""A preconditioner from one block of products with a semidefinite matrix (Frangella, Tropp and Udell).

With dense data, a block of k rows costs about a tenth as much as k products taken one after another.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .factorisations import lane_by_lane
from .gram import raised_factor, weighted_gram
from .probes import generic_rows
from .products import times, times_transpose
from .vectors import attainable_accuracy, finite_part, positive_diagonal

Product = Callable[[Array], Array]

BLOCK = 128
"""Rows that are multiplied at a time. The product's temporaries grow with it."""


@lane_by_lane
def _divided_by(factor: Array, rows: Array) -> Array:
    """`rows` times the inverse of the upper-triangular `factor`."""
    return jax.lax.linalg.triangular_solve(factor.T, rows.T, left_side=True, lower=True).T


def _solver(factor: Array) -> Product:
    """By products, since a BLAS call in every iteration would wake its threads to fight with XLA's."""
    inverse = _divided_by(factor, jnp.eye(len(factor), dtype=factor.dtype))
    return lambda rows: times_transpose(times(rows, inverse), inverse)


def nystrom_inverse(product: Product, rank: int, shift: Array, like: Array) -> Product:
    """A stand-in for the inverse of A + diag(shift), on blocks of rows. It is exact if A has that `rank`.

    If A turns out not to be semidefinite, the stand-in inverts the `shift` alone.
    """
    size = len(like)
    # The test matrix is a row of identities with random signs, so its products with the sketch are sums.
    signs, owners = jnp.sign(generic_rows(like, 1)[0]), jnp.arange(size, dtype=jnp.int32) % rank
    sketch = jax.lax.map(
        lambda row: product(jnp.where(owners == row, signs, 0)),
        jnp.arange(rank, dtype=jnp.int32),
        batch_size=BLOCK,
    ).T
    core = jnp.pad(signs[:, None] * sketch, ((0, -size % rank), (0, 0))).reshape(-1, rank, rank).sum(0)
    shift = jnp.broadcast_to(shift, size)
    if rank == size:
        diagonal = jnp.diagonal(core) + shift
        factor = raised_factor(signs[:, None] * core * signs, jnp.max(diagonal) * positive_diagonal(diagonal))
        factor = jnp.where(
            jnp.all(jnp.isfinite(factor)), factor, jnp.diag(positive_diagonal(diagonal) ** 0.5)
        )
        return _solver(factor)

    # Woodbury's formula is a difference, which loses as many digits as the shift is below A.
    trace = jnp.trace(core)
    inverse = 1 / jnp.maximum(shift, attainable_accuracy(like) * jnp.abs(trace) * rank / size)
    raised = jnp.diagonal(core) + attainable_accuracy(like) * trace / rank
    columns = finite_part(_divided_by(raised_factor(core, raised), sketch))
    gram = weighted_gram(columns, inverse)
    solve_core = _solver(raised_factor(gram, jnp.diagonal(gram) + 1))

    def solve(rows: Array) -> Array:
        return inverse * (rows - times_transpose(solve_core(times(inverse * rows, columns)), columns))

    return solve
