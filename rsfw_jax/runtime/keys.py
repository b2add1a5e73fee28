"""Random keys whose draws do not depend on `vmap`."""

import jax
import jax.numpy as jnp
from jax import Array

GENERATOR = "threefry2x32"
"""Under `vmap`, threefry draws for each lane from its own key. `rbg` draws for all lanes from the first."""


def as_threefry(key: Array) -> Array:
    """`key` if it is a threefry key, or else a threefry key seeded from it."""
    generator = jax.random.key_impl(key)
    if generator == GENERATOR:
        return key

    @jax.custom_batching.sequential_vmap
    def draw(data: Array) -> Array:
        return jax.random.bits(jax.random.wrap_key_data(data, impl=generator), (2,), jnp.uint32)

    return jax.random.wrap_key_data(draw(jax.random.key_data(key)), impl=GENERATOR)
