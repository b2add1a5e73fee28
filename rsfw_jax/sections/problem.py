"""An objective on a set, and a position in its solve."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.ellipsoid_region import shrinkage
from ..geometry.geometry import Geometry
from ..geometry.margins import SUM_ROUNDINGS
from ..geometry.optimality import binding_multipliers, lagrangian_gradient
from ..geometry.oracle import Gradient
from ..linalg.lifted import Lifted
from ..linalg.rows import Rows
from ..linalg.vectors import eps
from ..objectives.estimator import GradientEstimator
from ..objectives.structured import Evaluation, StructuredObjective, image_of_start
from ..runtime.work import estimated_work


class Problem(NamedTuple):
    objective: StructuredObjective
    geometry: Geometry
    estimator: GradientEstimator

    def lift(self, rows: Rows) -> Lifted:
        """A direction, or a block of them, with its images."""
        return Lifted(rows.dense, self.objective.image(rows), self.geometry.image(rows))

    def lifted_form(self, like: Array) -> Lifted:
        """The shapes of a lifted row."""
        return jax.eval_shape(lambda row: self.lift(Rows(row)), like)

    def product_work(self, like: Array, num_rows: int | None = None) -> float:
        """The `estimated_work` of a product with the objective's Hessian: of a vector, or of a block."""
        product = self.objective.hessian_operator(self.lift(Rows(like)))
        if num_rows is None:
            return estimated_work(product, like)
        return estimated_work(jax.vmap(product), jax.ShapeDtypeStruct((num_rows, len(like)), like.dtype))

    def settle(self, x: Array, is_start: bool = False) -> tuple[Lifted, Array]:
        """`x` pulled inside and lifted afresh, and whether it was inside already, up to rounding."""
        geometry = self.geometry
        if not (geometry.is_ellipsoid and geometry.center is None):
            return self._lift_point(geometry.oracle.pull_inside(x), is_start), geometry.admits(
                geometry.lift(x)
            )
        # Scaling a point scales its images too, so one pass over the data serves.
        point = self._lift_point(x, is_start)
        ((constraint, seen),) = geometry.members(point)
        return point.scaled(shrinkage(constraint.value(seen), *geometry.depths)), geometry.admits(point)

    def _lift_point(self, x: Array, is_start: bool) -> Lifted:
        image = image_of_start(self.objective, x) if is_start else self.objective.image(Rows(x))
        return Lifted(x, image, self.geometry.point_image(x))

    def outward(self, point: Lifted) -> Lifted:
        """The direction from the set's centre to `point`."""
        return point if self.geometry.center is None else self.lift(Rows(point.vector - self.geometry.center))


class Position(NamedTuple):
    """Where a step starts."""

    problem: Problem
    point: Lifted
    evaluation: Evaluation
    step_index: Array
    scale: Array
    """About how much f varies. The rounding error of f is taken relative to this."""
    observed: Any
    """The partials that the oracle is given: the evaluation's, or a stochastic estimate."""
    estimates: Sequence[Array] = ()
    """For sampled gradients, their running mean and the latest one."""
    wanted_gap: Callable[[Array], Array] = jnp.zeros_like
    """The gap at which the run would stop, given the value there."""

    @property
    def value_rounding(self) -> Array:
        return SUM_ROUNDINGS * eps(self.scale) * self.scale

    def gradient(self, known: Array | None = None) -> Gradient:
        """The observed gradient, with its multipliers and residual. Its vector may be `known` already."""
        objective, geometry, _ = self.problem
        vector = objective.gradient(self.observed, self.point.vector) if known is None else known
        outward = self.problem.outward(self.point)
        # For a set centred at 0, the point's images give the slope, and the gradient may never be needed.
        slope = (
            objective.slopes(outward, self.observed) if geometry.center is None else vector @ outward.vector
        )
        return lagrangian_gradient(geometry, self.point, outward, vector, self.observed, slope)

    def multipliers(self, gradient: Gradient) -> Array:
        """ν for each constraint, and zero for one that does not bind."""
        return binding_multipliers(self.problem.geometry, self.point, gradient, self.scale)


def value_scale(value: Array, initial_value: Array) -> Array:
    """max(|f(x)|, f(x₀) − f(x))"""
    return jnp.maximum(jnp.abs(value), initial_value - value)
