"""Fixed vectors that stand in for random ones."""

import jax.numpy as jnp
from jax import Array


def generic_rows(like: Array, count: int) -> Array:
    """Fixed vectors with no structure, far cheaper to compile than a random draw."""
    index = jnp.arange(count * len(like), dtype=jnp.uint32).reshape(count, -1) + 1
    # An integer hash: the multipliers are odd numbers with well-mixed bits.
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        index = (index ^ (index >> 15)) * jnp.uint32(multiplier)
    # The top bit gives the sign, and the lowest eight a size between 1 and 1.25.
    return jnp.where(index >> 31 == 0, 1, -1) * (1 + (index & 0xFF).astype(like.dtype) / 1024)


def generic_probe(like: Array) -> Array:
    """A fixed vector whose entries are between 1 and 2.5 in size, no two of them alike."""
    golden_ratio = (5**0.5 - 1) / 2
    return generic_rows(like, 1)[0] * (1 + jnp.arange(len(like), dtype=like.dtype) * golden_ratio % 1)
