"""An objective on a longer vector, whose further entries it ignores."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..linalg.lifted import Lifted
from ..linalg.rows import Rows
from .structured import StructuredObjective


class Padded(StructuredObjective):
    objective: StructuredObjective
    size: int = eqx.field(static=True)
    padding: int = eqx.field(static=True)

    @property
    def is_convex(self) -> bool:
        return self.objective.is_convex

    @property
    def is_quadratic(self) -> bool:
        return self.objective.is_quadratic

    def value(self, x: Array, image: Any) -> Array:
        return self.objective.value(x[: self.size], image)

    def image(self, rows: Rows) -> Any:
        return self.objective.image(Rows(rows.dense[..., : self.size]))

    def adjoint(self, weights: Any, like: Array) -> Array:
        return jnp.pad(self.objective.adjoint(weights, like[: self.size]), (0, self.padding))

    def curvature_floor(self) -> Array | None:
        """A floor for each entry: the objective's own, and zero on the padding."""
        least = self.objective.curvature_floor()
        return None if least is None else jnp.pad(jnp.full(self.size, least), (0, self.padding))

    def find_fault(self) -> Array:
        return self.objective.find_fault()

    def _rounding_of_answer(self, point: Lifted) -> Array | float:
        return self.objective._rounding_of_answer(point._replace(vector=point.vector[: self.size]))


def padded(objective: StructuredObjective, size: int, full_size: int) -> StructuredObjective:
    return objective if size == full_size else Padded(objective, size, full_size - size)
