"""Random keys whose draws do not depend on `vmap`."""

import jax
import jax.numpy as jnp
from jax import Array

GENERATOR = "threefry2x32"
"""It gives a lane of a `vmap` the draws of its own run. `rbg` draws for all lanes from the first key."""


def as_threefry(key: Array) -> Array:
    """`key`, or a threefry key that it seeds."""
    generator = jax.random.key_impl(key)
    if generator == GENERATOR:
        return key

    @jax.custom_batching.sequential_vmap
    def draw(data: Array) -> Array:
        return jax.random.bits(jax.random.wrap_key_data(data, impl=generator), (2,), jnp.uint32)

    return jax.random.wrap_key_data(draw(jax.random.key_data(key)), impl=GENERATOR)
