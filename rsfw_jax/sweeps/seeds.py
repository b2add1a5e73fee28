"""From the forms in which a user may give seeds to one key for each lane."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..inputs import checks
from ..inputs.containers import from_table

_FORMS = "a count, a sequence of integers, or an array of JAX keys"


def _as_array(seeds: Any) -> Any:
    seeds = from_table(seeds, "seeds")
    if isinstance(seeds, jax.Array | np.ndarray):
        return seeds
    if not isinstance(seeds, list | tuple | range):
        raise TypeError(f"seeds must be {_FORMS}, not {type(seeds).__name__}")
    if all(isinstance(seed, numbers.Integral) for seed in seeds):
        return np.array(seeds, np.int64)
    try:
        return jnp.stack([checks.random_key(seed) for seed in seeds])
    except (TypeError, ValueError) as error:
        raise TypeError(f"seeds must be {_FORMS}, but is {seeds!r}") from error


def seed_keys(seeds: Any) -> Array:
    """A vector of typed keys, whose entry for seed s is the key that `minimize` makes of `key=s`."""
    if isinstance(seeds, numbers.Integral):
        seeds = range(checks.count(seeds, "seeds"))
    array = _as_array(seeds)
    is_typed = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    if not (is_typed or jnp.issubdtype(array.dtype, jnp.integer)):
        raise TypeError(f"seeds must be {_FORMS}, but has dtype {array.dtype}")
    if not is_typed and array.dtype == np.uint32 and array.shape == (2,):
        raise ValueError(
            "seeds looks like one legacy key. Use jax.random.split(key, count), or signed integers."
        )
    is_legacy = not is_typed and array.dtype == np.uint32 and array.shape[1:] == (2,)
    if array.ndim != 1 and not is_legacy:
        raise ValueError(
            f"seeds must be {_FORMS}, but has shape {array.shape}. "
            "A count must be a Python integer; for keys, use jax.random.split(key, count)."
        )
    if len(array) == 0:
        raise ValueError("seeds is empty")
    if is_typed:
        return array
    return jax.random.wrap_key_data(array) if is_legacy else jax.vmap(jax.random.key)(array)
