"""The loss of graph semi-supervised learning."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linalg import checks
from ..linalg.arrays import cast
from ..linalg.containers import dense
from ..linalg.layout import Layout
from ..linalg.lifted import Lifted
from ..linalg.products import times_transpose
from ..linalg.rows import Rows
from .base import StructuredObjective
from .losses import one_per_sample
from .model import Evaluation, Model


class LabeledSquaredLoss(StructuredObjective):
    """f(u) = ‖u[indices] − labels‖² / (2·len(indices)), with real `labels` taken as given."""

    indices: Array
    labels: Array

    def __init__(self, indices: Any, labels: Any) -> None:
        self.indices = jnp.asarray(dense(indices, "indices"))
        if not jnp.issubdtype(self.indices.dtype, jnp.integer):
            raise TypeError(f"indices must be integers, but have dtype {self.indices.dtype}")
        if self.indices.ndim != 1 or self.indices.size == 0:
            raise ValueError(
                f"indices must be a vector that is not empty, but have shape {self.indices.shape}"
            )
        self.labels = one_per_sample(labels, len(self.indices), "labels")

    def _model(self, layout: Layout) -> Model:
        self._require_real(layout)
        known = checks.concrete(self.indices)
        if known is not None and not np.all((known >= 0) & (known < layout.size)):
            raise ValueError(
                f"indices must lie in 0..{layout.size - 1}, but span {known.min()}..{known.max()}"
            )
        return LabeledModel(self.indices, cast(self.labels, layout.dtype), layout.size)


class LabeledModel(Model):
    """The image of a row is its labelled entries."""

    indices: Array
    labels: Array
    size: int = eqx.field(static=True)

    @property
    def is_quadratic(self) -> bool:
        return True

    @property
    def is_convex(self) -> bool:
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
