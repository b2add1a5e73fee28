"""Arithmetic on vectors that is safe at zero and at extreme scales."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

LinearMap = Callable[[Array], Array]
"""The product with a matrix that may never be formed."""


def eps(array: Any) -> float:
    """The spacing of floating-point numbers at 1 in the dtype of `array`."""
    return float(jnp.finfo(array.dtype).eps)


def divide(numerator: Array | float, denominator: Array, otherwise: Array | float = 0.0) -> Array:
    """The quotient where `denominator` is not zero, and `otherwise` where it is.

    A subnormal number counts as zero. A CPU flushes it, but on a GPU its reciprocal would overflow.
    """
    zero = abs(denominator) < float(jnp.finfo(jnp.result_type(denominator, float)).tiny)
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


def finite_part(array: Array) -> Array:
    """`array`, with zeros for its NaNs and infinities."""
    return jnp.where(jnp.isfinite(array), array, 0)


def reduce_together(sums: Sequence[Any] = (), maxima: Sequence[Any] = ()) -> list[Array]:
    """The sum of all entries of each pytree in `sums`, and then the largest of each in `maxima`, or zero.

    XLA compiles and runs one kernel for all of them, instead of three for each. A CPU adds term by term, so
    the sums are not accurate enough for certificates. Masks count as numbers.
    """
    groups = [[leaf.ravel() for leaf in jax.tree.leaves(tree)] for tree in (*sums, *maxima)]
    operations = [jax.lax.add] * len(sums) + [jax.lax.max] * len(maxima)
    leaves = [leaf for group in groups for leaf in group]
    zero, length = np.zeros((), jnp.result_type(*leaves)), max(map(len, leaves))

    def joined(group: list[Array], operation: Callable[[Array, Array], Array]) -> Array:
        padded = (jax.lax.pad(leaf.astype(zero.dtype), zero, [(0, length - len(leaf), 0)]) for leaf in group)
        return functools.reduce(operation, padded)

    def combine(left: list[Array], right: list[Array]) -> list[Array]:
        return [operation(a, b) for operation, a, b in zip(operations, left, right, strict=True)]

    return jax.lax.reduce(list(map(joined, groups, operations)), [zero] * len(groups), combine, (0,))


def quadratic_step_size(gain: Array, curvature: Array) -> Array:
    """The α in [0, 1] that minimises −α·gain + ½α²·curvature, and 0 if there is no gain."""
    return jnp.where(gain > 0, jnp.where(curvature > gain, divide(gain, curvature), 1), 0)


def positive_diagonal(entries: Array) -> Array:
    """|entries| relative to the largest, and at least ε, so that they are safe to precondition with."""
    return jnp.maximum(divide(jnp.abs(entries), jnp.max(jnp.abs(entries))), eps(entries))


def attainable_accuracy(like: Any) -> float:
    """The relative error to which an iteration is run when it should be exact.

    It is ε^¾. The last quarter of the digits is lost to rounding on a mildly ill-conditioned problem, and
    waiting for it would only run the iteration to its limit.
    """
    return eps(like) ** 0.75


def lenient_accuracy(like: Any) -> float:
    """The relative error that rounding can explain in an ill-conditioned problem."""
    return eps(like) ** (1 / 3)
