"""The model of kernel-logistic regression on a feature map."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
from jax import Array

from ..linalg.kernel import FeatureKernel
from ..linalg.lifted import Lifted
from ..linalg.products import inner, times, times_transpose
from ..linalg.rows import Rows
from .losses import Loss
from .model import Evaluation, LowRank, Model


class KernelImage(NamedTuple):
    weights: Array
    """pΦ"""
    scores: Array
    """pK"""


class KernelModel(Model):
    """The partials are r = ℓ'(Ka)/n + λa, from which the gradient is K·r."""

    kernel: FeatureKernel
    loss: Loss
    l2: Array
    set_reads_weights: bool = eqx.field(static=True, default=False)
    """Whether the set needs PΦ anyway, which makes it the cheapest route for the objective too."""

    @property
    def is_convex(self) -> bool:
        return True

    def __call__(self, x: Array) -> Array:
        return self.evaluate(Lifted(x, self.image(Rows(x)))).value

    def is_valid(self) -> Array:
        return (self.l2 >= 0) & (self.kernel.ridge >= 0)

    def image(self, rows: Rows) -> KernelImage:
        return self._completed(rows.dense, rows.times(self.kernel.features))

    def _completed(self, vectors: Array, weights: Array) -> KernelImage:
        return KernelImage(
            weights, times_transpose(weights, self.kernel.features) + self.kernel.ridge * vectors
        )

    def image_of_combination(self, coefficients: Array, block: Lifted) -> KernelImage:
        if not self.set_reads_weights:
            return super().image_of_combination(coefficients, block)
        return self._completed(
            times(coefficients, block.vector), coefficients @ block.objective_image.weights
        )

    def evaluate(self, point: Lifted) -> Evaluation:
        weights, scores = point.objective_image
        loss, by_score = jax.value_and_grad(self.loss)(scores)
        # The two parts of aᵀKa stay apart: a small ridge vanishes beside K in float32.
        squared_norm = weights @ weights + self.kernel.ridge * (point.vector @ point.vector)
        return Evaluation(loss + self.l2 / 2 * squared_norm, by_score + self.l2 * point.vector)

    def gradient(self, partials: Array) -> Array:
        return self.kernel(partials)

    def slopes(self, directions: Lifted, partials: Array) -> Array:
        return inner(directions.objective_image.scores, partials)

    def first_order_slopes(self, block: Lifted, partials: Array) -> Array:
        if not self.set_reads_weights:
            return super().first_order_slopes(block, partials)
        through_features = block.objective_image.weights @ times(partials, self.kernel.features)
        return through_features + self.kernel.ridge * inner(block.vector, partials)

    def hessian_times(self, point: Lifted, directions: Lifted) -> Array:
        return self.kernel(
            self._change_of_partials(self.loss.weights(point.objective_image.scores), directions)
        )

    def curvature(self, point: Lifted, left: Lifted, right: Lifted) -> Array:
        change = self._change_of_partials(self.loss.weights(point.objective_image.scores), left)
        return times_transpose(change, right.objective_image.scores)

    def curvature_bound(self, point: Lifted, block: Lifted) -> Array:
        change = self._change_of_partials(self.loss.largest_weights(point.objective_image.scores), block)
        return times_transpose(change, block.objective_image.scores)

    def _change_of_partials(self, weights: Array, directions: Lifted) -> Array:
        return weights * directions.objective_image.scores + self.l2 * directions.vector

    def low_rank_curvature(self) -> LowRank:
        return LowRank(self.kernel.features, self.l2, self.l2 * self.kernel.ridge)

    def range_rows(self, point: Lifted, noise: Callable[[int], Array]) -> Array:
        return times_transpose(noise(self.kernel.features.shape[1]), self.kernel.features)
