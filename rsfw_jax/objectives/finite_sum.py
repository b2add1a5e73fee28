"""Finite sums, whose gradients are estimated from mini-batches."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..linalg import checks
from ..linalg.arrays import cast
from ..linalg.closures import scalar_like, trace
from ..linalg.containers import dense, is_sparse
from ..linalg.flat_functions import OnFlatVector
from ..linalg.lanes import when
from ..linalg.layout import Layout
from .base import StructuredObjective
from .model import Model

# Batches are summed in chunks of one shape, so a single program serves every batch size.
_CHUNK = 128
_LARGEST_CHUNK = 1024


class GrowingBatch(eqx.Module):
    """The paper's batch sizes b_k = ⌈(k + 2/β₀)² / A_mb⌉, with `a_mb` A_mb and `beta0` β₀."""

    a_mb: Array
    beta0: Array

    def __init__(self, a_mb: Any, beta0: Any) -> None:
        self.a_mb = checks.positive(a_mb, "a_mb")
        self.beta0 = checks.fraction(beta0, "beta0")

    def __call__(self, step: Any) -> Array:
        """b_k at step k, as a float: it soon outgrows 32-bit integers."""
        return jnp.ceil((jnp.asarray(step, self.beta0.dtype) + 2 / self.beta0) ** 2 / self.a_mb)


class FiniteSum(StructuredObjective):
    """f(x) = the mean of `loss(x, example)` over the examples in `data`.

    `data` is an array or a pytree of arrays with one example per row. `batch` is a constant size,
    whose gradients are averaged over the steps, or a `GrowingBatch`. Batches are drawn with
    replacement until they would reach the size of the data; from then on the gradient is exact.
    """

    loss: Callable[[Any, Any], Any]
    data: Any
    batch: int | GrowingBatch

    def __init__(self, loss: Callable[[Any, Any], Any], data: Any, batch: int | GrowingBatch) -> None:
        self.loss = checks.function(loss, "loss")
        self.data = jax.tree.map(lambda leaf: jnp.asarray(dense(leaf, "data")), data, is_leaf=is_sparse)
        self.batch = batch if isinstance(batch, GrowingBatch) else checks.count(batch, "batch")
        lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(self.data)}
        if len(lengths) != 1 or lengths & {(), (0,)}:
            shapes = [leaf.shape for leaf in jax.tree.leaves(self.data)]
            raise ValueError(
                f"the arrays in data must share a first axis of examples, but have shapes {shapes}"
            )

    def _model(self, layout: Layout) -> Model:
        data, flat = cast(self.data, layout.dtype), layout.flat
        example = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), data)
        loss = trace(OnFlatVector(self.loss, (), layout), "loss", (flat, example), scalar_like(flat))
        return SampledModel(loss, data, cast(self.batch, layout.dtype))


class SampledModel(Model):
    """Exact wherever a value is asked for; `sample_gradient` is what the steps see."""

    loss: Callable[[Array, Any], Array]
    data: Any
    batch: int | GrowingBatch
    is_stochastic = True

    @property
    def num_examples(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    @property
    def needs_averaging(self) -> bool:
        return not isinstance(self.batch, GrowingBatch) and self.batch < self.num_examples

    @property
    def beta0(self) -> Array | None:
        return self.batch.beta0 if isinstance(self.batch, GrowingBatch) else None

    def __call__(self, x: Array) -> Array:
        return jnp.mean(self._losses(x, self.data))

    def _losses(self, x: Array, examples: Any) -> Array:
        return jax.vmap(self.loss, (None, 0))(x, examples)

    def is_valid(self) -> Array:
        if isinstance(self.batch, GrowingBatch):
            a_mb, beta0 = self.batch.a_mb, self.batch.beta0
            return (a_mb > 0) & jnp.isfinite(a_mb) & (beta0 > 0) & (beta0 <= 1)
        return jnp.bool(True)

    def sample_gradient(self, x: Array, key: Array, step: Array) -> Array:
        total = self.num_examples
        if not isinstance(self.batch, GrowingBatch):
            if self.batch >= total:
                return jax.grad(self)(x)
            chunks = math.ceil(self.batch / _LARGEST_CHUNK)
            return self._batch_gradient(x, key, jnp.int32(self.batch), math.ceil(self.batch / chunks))
        wanted = self.batch(step)
        exact = wanted >= total
        size = jnp.where(exact, 0, wanted).astype(jnp.int32)
        sampled = self._batch_gradient(x, key, size, min(_CHUNK, total))
        return when(exact, lambda _: jax.grad(self)(x), sampled)

    def _batch_gradient(self, x: Array, key: Array, size: Array, chunk: int) -> Array:
        """The mean gradient of `size` examples drawn with replacement, `chunk` at a time."""

        def add_chunk(index: Array, gradient: Array) -> Array:
            wanted = index * chunk + jnp.arange(chunk, dtype=jnp.int32) < size
            drawn = jax.random.randint(
                jax.random.fold_in(key, index), (chunk,), 0, self.num_examples, jnp.int32
            )
            examples = jax.tree.map(lambda leaf: leaf[drawn], self.data)
            return gradient + jax.grad(lambda x: jnp.sum(self._losses(x, examples), where=wanted))(x)

        total = jax.lax.fori_loop(jnp.int32(0), (size + chunk - 1) // chunk, add_chunk, jnp.zeros_like(x))
        return total / jnp.maximum(size, 1)
