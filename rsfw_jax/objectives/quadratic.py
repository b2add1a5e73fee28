"""Quadratic objectives."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..linalg import checks
from ..linalg.arrays import cast
from ..linalg.conversion import as_operator
from ..linalg.layout import Layout
from ..linalg.lifted import Lifted
from ..linalg.operators import Operator, probe
from ..linalg.rows import Rows
from .base import StructuredObjective
from .model import Evaluation, Model


class Quadratic(StructuredObjective):
    """f(x) = ½xᵀQx + rᵀx, with symmetric `hessian` Q in any form that `Ellipsoid` takes and `linear` r."""

    hessian: Operator
    linear: Array

    def __init__(self, hessian: Any, linear: Any) -> None:
        self.hessian = as_operator(hessian, "hessian")
        self.linear = checks.real_array(linear, "linear", 1)

    def _model(self, layout: Layout) -> Model:
        self._require_real(layout)
        checks.same_size("linear", len(self.linear), layout.size)
        return QuadraticModel(self.hessian.conform(layout.flat, "hessian"), cast(self.linear, layout.dtype))


class QuadraticModel(Model):
    """The image of a row p is Qp."""

    hessian: Operator
    linear: Array

    @property
    def is_quadratic(self) -> bool:
        return True

    def __call__(self, x: Array) -> Array:
        return self.evaluate(Lifted(x, self.hessian(x))).value

    def is_valid(self) -> Array:
        mean, symmetric = probe(self.hessian, self.linear)
        return symmetric | ~jnp.isfinite(mean)  # Non-finite data has a status of its own.

    def image(self, rows: Rows) -> Array:
        return self.hessian.apply(rows)

    def evaluate(self, point: Lifted) -> Evaluation:
        image = point.objective_image
        return Evaluation(point.vector @ (image / 2 + self.linear), image + self.linear)

    def hessian_times(self, point: Lifted, directions: Lifted) -> Array:
        return directions.objective_image
