"""An objective on a set, and a position in its solve."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.arrays import eps
from ..linalg.lanes import when
from ..linalg.lifted import Lifted
from ..linalg.rows import Rows
from ..objectives.model import Evaluation, Model
from ..sets.geometry import Geometry, Gradient


class Problem(eqx.Module):
    objective: Model
    geometry: Geometry

    def prepared(self, start: Array, for_vertices: bool) -> "Problem":
        return Problem(self.objective, self.geometry.linked(self.objective).prepared(start, for_vertices))

    def lift(self, rows: Rows) -> Lifted:
        """A direction, or a block of them, with its images."""
        return Lifted(rows.dense, self.objective.image(rows), self.geometry.image(rows))

    def lift_point(self, x: Array) -> Lifted:
        return Lifted(x, self.objective.image(Rows(x)), self.geometry.point_image(x))

    def lift_start(self, x: Array) -> Lifted:
        """As `lift_point`, but the usual start at zero costs no pass over the objective's data."""
        shapes = jax.eval_shape(lambda: self.objective.image(Rows(x)))
        zeros = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
        image = when(jnp.any(x != 0), lambda _: self.objective.image(Rows(x)), zeros)
        return Lifted(x, image, self.geometry.point_image(x))

    def outward(self, point: Lifted) -> Lifted:
        """The direction from the set's centre to `point`."""
        if self.geometry.interior_point() is None:
            return point
        return self.lift(Rows(self.geometry.from_center(point.vector)))

    def gradient(self, partials: Any) -> Gradient:
        return Gradient(self.objective.gradient(partials), partials)


class Position(NamedTuple):
    """Where a step starts."""

    problem: Problem
    point: Lifted
    evaluation: Evaluation
    observed: Any
    """The partials that the oracle is given: the evaluation's, or a stochastic estimate."""
    estimates: Array | None
    """For a stochastic objective, the running mean of its gradients and the latest one."""
    step_index: Array
    scale: Array
    """max(|f(x)|, f(x₀) − f(x)), to which tolerances and rounding are relative."""

    @property
    def value_rounding(self) -> Array:
        return 4 * eps(self.scale) * self.scale


def value_scale(value: Array, initial_value: Array) -> Array:
    return jnp.maximum(jnp.abs(value), initial_value - value)
