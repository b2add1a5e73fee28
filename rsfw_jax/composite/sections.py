"""The subspace method on a composite set: rows along its equalities, and multipliers for each member."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..linalg.vectors import attainable_accuracy, divide, norm
from ..methods.base import Result
from ..methods.status import Status, first_status
from ..methods.subspace.method import MonitoredIterate, SubspaceAnswer, SubspaceMethod
from ..objectives.structured import lifted
from ..runtime.causes import Cause
from ..sections.base import Sections
from ..sections.problem import value_scale
from .oracles import CompositeOracles, Proximal, minimum


class AlongEqualities(Sections):
    """A family's rows, projected so that they change no equality and no fixed entry."""

    family: Sections
    oracles: CompositeOracles

    def draw(self, key: Array, n: int, dtype: Any) -> Array:
        return self.oracles.along_equalities(self.family.draw_rows(key, n, dtype).dense)

    def count_rows(self, size: int) -> int:
        return self.family.count_rows(size)


@dataclasses.dataclass(frozen=True)
class SubspaceOnComposite(SubspaceMethod):
    def result(self, current: MonitoredIterate, answer: SubspaceAnswer, last_step: Array) -> Result:
        """The result, with the multipliers of a projected gradient step, which is zero at a solution."""
        result, constraints = (
            super().result(current, answer, last_step),
            self.problem.geometry.opaque_set.constraints,
        )
        x, status = result.x, result.status
        gradient = self.objective.gradient(self.objective.evaluate(lifted(self.objective, x)).partials, x)
        length = jnp.maximum(norm(x - self.start), norm(x))
        length = jnp.where(length > 0, length, 1)
        scale = jnp.maximum(value_scale(result.value, result.state.initial_value), norm(gradient) * length)
        step = minimum(Proximal(x, gradient, divide(scale, length**2)), constraints, attainable_accuracy(x))
        is_side = jnp.isfinite(constraints.lower) | jnp.isfinite(constraints.upper)
        has_corners = jnp.any(
            (is_side & (constraints.lower != constraints.upper)).at[constraints.curved_span].set(False)
        )
        status = first_status(
            ((status == Status.STALLED) & has_corners, status, Cause.CORNERS),
            (True, status, None),
            nonconvex=status._nonconvex,
        )
        return result._replace(status=status, multiplier=step.multiplier)
