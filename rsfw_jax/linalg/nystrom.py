"""A preconditioner from one block of products with a semidefinite matrix (Frangella, Tropp and Udell).

With dense data, a block of k rows costs about a tenth as much as k products taken one after another.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .factorisations import lane_by_lane
from .gram import raised_factor, upper_gram
from .probes import generic_rows
from .products import times, times_transpose
from .vectors import LinearMap, attainable_accuracy, finite_part, unit

# Rows that are multiplied at a time. The product's temporaries grow with it.
_BLOCK = 256


@lane_by_lane
def divided_by_factor(factor: Array, rows: Array) -> Array:
    """`rows` times the inverse of the upper-triangular `factor`."""
    return jax.lax.linalg.triangular_solve(factor.T, rows.T, left_side=True, lower=True).T


def _solver(factor: Array) -> LinearMap:
    """By products, since a BLAS call in every iteration would wake its threads to fight with XLA's."""
    inverse = divided_by_factor(factor, jnp.eye(len(factor), dtype=factor.dtype))
    return lambda rows: times_transpose(times(rows, inverse), inverse)


def nystrom_inverse(product: LinearMap, rank: int, like: Array) -> Callable[[Array], LinearMap]:
    """For any diagonal shift, a stand-in for the inverse of A + shift. It is exact if A has that `rank`.

    If A turns out not to be semidefinite, the stand-in is only a diagonal.
    """
    size = len(like)
    # The test matrix is a row of identities with random signs, so its products with the sketch are sums.
    signs, owners = jnp.sign(generic_rows(like, 1)[0]), jnp.arange(size, dtype=jnp.int32) % rank
    sketch = jax.lax.map(
        lambda row: product(jnp.where(owners == row, signs, 0)),
        jnp.arange(rank, dtype=jnp.int32),
        batch_size=_BLOCK,
    ).T
    core = jnp.pad(signs[:, None] * sketch, ((0, -size % rank), (0, 0))).reshape(-1, rank, rank).sum(0)
    if rank == size:
        return functools.partial(_whole_inverse, signs[:, None] * core * signs)
    mean = jnp.abs(jnp.trace(core)) / size
    raised = jnp.diagonal(core) + attainable_accuracy(like) * mean * size / rank
    columns = finite_part(divided_by_factor(raised_factor(core, raised), sketch))
    # What the sketch missed is taken as a multiple of the identity. Woodbury's formula is a difference, which
    # loses as many digits as the diagonal is below A.
    probe = unit(generic_rows(like, 2)[1])
    missed = jnp.abs(probe @ product(probe) - jnp.sum(times(probe, columns) ** 2))
    missed = jnp.maximum(missed, attainable_accuracy(like) * mean * size)
    return functools.partial(_woodbury, columns, upper_gram(columns, jnp.ones_like(like)), missed)


def _whole_inverse(matrix: Array, shift: Array) -> LinearMap:
    diagonal = jnp.abs(jnp.diagonal(matrix)) + shift
    diagonal = jnp.where(diagonal > 0, diagonal, jnp.mean(diagonal))
    factor = raised_factor(matrix, diagonal)
    return _solver(jnp.where(jnp.all(jnp.isfinite(factor)), factor, jnp.diag(jnp.sqrt(diagonal))))


def _woodbury(columns: Array, plain_gram: Array, missed: Array, shift: Array) -> LinearMap:
    """Shifts that are numbers all share the `plain_gram`. For other shifts the compiler drops it."""
    inverse = 1 / (missed + shift)
    gram = upper_gram(columns, inverse) if inverse.ndim else inverse * plain_gram
    solve_core = _solver(raised_factor(gram, jnp.diagonal(gram) + 1))
    return lambda rows: (
        inverse * (rows - times_transpose(solve_core(times(inverse * rows, columns)), columns))
    )
