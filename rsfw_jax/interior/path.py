"""A primal-dual central path on which every point is feasible.

Each step is Newton's for ∇f + Σνᵢ∇hᵢ = 0 and νᵢ·slackᵢ = weightᵢ·μ, and μ falls as the steps allow.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.margins import CONTAINS_ROUNDINGS, SUM_ROUNDINGS
from ..linalg.conjugate_gradients import iteration_limit
from ..linalg.vectors import LinearMap, divide, eps
from ..runtime.trees import select
from .line_search import Point, Search, Smooth, goes_alone, longest_share, search_line
from .newton import NewtonSystem, Solved, inverse_root
from .preconditioning import LARGEST_DENSE, stand_in, with_own_inverse
from .system import System

SLACK_ROUNDINGS = 2
"""The path aims at no slack below this many of its roundings."""

# The rows together weigh this share of the bounds, and the curved ones of all the linear constraints. Light
# ones would have slacks too small to measure, and too small for a step along a curved boundary.
_ROW_WEIGHT = 0.25
# μ falls by the first factor after a full step, and by the second after two. It always falls by the last.
_QUICK_FALL, _QUICKEST_FALL, _SLOWEST_FALL = 0.1, 0.02, 0.8
_FULL_STEP = 0.9
# The barrier keeps at least this share of what the last step left to be gained.
_SHARE_OF_UNFINISHED, _STEEPEST_RISE = 0.1, 10
# A multiplier stays within this factor of its value on the path.
_OFF_CENTRE = 1e3
# One that goes its own way keeps this share of itself in a step.
_KEPT_MULTIPLIER = 0.01
# Conjugate gradients shrink the energy of the residual by this factor, and to this share of the barrier.
_FORCING, _SHARE_OF_BARRIER = 1e-2, 0.03
_ROUGH_FORCING = 0.05
_MOST_ITERATIONS = 2000
# The error is at a new low below this share of the last. The path ends after this many steps without one,
# or sooner if the error is within so many times its own noise.
_LOWER = 0.8
_PATIENCE, _PATIENCE_AT_NOISE, _NEAR_NOISE = 12, 3, 30
# Slacks and multipliers are compared with those from when the error was this many times larger.
_HINDSIGHT = 10
_MOST_STEPS = 300


class Trend(NamedTuple):
    """Each multiplier over its slack at two earlier steps, and the complementarity at the later one."""

    earlier: Array
    later: Array
    complementarity: Array


class PathState(NamedTuple):
    point: Point
    multipliers: Array
    barrier: Array
    """The μ at which the next step aims."""
    diagonal: Array
    """An estimate of the diagonal of the Lagrangian's Hessian."""
    step_size: Array
    blocked: Array
    error: Array
    """Complementarity plus Newton's decrement: about f(x) − f*."""
    unfinished: Array
    """About what the last step left to be gained at its own μ."""
    lowest_error: Array
    negligible_error: Array
    idle_steps: Array
    is_exhausted: Array
    trend: Trend


