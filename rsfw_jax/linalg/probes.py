"""Vectors made by a hash: fixed ones that stand in for random ones, and quick random ones."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def hashed(words: Array) -> Array:
    """An integer hash: the multipliers are odd numbers with well-mixed bits."""
    for multiplier in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        words = (words ^ (words >> 15)) * jnp.uint32(multiplier)
    return words


def _counters(like: Array, count: int) -> Array:
    return jnp.arange(count * len(like), dtype=jnp.uint32).reshape(count, -1) + 1


def seed_words(key: Array) -> Array:
    """Two words of a key's own bits, for `quick_gaussian_rows`."""
    words = jax.random.key_data(key)
    return words[np.array([0, -1])]


def quick_gaussian_rows(seed: Array, step_index: Array, count: int, like: Array) -> Array:
    """Gaussian rows from a hash of the seed, the step and each entry's index.

    This compiles to one kernel. On a CPU, JAX's Threefry needs about forty, a third of a short solve's time.
    """
    stream = hashed(hashed(hashed(seed[0] + jnp.uint32(1)) ^ seed[1]) + step_index.astype(jnp.uint32))
    bits = hashed(hashed(_counters(like, count) + stream) ^ seed[1] ^ (stream >> 7))
    # The top 23 bits give an odd multiple of 2⁻²³ in (−1, 1).
    uniform = ((bits >> 8) | 1).astype(jnp.float32) * 2.0**-23 - 1
    return (2**0.5 * jax.lax.erf_inv(uniform)).astype(like.dtype)


def generic_rows(like: Array, count: int) -> Array:
    """Fixed vectors with no structure, far cheaper to compile than a random draw."""
    index = hashed(_counters(like, count))
    # The top bit gives the sign, and the lowest eight a size between 1 and 1.25.
    return jnp.where(index >> 31 == 0, 1, -1) * (1 + (index & 0xFF).astype(like.dtype) / 1024)


def generic_vector(like: Array) -> Array:
    """A fixed vector that no symmetry of a user's problem is likely to respect."""
    return generic_rows(like, 1)[0]


def generic_probe(like: Array) -> Array:
    """A fixed vector whose entries are between 1 and 2.5 in size, no two of them alike."""
    golden_ratio = (5**0.5 - 1) / 2
    return generic_vector(like) * (1 + jnp.arange(len(like), dtype=like.dtype) * golden_ratio % 1)
