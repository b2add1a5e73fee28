"""Losses of a linear prediction."""

from typing import Any

import jax
from jax import Array

from ..linalg import checks
from ..linalg.arrays import cast
from ..linalg.closures import trace
from ..linalg.layout import Layout
from ..linalg.lifted import Lifted
from ..linalg.products import inner, times, times_transpose
from ..linalg.rows import Rows
from .base import StructuredObjective
from .losses import Loss, make_loss
from .model import Evaluation, Model


class LinearModel(StructuredObjective):
    """f(x) = mean(loss(design @ x, targets)) + ½·l2·‖x‖².

    `loss` is "squared" (half the squared error), "logistic" (labels 0/1, ±1 or boolean), or an
    elementwise convex function `loss(predictions, targets)`.
    """

    design: Array
    loss: Loss
    l2: Array

    def __init__(self, design: Any, targets: Any, loss: Any, l2: Any = 0.0) -> None:
        self.design = checks.real_array(design, "design", 2)
        self.loss = make_loss(loss, targets, len(self.design), "targets")
        self.l2 = checks.non_negative(l2, "l2")

    def _model(self, layout: Layout) -> Model:
        self._require_real(layout)
        checks.same_size("a row of design", self.design.shape[1], layout.size)
        design, loss, l2 = cast((self.design, self.loss, self.l2), layout.dtype)
        if loss.largest_curvature is None:
            loss = Loss(trace(loss.function, "loss", (loss.targets,) * 2, loss.targets), loss.targets)
        return PredictionModel(design, loss, l2)


class PredictionModel(Model):
    """The image of a row is its predictions. The partials are those by x and by the predictions."""

    design: Array
    loss: Loss
    l2: Array

    @property
    def is_quadratic(self) -> bool:
        return self.loss.is_quadratic

    @property
    def is_convex(self) -> bool:
        return self.loss.largest_curvature is not None

    def __call__(self, x: Array) -> Array:
        return self.loss(self.image(Rows(x))) + self.l2 / 2 * (x @ x)

    def is_valid(self) -> Array:
        return self.l2 >= 0

    def image(self, rows: Rows) -> Array:
        return times_transpose(rows.dense, self.design)

    def evaluate(self, point: Lifted) -> Evaluation:
        loss, by_prediction = jax.value_and_grad(self.loss)(point.objective_image)
        by_x = self.l2 * point.vector
        return Evaluation(loss + by_x @ point.vector / 2, (by_x, by_prediction))

    def gradient(self, partials: tuple[Array, Array]) -> Array:
        return partials[0] + times(partials[1], self.design)

    def slopes(self, directions: Lifted, partials: tuple[Array, Array]) -> Array:
        return inner(directions.vector, partials[0]) + inner(directions.objective_image, partials[1])

    def hessian_times(self, point: Lifted, directions: Lifted) -> Array:
        weights = self.loss.weights(point.objective_image)
        return self.gradient((self.l2 * directions.vector, weights * directions.objective_image))

    def curvature(self, point: Lifted, left: Lifted, right: Lifted) -> Array:
        return self._compressed(self.loss.weights(point.objective_image), left, right)

    def curvature_bound(self, point: Lifted, block: Lifted) -> Array:
        return self._compressed(self.loss.largest_weights(point.objective_image), block, block)

    def _compressed(self, weights: Array, left: Lifted, right: Lifted) -> Array:
        data_part = times_transpose(weights * left.objective_image, right.objective_image)
        return data_part + self.l2 * times_transpose(left.vector, right.vector)
