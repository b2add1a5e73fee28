"""A section's region under any smooth constraints, by sequential quadratically constrained programming."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.lifted import Lifted
from ..linalg.orthonormal import regularised
from ..linalg.vectors import divide, eps, finite_part, norm, quadratic_step_size
from .constraint import Constraint, max_step
from .ellipsoid_region import EllipsoidRegion
from .intersection import minimize_in_all

# Convergence is only linear towards a point of infinite curvature, such as a zero coordinate for p < 2.
_MAX_ORACLE_STEPS = 5000
_MAX_MODEL_STEPS = 12
# On the edge of its domain a function has no derivatives, so a step goes only this share of the way there.
_SHARE_TO_EDGE = 0.9
# After a step that the boundary cut below the share `_SHORT_STEP`, damping rises by the curvature that the
# model missed, or by the factor `_DAMPING_RISE` if the step was zero. Otherwise it falls by `_DAMPING_FALL`.
_SHORT_STEP = 0.5
_DAMPING_RISE = 100
_DAMPING_FALL = 10
# A quadratic model need not be minimised exactly. The iteration ends after a step longer than
# `_NEARLY_FULL_STEP` whose error in the constraints costs at most `_TOLERATED_ERROR` of its predicted
# decrease, or after one that predicts at most `_SMALL_GAIN` of the decrease so far.
_NEARLY_FULL_STEP = 0.8
_TOLERATED_ERROR = 0.25
_SMALL_GAIN = 0.05


class NewtonRegion(NamedTuple):
    """Each Newton step replaces the constraints by their quadratic models, the osculating ellipsoids.

    The step is cut at the true boundary, so every iterate is feasible and none is worse than the last. If it
    is cut early, the curvature that the ellipsoid missed is added to the next one as damping.
    """

    constraints: tuple[Constraint, ...]
    least_damping: Array
    """For each constraint, a negligible curvature that keeps the ellipsoid of a flat boundary bounded."""
    point: Lifted
    block: Lifted
    gram: Array
    lead: Array | None = None
    """A feasible step. If it is given, `minimize` begins with a line search along it."""

    def within(self, coordinates: Array) -> "NewtonRegion":
        gram = coordinates @ self.gram @ coordinates.T
        return self._replace(block=self.block.combined(coordinates), gram=gram, lead=None)

    def estimate_gap(self, slopes: Array) -> Array:
        ellipsoids = self._osculating(self.point, self.least_damping)
        if len(ellipsoids) == 1:
            return ellipsoids[0].estimate_gap(slopes)
        return jnp.maximum(-slopes @ minimize_in_all(ellipsoids, slopes, None), 0)

    def vertex(self, slopes: Array) -> Array:
        return self._descend(divide(slopes, norm(slopes)), None, None)

    def minimize(self, slopes: Array, hessian: Array) -> Array:
        if self.lead is None:
            return self._descend(slopes, hessian, None)
        lead = finite_part(self.lead)
        step = quadratic_step_size(-slopes @ lead, lead @ hessian @ lead) * lead
        amount, _ = self._max_step(self.point, self.block.combined(step), 1.0)
        return self._descend(slopes, hessian, amount * step)

    def _each(self, method: str, point: Lifted) -> Array:
        return jnp.stack(
            [
                getattr(each, method)(point.for_constraint(index))
                for index, each in enumerate(self.constraints)
            ]
        )

    def _osculating(self, point: Lifted, damping: Array) -> list[EllipsoidRegion]:
        ellipsoids = []
        for index, constraint in enumerate(self.constraints):
            seen, block = point.for_constraint(index), self.block.for_constraint(index)
            curvature = finite_part(constraint.curvature(seen, block, self.gram))
            # A direction in which the boundary is flat must not be mistaken for a dependent row.
            curvature = regularised(curvature + damping[index] * self.gram)
            ellipsoids.append(
                EllipsoidRegion.from_gram(curvature, constraint.slopes(seen, block), -constraint.value(seen))
            )
        return ellipsoids

    def _max_step(self, point: Lifted, direction: Lifted, limit: float) -> tuple[Array, Array]:
        """The multiple of `direction` that all constraints allow, and whether a domain ends there."""
        found = [
            max_step(each, point.for_constraint(index), direction.for_constraint(index), limit)
            for index, each in enumerate(self.constraints)
        ]
        amounts, at_edges = (jnp.stack(column) for column in zip(*found, strict=True))
        amounts = jnp.where(at_edges, _SHARE_TO_EDGE * amounts, amounts)
        return jnp.min(amounts), jnp.any(at_edges & (amounts == jnp.min(amounts)))

    def _descend(self, slopes: Array, hessian: Array | None, first_step: Array | None) -> Array:
        """The Newton iteration. Without a `hessian` it is the section's oracle, which has to be exact."""
        exact, roundoff = hessian is None, eps(slopes)
        matrix = jnp.zeros_like(self.gram) if hessian is None else hessian

        def iterate(
            state: tuple[Array, Lifted, Array, Array, Array],
        ) -> tuple[Array, Lifted, Array, Array, Array]:
            step, point, damping, _, count = state
            ellipsoids, local = self._osculating(point, damping), slopes + matrix @ step
            # At the edge of a domain the model can overflow. It then offers no step.
            change = finite_part(minimize_in_all(ellipsoids, local, hessian))
            direction = self.block.combined(change)
            predicted = -(local @ change + change @ matrix @ change / 2)
            normals = jnp.stack([each.normal for each in ellipsoids])
            turns = jnp.stack([each.gram @ change for each in ellipsoids])
            multipliers = divide(norm(local + matrix @ change), norm(normals + turns))
            noise = multipliers @ self._each("rounding", point)

            amount, at_edge = self._max_step(point, direction, jnp.inf if exact else 1.0)
            amount = jnp.where(predicted > (0 if exact else -noise), amount, 0)
            moved, step = point.moved(amount, direction), step + amount * change

            rises = self._each("value", moved) - self._each("value", point)
            surprises = rises - amount * ((normals + amount * turns / 2) @ change)
            missed = divide(2 * surprises, amount**2 * (change @ self.gram @ change))
            more = jnp.where(amount > 0, damping + jnp.maximum(missed, 0), _DAMPING_RISE * damping)
            revised = jnp.where(amount < _SHORT_STEP, more, damping / _DAMPING_FALL)
            revised = jnp.maximum(revised, self.least_damping)

            achieved = -(slopes @ step + step @ matrix @ step / 2)
            done = ~(predicted > noise + roundoff * achieved) | ~jnp.isfinite(amount)
            if exact:
                done |= at_edge & (amount * predicted <= roundoff**0.5 * achieved)
                # If neither a domain's edge nor missed curvature cut the step short, rounding did, and it
                # would cut the next step too.
                done |= (amount < _SHORT_STEP) & ~at_edge & jnp.all(revised == damping)
            else:
                is_accurate = multipliers @ jnp.abs(surprises) <= _TOLERATED_ERROR * predicted
                done |= at_edge | (is_accurate & (amount > _NEARLY_FULL_STEP))
                done |= predicted <= _SMALL_GAIN * achieved
            return step, moved, revised, done, count + 1

        limit = _MAX_ORACLE_STEPS if exact else _MAX_MODEL_STEPS
        step, point = jnp.zeros_like(slopes), self.point
        if first_step is not None:
            step, point = first_step, point.moved(1, self.block.combined(first_step))
        first = (step, point, self.least_damping, jnp.bool(False), jnp.int32(0))
        return jax.lax.while_loop(lambda state: ~state[3] & (state[4] < limit), iterate, first)[0]
