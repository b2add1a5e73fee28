"""Finite sums, whose gradients are estimated from mini-batches."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..inputs import checks, labels
from ..inputs.closures import scalar_like, trace
from ..inputs.containers import dense, is_sparse
from ..inputs.flat_functions import OnFlatVector
from ..inputs.layout import Layout
from ..linalg.lifted import Lifted
from ..linalg.products import inner
from ..runtime.causes import Cause, first_cause, no_fault
from ..runtime.lanes import when
from ..runtime.trees import cast, replaced
from .estimator import Anchor, GradientEstimator
from .structured import Evaluation, StructuredObjective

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
    whose batches correct the last gradient on all the data, or a `GrowingBatch`. Batches are drawn with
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
        axes = [axis for group in labels.within(data, "data") for axis in group]
        labels.aligned(*([axis] for axis in axes if axis.keyword == "index"))
        labels.remember(self, [axis for axis in axes if axis.keyword == "columns"])

    @property
    def num_examples(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    def conformed_to(self, layout: Layout) -> StructuredObjective:
        (data, batch), flat = cast((self.data, self.batch), layout.dtype), layout.flat
        example = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), data)
        loss = trace(OnFlatVector(self.loss, (), layout), "loss", (flat, example), scalar_like(flat))
        return replaced(self, loss=loss, data=data, batch=batch)

    def find_fault(self) -> Array:
        if not isinstance(self.batch, GrowingBatch):
            return no_fault()
        a_mb, beta0 = self.batch.a_mb, self.batch.beta0
        return first_cause((~((a_mb > 0) & jnp.isfinite(a_mb) & (beta0 > 0) & (beta0 <= 1)), Cause.BATCH))

    def value(self, x: Array, image: Any) -> Array:
        return jnp.mean(self._losses(x, self.data))

    def evaluate(self, point: Lifted) -> Evaluation:
        value, gradient = jax.value_and_grad(self.value)(point.vector, ())
        return Evaluation(value, Anchor(gradient, point.vector))

    def gradient(self, partials: Any, like: Array) -> Array:
        return partials[0]

    def slopes(self, directions: Lifted, partials: Any) -> Array:
        return inner(directions.vector, partials[0])

    def gradient_estimator(self) -> GradientEstimator:
        if isinstance(self.batch, GrowingBatch):
            return GradientEstimator(functools.partial(self._sample, self.batch), beta0=self.batch.beta0)
        # Each batch is evaluated twice: at x and at the anchor.
        epoch = self.num_examples // (2 * self.batch)
        return GradientEstimator(sample_change=functools.partial(self._change, self.batch), epoch=epoch)

    def _losses(self, x: Array, examples: Any) -> Array:
        return jax.vmap(self.loss, (None, 0))(x, examples)

    def _sample(self, batch: GrowingBatch, x: Array, key: Array, step_index: Array) -> Array:
        wanted = batch(step_index)
        exact = wanted >= self.num_examples
        count = jnp.where(exact, 0, wanted).astype(jnp.int32)
        (sampled,) = self._batch_gradients([x], key, count, min(_CHUNK, self.num_examples))
        return when(exact, lambda _: jax.grad(self.value_at)(x), sampled)

    def _change(self, batch: int, x: Array, anchor: Anchor, key: Array) -> Array:
        if batch >= self.num_examples:
            return jax.grad(self.value_at)(x) - anchor.gradient
        chunk = math.ceil(batch / math.ceil(batch / _LARGEST_CHUNK))
        here, there = self._batch_gradients([x, anchor.point], key, jnp.int32(batch), chunk)
        return here - there

    def _batch_gradients(self, points: list[Array], key: Array, count: Array, chunk: int) -> list[Array]:
        """At each point, the mean gradient of `count` examples drawn with replacement, `chunk` at a time."""

        def add_chunk(index: Array, totals: list[Array]) -> list[Array]:
            wanted = index * chunk + jnp.arange(chunk, dtype=jnp.int32) < count
            drawn = jax.random.randint(
                jax.random.fold_in(key, index), (chunk,), 0, self.num_examples, jnp.int32
            )
            examples = jax.tree.map(lambda leaf: leaf[drawn], self.data)
            gradient = jax.grad(lambda x: jnp.sum(self._losses(x, examples), where=wanted))
            return [total + gradient(x) for total, x in zip(totals, points, strict=True)]

        zeros = [jnp.zeros_like(x) for x in points]
        totals = jax.lax.fori_loop(jnp.int32(0), (count + chunk - 1) // chunk, add_chunk, zeros)
        return [total / jnp.maximum(count, 1) for total in totals]
