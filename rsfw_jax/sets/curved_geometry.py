"""Smooth sets other than ellipsoids, whose sections are solved by safeguarded Newton steps."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.arrays import divide, eps, norm
from ..linalg.lifted import Lifted
from ..linalg.orthonormal import stiffened
from ..linalg.products import inner
from ..linalg.rows import Rows
from .boundary_search import boundary_step
from .geometry import Gradient
from .quadratic_geometry import QuadraticSlice
from .smooth_geometry import SmoothGeometry

# Convergence is only linear towards a point of infinite curvature, such as a zero coordinate for p < 2.
_MAX_ORACLE_STEPS = 5000
_MAX_MODEL_STEPS = 12
# On the edge of its domain a function has no derivatives. A ray stops this many roundings short of it,
# and a Newton step goes only this share of the way.
_EDGE_ROUNDINGS = 8
_SHARE_TO_EDGE = 0.9


class CurvedGeometry(SmoothGeometry):
    @abc.abstractmethod
    def bend(self, point: Lifted, block: Lifted, gram: Array) -> Array:
        """The Hessian of the excess, compressed to `block`."""

    @abc.abstractmethod
    def typical_bend(self) -> Array:
        """The curvature, in the metric, of a ball of about the set's size and depth."""

    def reach(self, point: Lifted, direction: Lifted, limit: float) -> tuple[Array, Array]:
        """The largest feasible multiple of `direction`, up to `limit`, and whether the domain ends there."""
        return boundary_step(
            lambda amount: self.excess(point.moved(amount, direction)),
            self.excess(point),
            self.normal(point) @ direction.vector,
            2 * self.rounding(point),
            limit,
        )

    def from_center_to_boundary(self, direction: Array, limit: float) -> Array:
        """The last point of the set on the ray from the centre along `direction`."""
        center = self.lift(self.center_like(direction))
        amount, at_edge = self.reach(center, Lifted(direction, (), self.image(Rows(direction))), limit)
        return (
            center.vector
            + jnp.where(at_edge, (1 - _EDGE_ROUNDINGS * eps(amount)) * amount, amount) * direction
        )

    def pull_inside(self, x: Array) -> Array:
        return jnp.where(
            self.excess_at(x) <= 0,
            x,
            self.from_center_to_boundary((1 - 2 * eps(x)) * self.from_center(x), 1.0),
        )

    def restrict_with_lead(self, point: Lifted, block: Lifted, gram: Array, lead: Array) -> "NewtonSlice":
        return dataclasses.replace(self.restrict(point, block, gram), lead=lead)

    def restrict(self, point: Lifted, block: Lifted, gram: Array) -> "NewtonSlice":
        return NewtonSlice(self, point._replace(objective_image=()), block._replace(objective_image=()), gram)

    def guides(self, point: Lifted, gradient: Gradient) -> Array:
        return self.residual(point, gradient)[None]

    def retreats(self, point: Lifted) -> Array:
        return jnp.stack([self.from_center(point.vector), self.normal(point)])


class _Descent(NamedTuple):
    step: Array
    point: Lifted
    damping: Array
    done: Array
    iterations: Array


