"""Small array helpers, and the JAX settings under which our own arithmetic is traced."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Params = ParamSpec("Params")
Result = TypeVar("Result")
Tree = TypeVar("Tree")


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


def eps(array: Any) -> float:
    """The spacing of floating-point numbers at 1 in the dtype of `array`."""
    return float(jnp.finfo(array.dtype).eps)


def divide(numerator: Array | float, denominator: Array, otherwise: Array | float = 0.0) -> Array:
    """The quotient where `denominator` is not zero, and `otherwise` where it is."""
    zero = denominator == 0
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1, denominator))


def norm(vectors: Array) -> Array:
    """Euclidean norm along the last axis, with squares that neither overflow nor underflow."""
    largest = jnp.max(jnp.abs(vectors), axis=-1, keepdims=True)
    return largest[..., 0] * plain_norm(vectors * divide(1.0, largest))


def plain_norm(vectors: Array) -> Array:
    """The Euclidean norm along the last axis, for vectors of moderate size. It compiles faster."""
    return jnp.sqrt(jnp.sum(vectors**2, axis=-1))


def unit(vectors: Array) -> Array:
    """`vectors` scaled to length 1 along the last axis. A zero vector stays zero."""
    return vectors * divide(1.0, norm(vectors)[..., None])


def select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` on two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def cast(tree: Tree, dtype: Any) -> Tree:
    """`tree` with its floating arrays in `dtype`. Those already in it are not copied.

    Complex arrays stay complex, in the same precision.
    """

    def cast_leaf(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        wanted = np.result_type(dtype, np.complex64) if jnp.iscomplexobj(leaf) else dtype
        return leaf if leaf.dtype == wanted else leaf.astype(wanted)

    return jax.tree.map(cast_leaf, tree)
