"""The loss of graph semi-supervised learning."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..inputs import checks
from ..inputs.containers import dense
from ..inputs.labels import aligned, along_rows
from ..inputs.layout import Layout
from ..linalg.lifted import Lifted
from ..linalg.rows import Rows
from ..runtime.causes import Cause, first_cause
from ..runtime.trees import replaced
from .losses import one_per_sample
from .structured import Evaluation, StructuredObjective


class LabeledSquaredLoss(StructuredObjective):
    """f(u) = ‖u[indices] − labels‖² / (2·len(indices)), with real `labels` taken as given."""

    indices: Array
    labels: Array
    _variable_size: int = eqx.field(static=True, repr=False)

    def __init__(self, indices: Any, labels: Any) -> None:
        self.indices = jnp.asarray(dense(indices, "indices"))
        if not jnp.issubdtype(self.indices.dtype, jnp.integer):
            raise TypeError(f"indices must be integers, but have dtype {self.indices.dtype}")
        if self.indices.ndim != 1 or self.indices.size == 0:
            raise ValueError(
                f"indices must be a vector that is not empty, but have shape {self.indices.shape}"
            )
        self.labels = one_per_sample(labels, len(self.indices), "labels")
        aligned(along_rows(indices, "indices"), along_rows(labels, "labels"))
        self._variable_size = 0  # Known once the objective is conformed.

    @property
    def is_convex(self) -> bool:
        return True

    @property
    def is_quadratic(self) -> bool:
        return True

    def conformed_to(self, layout: Layout) -> StructuredObjective:
        known = checks.concrete(self.indices)
        if known is not None and not np.all((known >= 0) & (known < layout.size)):
            raise ValueError(
                f"indices must lie in 0..{layout.size - 1}, but span {known.min()}..{known.max()}"
            )
        return replaced(super().conformed_to(layout), _variable_size=layout.size)

    def find_fault(self) -> Array:
        return first_cause(
            (jnp.any((self.indices < 0) | (self.indices >= self._variable_size)), Cause.INDICES)
        )

    def image(self, rows: Rows) -> Array:
        return rows.dense[..., self.indices]

    def value(self, x: Array, image: Array) -> Array:
        return jnp.mean((image - self.labels) ** 2) / 2

    def evaluate(self, point: Lifted) -> Evaluation:
        value, (_, by_image) = super().evaluate(point)
        return Evaluation(value, (None, by_image))

    def hessian_diagonal(self, point: Lifted) -> Array:
        return jnp.zeros_like(point.vector).at[self.indices].add(1 / len(self.indices))

    def slopes_of_drawn_rows(self, block: Lifted, partials: Any) -> Array:
        return self.slopes(block, partials)
