"""Losses of a linear prediction."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..inputs import checks
from ..inputs.closures import trace
from ..inputs.layout import Layout
from ..linalg.lifted import Lifted
from ..linalg.products import times, times_transpose
from ..linalg.rows import Rows
from ..runtime.causes import Cause, first_cause
from ..runtime.trees import replaced
from .losses import Loss, make_loss
from .structured import StructuredObjective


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

    @property
    def is_convex(self) -> bool:
        return self.loss.is_built_in

    @property
    def is_quadratic(self) -> bool:
        return self.loss.is_quadratic

    @property
    def strong_convexity(self) -> Array:
        return self.l2

    def conformed_to(self, layout: Layout) -> Any:
        model: Any = super().conformed_to(layout)
        checks.same_size("a row of design", self.design.shape[1], layout.size)
        if self.loss.is_built_in:
            return model
        function, targets = model.loss.function, model.loss.targets
        return replaced(model, loss=Loss(trace(function, "loss", (targets, targets), targets), targets))

    def find_fault(self) -> Array:
        return first_cause((~(self.l2 >= 0), Cause.REGULARISATION))

    def image(self, rows: Rows) -> Array:
        return times_transpose(rows.dense, self.design)

    def adjoint(self, weights: Array, like: Array) -> Array:
        return times(weights, self.design)

    def value(self, x: Array, image: Array) -> Array:
        return self.loss(image) + (self.l2 * x) @ x / 2

    def stiffest_point(self, point: Lifted) -> Lifted:
        return jax.tree.map(jnp.zeros_like, point) if self.loss.is_built_in else point

    def hessian_as_gram(self, point: Lifted) -> tuple[Array, Array, Array]:
        return self.design, self.loss.curvatures(point.objective_image), self.l2
