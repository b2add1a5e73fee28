"""The JAX settings under which our own arithmetic is traced."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Params = ParamSpec("Params")
Result = TypeVar("Result")


def exact_arithmetic(function: Callable[Params, Result]) -> Callable[Params, Result]:
    """Trace `function` with full-precision products and JAX's standard promotion rules.

    NVIDIA cards round float32 products to TF32 unless asked not to. Every floating input is cast
    to one dtype beforehand, so a caller's strict promotion modes have nothing to catch in here.
    """

    @functools.wraps(function)
    def wrapped(*args: Params.args, **kwargs: Params.kwargs) -> Result:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*args, **kwargs)

    return wrapped
