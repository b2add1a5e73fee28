"""Kinks on the boundary are found, and a smooth function has none however thin or distant its set is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rsfw_jax.sets.sublevel_set import AboveLevel
from rsfw_jax.sublevel.kinks import find_kinks


def stretched(x):
    return jnp.linalg.norm(jnp.logspace(0, 4, len(x), dtype=x.dtype) * x)


# Each is 1 at the first coordinate vector.
KINKED = [lambda x: jnp.sum(jnp.abs(x)), lambda x: (jnp.sum(jnp.abs(x)) + x @ x) / 2]
SMOOTH = [jnp.linalg.norm, stretched, lambda x: jnp.sum(x**4), lambda x: jnp.sum(jnp.abs(x) ** 1.5)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("size", [2, 5, 1000])
def test_only_kinked_functions_have_kinks(size, dtype):
    @jax.jit
    def search(index, center, outward):
        def h(x):
            return jax.lax.switch(index, KINKED + SMOOTH, x - center)

        return find_kinks(AboveLevel(h, jnp.ones((), dtype)), center, center + outward)

    vertex = np.eye(size, dtype=dtype)[0]
    for center in (0 * vertex, 3 * vertex):
        for index in range(len(KINKED + SMOOTH)):
            is_kinked = index < len(KINKED)
            assert search(index, center, vertex).tolist() == [is_kinked, is_kinked], index
            assert search(index, center, vertex / 10).tolist() == [False, is_kinked], index
