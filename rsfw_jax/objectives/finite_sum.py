"""Finite sums, whose gradients are estimated from mini-batches."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..linalg import checks
from ..linalg.arrays import cast
from ..linalg.closures import scalar_like, trace
from ..linalg.layout import Layout
from .base import OnFlatVector, StructuredObjective
from .model import Model

# Batches are summed in chunks of one shape, so a single program serves every batch size.
_CHUNK = 128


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
        self.data = jax.tree.map(jnp.asarray, data)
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
            return (self.batch.a_mb > 0) & (self.batch.beta0 > 0) & (self.batch.beta0 <= 1)
        return jnp.bool(True)

    def sample_gradient(self, x: Array, key: Array, step: Array) -> Array:
        total = self.num_examples
        if isinstance(self.batch, GrowingBatch):
            wanted, chunk = self.batch(step), min(_CHUNK, total)
            size = jnp.where(wanted < total, wanted.astype(jnp.int32), total)
        else:
            size, chunk = jnp.int32(min(self.batch, total)), min(8 * _CHUNK, self.batch, total)

        def add_chunk(index: Array, gradient: Array) -> Array:
            positions = index * chunk + jnp.arange(chunk, dtype=jnp.int32)
            drawn = jax.random.randint(jax.random.fold_in(key, index), (chunk,), 0, total, jnp.int32)
            chosen = jnp.where(size == total, jnp.minimum(positions, total - 1), drawn)
            examples = jax.tree.map(lambda leaf: leaf[chosen], self.data)
            return gradient + jax.grad(lambda x: jnp.sum(self._losses(x, examples), where=positions < size))(
                x
            )

        return (
            jax.lax.fori_loop(jnp.int32(0), (size + chunk - 1) // chunk, add_chunk, jnp.zeros_like(x)) / size
        )
