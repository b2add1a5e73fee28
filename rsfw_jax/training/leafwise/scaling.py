"""The default step's diagonal scaling of one leaf, which needs no memory beyond the momentum.

It has the rank-one form of Adafactor's, but is computed from the direction u itself: each entry is divided by
the sizes of its row and column of u. Sizes are mean absolute values, which neither overflow nor underflow
where squares would. The constants are tuned on the networks of `benchmarks/training.py --tuning`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...linalg.vectors import divide
from ...runtime.devices.placement import num_devices

# The default learning rate is `_PEAK_RATE`/(1 + k/`_HALF_LIFE`), with a linear warm-up of `_WARM_UP` steps.
_PEAK_RATE, _WARM_UP, _HALF_LIFE = 0.05, 30, 300
# The direction is u = (1 − `_NEWEST`)·momentum + `_NEWEST`·gradient, as in quasi-hyperbolic momentum.
_NEWEST = 0.25
# This fraction of the mean size is added to each row's and column's, so that a tiny one's noise is not
# amplified.
_QUIET = 0.1
# The weight of an entry's own size in its scale. It bounds that entry's step.
_OWN = 0.2
# See `_stride`.
_LEAST_STRIDE, _SMALL_STRIDE, _AGREEMENT_POWER = 0.03, 2.5, 4
# Vectors take longer steps: an entry of a bias or a gain moves a whole unit, and a weight only one input.
_VECTOR_STRIDE = 1.5
# A damped step keeps at least this fraction of its length.
_LEAST_DAMPING = 1e-3
# A sample of this many entries estimates a leaf's mean well enough.
SAMPLE = 1 << 14


def default_learning_rate(step_index: Array, dtype: Any) -> Array:
    count = step_index.astype(dtype)
    return _PEAK_RATE * jnp.minimum((count + 1) / _WARM_UP, 1) / (1 + count / _HALF_LIFE)


def total(array: Array) -> Array:
    """The sum, an axis at a time.

    Without the barriers XLA merges the axes, and a CPU adds thousands of terms in sequence. The error can
    then reach 160 ε, which is more than the margin that keeps the parameters inside.
    """
    while array.ndim > 1:
        array = jax.lax.optimization_barrier(jnp.sum(array, axis=-1))
    return jnp.sum(array)


def mean_size(array: Array) -> Array:
    return total(jnp.abs(array)) / max(array.size, 1)


def sampled(leaf: Array, size: int = SAMPLE) -> Array:
    """Evenly spaced rows of a large leaf, with about `size` entries."""
    if leaf.size <= size or num_devices(leaf) > 1:  # Slicing a sharded axis would move data.
        return leaf
    return leaf[:: min(leaf.size // size, len(leaf))]


def mixed(momentum: Array, gradient: Array) -> Array:
    return (1 - _NEWEST) * momentum + _NEWEST * gradient


class Direction(NamedTuple):
    """A leaf's direction u, from `mixed`, and the sizes by which it is scaled."""

    entries: Array
    mean: Array
    """The mean absolute value of `entries`."""
    scale: Array
    """Each entry's scale relative to `mean`: its row's size times its column's, blended with its own size."""
    stride: Array
    """How far an entry moves at a learning rate of 1."""

    @classmethod
    def of(cls, leaf: Array, momentum: Array, gradient: Array, weight: Array) -> "Direction":
        """`weight` is the weight of the newest gradient in the momentum."""
        entries, few = mixed(momentum, gradient), (sampled(momentum), sampled(gradient))
        # Written in another way than `entries`, so that XLA computes it afresh and does not store both.
        sizes = jnp.abs(momentum + _NEWEST * (gradient - momentum))
        mean = total(sizes) / max(sizes.size, 1)
        inverse, shared = divide(1.0, mean), jnp.ones_like(mean)
        if sizes.ndim > 1:
            rows, columns = jnp.mean(sizes, -1, keepdims=True), jnp.mean(sizes, tuple(range(sizes.ndim - 1)))
            shared = (rows * inverse + _QUIET) / (1 + _QUIET) ** 2 * (columns * inverse + _QUIET)
        scale = (1 - _OWN) * shared + _OWN * inverse * jnp.abs(entries)
        stride = _stride(leaf, divide(mean, mean + mean_size(few[1] - few[0])))
        old, new = ([inverse * part for part in _crossed(each)] for each in (momentum, gradient))
        return cls(entries, mean, scale, stride * _damping(old, new, weight))


def _crossed(leaf: Array) -> list[Array]:
    """Some rows and some columns of a large matrix. Rows alone could miss all of an embedding's gradient."""
    rows = sampled(leaf)
    if leaf.ndim < 2 or rows.shape == leaf.shape:
        return [leaf]
    return [rows, leaf[..., : max(SAMPLE * leaf.shape[-1] // leaf.size, 1)]]


def _stride(leaf: Array, agreement: Array) -> Array:
    """How far an entry moves at a learning rate of 1: about 1/√(longest side), a usual initialisation's size.

    A leaf with smaller entries takes steps in proportion to them, with a floor that lets it leave zero. A
    leaf with larger entries does so only while its gradients agree (`agreement` near 1), as they do far from
    the optimum, or noise would keep growing it. A tight set shortens the step further, in its own `updates`.
    """
    shape, count = leaf.shape or (1,), max(leaf.size, 1)
    usual = max(shape[-1], count // max(shape[-1], 1)) ** -0.5
    size = jnp.sqrt(mean_size(sampled(leaf) ** 2)) / usual
    units = _LEAST_STRIDE + jnp.minimum(_SMALL_STRIDE * size, 1) + agreement**_AGREEMENT_POWER * size
    return (_VECTOR_STRIDE if len(shape) == 1 else 1) * usual * units


def _damping(momentum: list[Array], gradient: list[Array], weight: Array) -> Array:
    """The factor w‖g‖²/(2‖m‖²) + cos²(g, m) on a step's length, at most 1. A negative cosine counts as zero.

    It is the fraction of the momentum's ‖m‖² that gradients like the newest, g, can explain: as noise, whose
    running mean with `weight` w has w/2 times its variance, or by pointing along m. The rest remains from
    larger, earlier gradients. Once a network fits most of its data, undamped steps would follow one hard
    example for dozens of updates.
    """
    old, new, inner = (
        functools.reduce(jnp.add, (jnp.sum(a * b) for a, b in zip(*pair, strict=True)))
        for pair in ((momentum, momentum), (gradient, gradient), (momentum, gradient))
    )
    share = divide(weight / 2 * new + divide(jnp.maximum(inner, 0) ** 2, new), old, 1.0)
    return jnp.minimum(share + _LEAST_DAMPING, 1)