class Path(NamedTuple):
    system: System
    objective: Smooth
    lengths: Array
    """About how far each entry may move."""
    is_dense: bool
    proximity: float | None = None
    """The weight, beside the barrier's, of a pull towards the present point. By default it is slight."""
    is_rough: bool = False
    """Whether steps need only make progress, since no certificate will read their residual."""
    own_inverse: LinearMap | None = None

    @classmethod
    def of(cls, system: System, objective: Smooth, lengths: Array) -> "Path":
        return cls(system, objective, lengths, system.size <= LARGEST_DENSE)

    @property
    def weights(self) -> Array:
        system, counts = self.system, self.system.is_barrier.astype(self.lengths.dtype)
        bounds, rows = jnp.sum(counts[: 2 * system.size]), jnp.sum(system.of_linear(counts))
        of_row = jnp.maximum(_ROW_WEIGHT * divide(bounds, rows), 1)
        of_curved = jnp.maximum(_ROW_WEIGHT * (bounds + rows * of_row) / max(len(system.curved), 1), 1)
        ones = jnp.ones_like(self.lengths)
        return counts * system.joined(ones, ones, jnp.full_like(system.bound, of_row), of_curved)

    def _slacks(self, point: Point) -> Array:
        return jnp.where(self.system.is_barrier, point.measured.slacks, 1)

    def complementarity(self, point: Point, multipliers: Array) -> Array:
        return jnp.where(self.system.is_barrier, multipliers, 0) @ self._slacks(point)

    def begin(self, point: Point) -> PathState:
        """The state at a point that has some slack in every constraint that is not held."""
        weights, slacks = self.weights, self._slacks(point)
        to_lower, to_upper, _ = self.system.split(point.measured.slacks)
        error = jnp.abs(point.gradient) @ jnp.minimum(self.lengths, jnp.minimum(to_lower, to_upper))
        error = jnp.where(error > 0, error, jnp.where(point.value != 0, eps(error) * jnp.abs(point.value), 1))
        barrier = error / jnp.maximum(jnp.sum(weights), 1)
        multipliers, no, zero = weights * barrier / slacks, jnp.bool(False), jnp.zeros_like(error)
        return PathState(
            point=point,
            multipliers=multipliers,
            barrier=barrier / 2,
            diagonal=jnp.zeros_like(point.x),
            step_size=zero,
            blocked=no,
            error=error,
            unfinished=error,
            lowest_error=jnp.full_like(error, jnp.inf),
            negligible_error=eps(error) ** 2 * error,
            idle_steps=jnp.int32(0),
            is_exhausted=no,
            trend=Trend(multipliers / slacks, multipliers / slacks, error),
        )

    def _newton_step(self, state: PathState, pulls: Array) -> tuple[NewtonSystem, Solved, Array]:
        system, point, multipliers = self.system, state.point, state.multipliers
        is_barrier, slacks, roundoff = system.is_barrier, self._slacks(point), eps(point.x)
        on_lower, on_upper, _ = system.split(jnp.where(is_barrier, multipliers / slacks, 0))
        # The pull towards the present point keeps the step finite where nothing else curves.
        proximity = (self.proximity or roundoff**0.5) * state.barrier
        lengths = jnp.maximum(self.lengths, jnp.abs(point.x))
        proximal = jnp.maximum(proximity / lengths / lengths, jnp.finfo(lengths.dtype).tiny)
        stiffness = on_lower + on_upper + proximal
        exact = system.lagrangian_hessian(point.x, multipliers, self.objective.hessian_operator(point.x))
        hessian, product = stand_in(exact, state.diagonal + proximal, self.is_dense)
        is_used = system.split(is_barrier | system.is_enforced)[2]
        give = jnp.where(is_barrier, jnp.sqrt(slacks) * jax.lax.rsqrt(multipliers), 0)
        newton = NewtonSystem.of(
            inverse_root(hessian, stiffness, system.is_fixed),
            jnp.where(is_used[:, None], system.row_normals(point.measured), 0),
            system.split(give)[2],
        )
        small = _SHARE_OF_BARRIER * state.barrier * jnp.sqrt(jnp.maximum(jnp.sum(self.weights), 1))

        # The residual, which a certificate charges to first order, has to fall as quickly as μ does.
        fall = divide(state.barrier * jnp.sum(self.weights), self.complementarity(point, multipliers), 1.0)
        forcing = jnp.clip(fall**2 / 2, _QUICKEST_FALL**2 / 2, _FORCING)
        is_rough = self.is_rough and not self.is_dense

        def is_enough(energy: Array, first: Array, second: Array) -> Array:
            # The first iteration settles the entries that the barrier rules, and the rest need the others.
            wanted = _ROUGH_FORCING * second if is_rough else jnp.minimum(forcing * second, small)
            return (energy <= wanted) | (energy <= roundoff**2 * first)

        precondition = None
        if self.own_inverse is not None and not self.is_dense:
            precondition = with_own_inverse(newton, hessian, product, self.own_inverse)
        solved = newton.solve(
            lambda vector: product(vector) + stiffness * vector,
            -(point.gradient + system.pull(point.measured, pulls)),
            is_enough,
            min(iteration_limit(system.size), _MOST_ITERATIONS),
            precondition,
        )
        return newton, solved, state.diagonal if self.is_dense else hessian

    def advance(self, state: PathState) -> PathState:
        system, point, old = self.system, state.point, state.multipliers
        is_barrier, slacks = system.is_barrier, self._slacks(point)
        least = SLACK_ROUNDINGS * old * point.measured.rounding
        targets = jnp.where(is_barrier, jnp.maximum(self.weights * state.barrier, least), 0)
        pulls = jnp.where(is_barrier, targets / slacks, old)
        newton, solved, diagonal = self._newton_step(state, pulls)
        of_bounds = (old / slacks * system.rates(point.measured, solved.step))[: 2 * system.size]
        aimed = pulls + jnp.concatenate([of_bounds, solved.multipliers])
        dual_size = longest_share(old, jnp.where(is_barrier & ~goes_alone(system), old - aimed, 0))
        aimed = jnp.where(goes_alone(system), jnp.maximum(aimed, _KEPT_MULTIPLIER * old), aimed)
        multipliers = jnp.where(
            is_barrier, old + dual_size * (aimed - old), jnp.where(system.is_enforced, aimed, 0)
        )
        search = search_line(system, self.objective, point, newton, solved, targets, multipliers)
        central = targets / self._slacks(search.point)
        multipliers = jnp.where(
            is_barrier, jnp.clip(multipliers, central / _OFF_CENTRE, central * _OFF_CENTRE), multipliers
        )
        moved = state._replace(multipliers=multipliers, diagonal=diagonal)
        return self._reviewed(moved, search, jnp.minimum(search.size, dual_size), solved.energy)

    def _reviewed(self, state: PathState, search: Search, size: Array, decrement: Array) -> PathState:
        """The state at the new point, with the next μ and a verdict on the progress."""
        point, multipliers, trend = search.point, state.multipliers, state.trend
        complementarity = self.complementarity(point, multipliers)
        quickest = jnp.where(
            jnp.minimum(size, state.step_size) > _FULL_STEP, jnp.full_like(size, _QUICKEST_FALL), _QUICK_FALL
        )
        fall = jnp.clip((1 - size) ** 2, quickest, _SLOWEST_FALL)
        left = _SHARE_OF_UNFINISHED * jnp.maximum(-search.slope, 0)
        # A step that was cut short promised too much, so its slope raises the barrier only gradually.
        present = jnp.maximum(state.barrier * jnp.sum(self.weights), complementarity)
        unfinished = jnp.minimum(left, jnp.maximum(search.size * left, _STEEPEST_RISE * present))
        total = jnp.maximum(jnp.maximum(fall * complementarity, unfinished), state.negligible_error / 100)

        error = complementarity + decrement
        of_value = eps(error) * jnp.abs(point.value)
        noise = SUM_ROUNDINGS * of_value + jnp.abs(multipliers) @ point.measured.rounding
        noise = jnp.maximum(noise, state.negligible_error)
        gain = state.point.value - point.value
        is_low = (error < _LOWER * state.lowest_error) & (state.lowest_error > noise)
        has_gained = gain > jnp.maximum(_NEAR_NOISE * noise, (1 - _LOWER) ** 3 * complementarity)
        idle_steps = jnp.where(is_low | has_gained, 0, state.idle_steps + 1)
        patience = jnp.where(error <= _NEAR_NOISE * noise, _PATIENCE_AT_NOISE, _PATIENCE)
        is_due = _HINDSIGHT * complementarity < trend.complementarity
        return state._replace(
            point=point,
            barrier=total / jnp.maximum(jnp.sum(self.weights), 1),
            step_size=size,
            blocked=search.blocked,
            error=error,
            unfinished=unfinished,
            lowest_error=jnp.where(is_low, error, state.lowest_error),
            idle_steps=idle_steps,
            is_exhausted=(idle_steps >= patience) | self.has_fled(point.x),
            trend=select(
                is_due, Trend(trend.later, multipliers / self._slacks(point), complementarity), trend
            ),
        )

    def has_fled(self, x: Array) -> Array:
        """Whether x is so far out that the path must be running off an unbounded set."""
        return jnp.any(jnp.abs(x) * eps(x) ** 2 > jnp.max(self.lengths))

    def binding(self, state: PathState) -> Array:
        """The constraints that are held, or whose slacks are tending to zero and not their multipliers."""
        measured = state.point.measured
        is_closing = state.multipliers / self._slacks(state.point) > state.trend.earlier
        is_closed = measured.slacks <= CONTAINS_ROUNDINGS * measured.rounding
        return self.system.is_held | (self.system.is_barrier & is_closing) | is_closed

    def follow(self, start: Array, accuracy: float) -> PathState:
        """The path from an interior point until its error is this share of |f|, or it is exhausted."""

        def unfinished(carry: tuple[PathState, Array]) -> Array:
            state, steps = carry
            is_accurate = (steps > 0) & (state.error <= accuracy * jnp.abs(state.point.value))
            return ~is_accurate & ~state.is_exhausted & (steps < _MOST_STEPS)

        first = self.begin(Point.at(self.system, self.objective, start)), jnp.int32(0)
        return jax.lax.while_loop(unfinished, lambda carry: (self.advance(carry[0]), carry[1] + 1), first)[0]
