"""Each peer gets the quickest product that NumPy, SciPy or our own JAX layouts can give it."""

import jax
import jax.numpy as jnp
import numpy as np
from harness.clock import sample

from rsfw_jax.extend import times, times_transpose

MOST_DIAGONALS = 16
"""Storage by diagonals is tried up to this many."""
DENSE_FILL = 0.1
"""Dense storage is tried from this share of nonzero entries."""


def quickest(candidates, use):
    def seconds(candidate):
        use(candidate)
        return min(sample(lambda: use(candidate))[0] for _ in range(3))

    return min(candidates, key=seconds) if len(candidates) > 1 else candidates[0]


def from_jax(function, *data):
    """A jitted `function(vector, *data)` as a function of NumPy vectors."""
    compiled = jax.jit(function)
    return lambda vector: np.array(compiled(vector, *data))


def dense_products(matrix):
    """The functions w ↦ Aw and v ↦ Aᵀv."""
    host, device = np.asarray(matrix), jnp.asarray(matrix)
    pairs = [
        (lambda w: host @ w, lambda v: v @ host),
        (from_jax(times_transpose, device), from_jax(times, device)),
    ]
    example = np.ones(host.shape[1], host.dtype)
    return quickest(pairs, lambda pair: pair[1](pair[0](example)))


def sparse_product(matrix):
    """The function v ↦ Av, in the best storage for A."""
    size, entries = matrix.shape[0], matrix.tocoo()
    layouts = [matrix.tocsr()]
    if len(np.unique(entries.row - entries.col)) <= MOST_DIAGONALS:
        layouts.append(matrix.todia())
    if matrix.nnz >= DENSE_FILL * size**2:
        layouts.append(matrix.toarray())
    example = np.ones(size)
    return quickest([layout.__matmul__ for layout in layouts], lambda product: product(example))
