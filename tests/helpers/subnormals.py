"""Running a compiled program on a CPU with subnormal numbers kept, as a GPU keeps them."""

import ctypes
import platform

import jax
import numpy as np
import pytest

needs_glibc = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="calls glibc's fesetenv")
_DEFAULT_ENVIRONMENT = ctypes.c_void_p(-1)


def _stop_flushing(inputs):
    ctypes.CDLL("libm.so.6").fesetenv(_DEFAULT_ENVIRONMENT)
    return inputs


def with_subnormals(function, *inputs):
    """XLA turns flushing on as a program starts. A callback, on which all else depends, turns it off."""

    def program(*inputs):
        *inputs, small = jax.pure_callback(_stop_flushing, inputs, inputs)
        return function(*inputs), small * small

    result, square = jax.jit(program)(*inputs, np.float32(1e-20))
    if np.asarray(square).view(np.uint32) == 0:
        pytest.skip("this jaxlib flushes again after a callback; that of JAX 0.10 does not")
    return result
