"""Quadratic objectives."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linalg import checks
from ..linalg.arrays import cast
from ..linalg.conversion import as_operator
from ..linalg.layout import Layout
from ..linalg.lifted import Lifted
from ..linalg.operators import Operator, probe
from ..linalg.products import times_transpose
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


class LabelledSquaredLoss(StructuredObjective):
    """f(u) = ‖u[indices] − labels‖² / (2·len(indices)): the loss of graph semi-supervised learning."""

    indices: Array
    labels: Array

    def __init__(self, indices: Any, labels: Any) -> None:
        self.indices = jnp.asarray(indices)
        self.labels = checks.real_array(labels, "labels", 1)
        if not jnp.issubdtype(self.indices.dtype, jnp.integer):
            raise TypeError(f"indices must be integers, but have dtype {self.indices.dtype}")
        if self.indices.shape != self.labels.shape or self.indices.size == 0:
            raise ValueError(
                f"give one label per index, but the shapes are {self.indices.shape} and {self.labels.shape}"
            )

    def _model(self, layout: Layout) -> Model:
        known = checks.concrete(self.indices)
        if known is not None and not np.all((known >= 0) & (known < layout.size)):
            raise ValueError(
                f"indices must lie in 0..{layout.size - 1}, but span {known.min()}..{known.max()}"
            )
        return LabelledModel(self.indices, cast(self.labels, layout.dtype), layout.size)


class LabelledModel(Model):
    """The image of a row is its labelled entries."""

    indices: Array
    labels: Array
    size: int = eqx.field(static=True)

    @property
    def is_quadratic(self) -> bool:
        return True

    def __call__(self, x: Array) -> Array:
        return self.evaluate(Lifted(x, self.image(Rows(x)))).value

    def is_valid(self) -> Array:
        return jnp.all((self.indices >= 0) & (self.indices < self.size))

    def image(self, rows: Rows) -> Array:
        return rows.dense[..., self.indices]

    def evaluate(self, point: Lifted) -> Evaluation:
        errors = point.objective_image - self.labels
        return Evaluation(jnp.mean(errors**2) / 2, errors / len(errors))

    def gradient(self, partials: Array) -> Array:
        return (
            jnp.zeros((*partials.shape[:-1], self.size), partials.dtype).at[..., self.indices].add(partials)
        )

    def slopes(self, directions: Lifted, partials: Array) -> Array:
        return directions.objective_image @ partials

    def first_order_slopes(self, block: Lifted, partials: Array) -> Array:
        return self.slopes(block, partials)

    def hessian_times(self, point: Lifted, directions: Lifted) -> Array:
        return self.gradient(directions.objective_image / len(self.labels))

    def curvature(self, point: Lifted, left: Lifted, right: Lifted) -> Array:
        return times_transpose(left.objective_image, right.objective_image) / len(self.labels)
