"""Small dense factorisations that are safe under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import exact_arithmetic

Tree = TypeVar("Tree")


def lane_by_lane(factorise: Callable[[Array], Tree]) -> Callable[[Array], Tree]:
    """`factorise`, a LAPACK routine of one matrix, which under `vmap` on a CPU takes the lanes in turn.

    jaxlib spreads a batch over XLA's thread pool and blocks until it is done. When as many batched
    calls run at once as the pool has threads, they wait for one another for ever.
    """
    factorise = exact_arithmetic(factorise)  # An outer vmap traces it again, outside our settings.
    wrapped = jax.custom_batching.custom_vmap(factorise)

    @wrapped.def_vmap
    def over_lanes(_size: int, _batched: list[bool], matrices: Array) -> tuple[Tree, Any]:
        together = jax.vmap(factorise)
        if jax.device_count() > 1:  # Lanes may be sharded, and a loop over them would gather them.
            result = together(matrices)
        else:
            result = jax.lax.platform_dependent(
                matrices, cpu=lambda matrices: jax.lax.map(wrapped, matrices), default=together
            )
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


@lane_by_lane
def eigh(matrix: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and their eigenvectors, from the lower triangle."""
    values, vectors = jnp.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


@lane_by_lane
def qr(matrix: Array) -> tuple[Array, Array]:
    basis, triangle = jnp.linalg.qr(matrix)
    return basis, triangle
