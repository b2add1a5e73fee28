"""The default step's diagonal scaling of one leaf, which needs no memory beyond the momentum.

It has the rank-one form of Adafactor's, but is read off the direction itself. Sizes are mean absolute
values, which neither overflow nor underflow where squares would. docs/optax.md says how the constants
were chosen.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...linalg.vectors import divide
from ...runtime.devices.placement import num_devices

# The learning rate rises to nearly its peak over the warm-up, and has halved by the step named last.
_PEAK_RATE, _WARM_UP, _HALF_LIFE = 0.05, 30, 300
# The share of the newest gradient beside the momentum, as in quasi-hyperbolic momentum.
_NEWEST = 0.25
# A row or column counts as larger by this share of the mean, so that a quiet one is not all noise.
_QUIET = 0.1
# An entry's own size has this share in its scale, which bounds its step.
_OWN = 0.2
# See `_stride`.
_LEAST_STRIDE, _SMALL_STRIDE, _AGREEMENT_POWER = 0.03, 2.5, 4
# Each entry of a bias or a gain moves a whole unit, where a weight moves one of its inputs.
_VECTOR_STRIDE = 1.5
# A damped step keeps this share of its length.
_LEAST_DAMPING = 1e-3
# So many entries give a leaf's mean well enough.
SAMPLE = 1 << 14


def default_learning_rate(step_index: Array, dtype: Any) -> Array:
    count = step_index.astype(dtype)
    return _PEAK_RATE * jnp.minimum((count + 1) / _WARM_UP, 1) / (1 + count / _HALF_LIFE)


def total(array: Array) -> Array:
    """The sum, an axis at a time.

    Without the barriers XLA merges the axes, and a CPU adds thousands of terms in a row. That was seen to err
    by 160 roundings, which is more than the margin that keeps the parameters inside.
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
    """A leaf's momentum with more of the newest gradient, and the sizes by which it is scaled."""

    entries: Array
    mean: Array
    """Their mean size."""
    scale: Array
    """Each entry's scale beside `mean`: its row's size times its column's, and a share of its own."""
    stride: Array
    """How far an entry moves at a learning rate of 1."""

    @classmethod
    def of(cls, leaf: Array, momentum: Array, gradient: Array, weight: Array) -> "Direction":
        """`weight` is that of the gradient in the momentum."""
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
    """The unit is the size of a usual initialisation, 1/√(longest side).

    A small leaf takes steps in proportion to its size, with a floor that lets it leave zero. A large one does
    so only while its gradients agree, as they do far from the optimum, or noise would keep growing it.
    """
    shape, count = leaf.shape or (1,), max(leaf.size, 1)
    usual = max(shape[-1], count // max(shape[-1], 1)) ** -0.5
    size = jnp.sqrt(mean_size(sampled(leaf) ** 2)) / usual
    units = _LEAST_STRIDE + jnp.minimum(_SMALL_STRIDE * size, 1) + agreement**_AGREEMENT_POWER * size
    return (_VECTOR_STRIDE if len(shape) == 1 else 1) * usual * units


def _damping(momentum: list[Array], gradient: list[Array], weight: Array) -> Array:
    """The share of the momentum's squared norm that gradients like the newest can account for.

    They do so by pointing its way, or as noise, whose running mean has weight/2 times its variance. The rest
    remains from larger, earlier gradients. Once a network fits most of its data, steps of full length would
    follow one hard example for dozens of updates.
    """
    old, new, inner = (
        functools.reduce(jnp.add, (jnp.sum(a * b) for a, b in zip(*pair, strict=True)))
        for pair in ((momentum, momentum), (gradient, gradient), (momentum, gradient))
    )
    share = divide(weight / 2 * new + divide(jnp.maximum(inner, 0) ** 2, new), old, 1.0)
    return jnp.minimum(share + _LEAST_DAMPING, 1)
