"""Which large sublevel sets count as all but unbounded."""

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import rsfw_jax as rsfw

N = 2048
FREQUENCIES = np.fft.rfftfreq(N)


def filtered_energy(gains, scales, x):
    return jnp.sum(jnp.fft.irfft(gains * jnp.fft.rfft(scales * x)) ** 2)


def is_flat(gains, scales):
    return rsfw.SublevelSet(Partial(filtered_energy, gains, scales), 1.0).is_flat_at(np.zeros(N))


def test_a_blur_is_flat_and_mere_ill_conditioning_is_not():
    even = np.ones(N)
    assert is_flat(np.exp(-200 * FREQUENCIES**2), even)
    assert not is_flat(1 + 0 * FREQUENCIES, np.logspace(-4, 4, N))
    assert not is_flat(FREQUENCIES + 1e-4, even)