class NewtonSlice(eqx.Module):
    """Each Newton step solves over the ellipsoid that osculates the set, and stops at the true boundary.

    So every iterate is feasible and none is worse than the last. Where the boundary comes early,
    the curvature that the ellipsoid missed is added to the next one as damping.
    """

    geometry: CurvedGeometry
    point: Lifted
    block: Lifted
    gram: Array
    lead: Array | None = None
    """A feasible step along which `minimize` sets out."""

    def _osculating(self, point: Lifted, damping: Array) -> QuadraticSlice:
        bend = self.geometry.bend(point, self.block, self.gram)
        # A direction in which the boundary is flat must not be mistaken for a dependent row.
        bend = stiffened(jnp.where(jnp.isfinite(bend), bend, 0) + damping * self.gram)
        normal = inner(self.block.vector, self.geometry.normal(point))
        return QuadraticSlice(bend, normal, jnp.maximum(-self.geometry.excess(point), 0))

    @property
    def _least_damping(self) -> Array:
        return eps(self.gram) * self.geometry.typical_bend()

    def estimate_gap(self, slopes: Array) -> Array:
        return self._osculating(self.point, self._least_damping).estimate_gap(slopes)

    def within(self, coordinates: Array) -> "NewtonSlice":
        gram = coordinates @ self.gram @ coordinates.T
        return NewtonSlice(self.geometry, self.point, self.block.combined(coordinates), gram)

    def vertex(self, slopes: Array) -> Array:
        slopes = divide(slopes, norm(slopes))
        return self._descend(
            slopes, jnp.zeros_like(self.gram), lambda model, local: model.vertex(local), exact=True
        )

    def minimize(self, slopes: Array, hessian: Array) -> Array:
        return self._descend(
            slopes, hessian, lambda model, local: model.minimize(local, hessian), exact=False
        )

    def _along_lead(self, slopes: Array, hessian: Array) -> Array:
        """The model's minimum on the feasible part of the lead."""
        if self.lead is None:
            return jnp.zeros_like(slopes)
        gain, curvature = -slopes @ self.lead, self.lead @ hessian @ self.lead
        step = jnp.where(gain > 0, jnp.where(curvature > gain, gain / curvature, 1), 0) * self.lead
        amount, at_edge = self.geometry.reach(self.point, self.block.combined(step), 1.0)
        return jnp.where(at_edge, _SHARE_TO_EDGE * amount, amount) * step

    def _descend(
        self, slopes: Array, hessian: Array, solve: Callable[[QuadraticSlice, Array], Array], exact: bool
    ) -> Array:
        geometry, unit_roundoff = self.geometry, eps(slopes)

        def iterate(state: _Descent) -> _Descent:
            model = self._osculating(state.point, state.damping)
            local = slopes + hessian @ state.step
            change = solve(model, local)
            direction = self.block.combined(change)
            predicted = -(local @ change + change @ hessian @ change / 2)
            multiplier = divide(norm(local + hessian @ change), norm(model.normal + model.gram @ change))
            noise = multiplier * geometry.rounding(state.point)

            amount, at_edge = geometry.reach(state.point, direction, jnp.inf if exact else 1.0)
            amount = jnp.where(at_edge, _SHARE_TO_EDGE * amount, amount)
            amount = jnp.where(predicted > (0 if exact else -noise), amount, 0)
            moved = state.point.moved(amount, direction)
            step = state.step + amount * change

            rise = geometry.excess(moved) - geometry.excess(state.point)
            surprise = rise - amount * (model.normal @ change + amount * (change @ model.gram @ change) / 2)
            missed = divide(2 * surprise, amount**2 * (change @ self.gram @ change))
            more = jnp.where(amount > 0, state.damping + jnp.maximum(missed, 0), 100 * state.damping)
            damping = jnp.maximum(jnp.where(amount < 0.5, more, state.damping / 10), self._least_damping)

            achieved = -(slopes @ step + step @ hessian @ step / 2)
            done = ~(predicted > noise + unit_roundoff * achieved) | ~jnp.isfinite(amount)
            done |= at_edge & (~jnp.bool(exact) | (amount * predicted <= unit_roundoff**0.5 * achieved))
            if not exact:
                accurate = (amount > 0.8) & (multiplier * jnp.abs(surprise) <= predicted / 4)
                done |= accurate | (predicted <= achieved / 20)
            return _Descent(step, moved, damping, done, state.iterations + 1)

        limit = _MAX_ORACLE_STEPS if exact else _MAX_MODEL_STEPS
        step = jnp.zeros_like(slopes) if exact else self._along_lead(slopes, hessian)
        point = self.point if exact or self.lead is None else self.point.moved(1, self.block.combined(step))
        first = _Descent(step, point, self._least_damping, jnp.bool(False), jnp.int32(0))
        return jax.lax.while_loop(lambda state: ~state.done & (state.iterations < limit), iterate, first).step
