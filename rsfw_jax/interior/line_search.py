"""The search along a Newton step, which keeps every slack and lowers the barrier function."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.ellipsoid_region import longest_step
from ..geometry.margins import CONTAINS_ROUNDINGS, SUM_ROUNDINGS
from ..linalg.vectors import LinearMap, divide, eps, finite_part
from ..runtime.trees import select
from .newton import NewtonSystem, Solved
from .system import Measured, System

# A step leaves at least this share of a linear slack. A point that has come too close to a curved boundary
# can only creep along it, so such a slack keeps this share of its target, or of itself if that is less.
_KEPT_SLACK = 0.005
_KEPT_CURVED_SLACK = 0.3
_SUFFICIENT_DECREASE = 1e-4
# Values of f resolve a decrease beyond this many times their rounding. Below it the slopes decide.
_MEASURABLE = 100
# Each trial is between these shares of the last, and the blind one follows a NaN.
_LEAST_SHARE, _BLIND_SHARE, _MOST_SHARE = 1e-3, 0.25, 0.9
# The share after a trial whose turn took it across a linear constraint.
_TURNED_SHARE = 0.7
_MAX_TRIALS = 40


class Smooth(NamedTuple):
    """A function to minimise."""

    value_and_gradient: Callable[[Array], tuple[Array, Array]]
    hessian_operator: Callable[[Array], LinearMap]

    @classmethod
    def linear(cls, gradient: Array, origin: Array) -> "Smooth":
        return cls(lambda x: (gradient @ (x - origin), gradient), lambda _: jnp.zeros_like)


class Point(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    measured: Measured

    @classmethod
    def at(cls, system: System, objective: Smooth, x: Array) -> "Point":
        return cls(x, *objective.value_and_gradient(x), system.measure(x))

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.value + jnp.sum(self.gradient))


class Search(NamedTuple):
    point: Point
    size: Array
    """The step size, or zero if none would do."""
    slope: Array
    """The barrier function's slope at the point."""
    blocked: Array
    """Whether it met points where f or a constraint is not finite."""


def longest_share(values: Array, falls: Array) -> Array:
    """The longest step, up to 1, after which positive `values` keep a little of themselves."""
    return jnp.min(jnp.where(falls > 0, (1 - _KEPT_SLACK) * divide(values, falls), 1), initial=1)


def goes_alone(system: System) -> Array:
    """The constraints that need not shorten the whole step: bounds, if no linear rows tie their entries."""
    return jnp.arange(len(system.is_held)) < (2 * system.size if len(system.bound) == 0 else 0)


def search_line(
    system: System,
    objective: Smooth,
    start: Point,
    newton: NewtonSystem,
    solved: Solved,
    targets: Array,
    multipliers: Array,
) -> Search:
    """Lower f − Σ targets·log(slacks), where `multipliers` supplies those of the equalities."""
    is_barrier, is_enforced = system.is_barrier, system.is_enforced
    step, decrement = solved.step, solved.energy
    slacks = jnp.where(is_barrier, start.measured.slacks, 1)
    rates = jnp.where(is_barrier, system.rates(start.measured, step), 0)
    noise = SUM_ROUNDINGS * eps(step) * jnp.abs(start.value) + jnp.abs(multipliers) @ start.measured.rounding
    curved_slacks, curved_rates = system.of_curved(slacks), system.of_curved(rates)
    aimed = divide(system.of_curved(targets), system.of_curved(multipliers), jnp.inf)
    kept = _KEPT_CURVED_SLACK * jnp.clip(aimed, _KEPT_SLACK * curved_slacks, curved_slacks)

    least = jnp.clip(divide(targets, multipliers) / 2, _KEPT_SLACK * slacks, _KEPT_CURVED_SLACK * slacks)
    to_lower, to_upper, _ = system.split(jnp.where(is_barrier & goes_alone(system), slacks - least, jnp.inf))

    # The search follows an arc, which makes up for the slack that curved constraints lose to second order.
    losses = jnp.array(
        [step @ each.hessian_operator(start.x)(step) / 2 for each in system.curved], step.dtype
    )
    turn = finite_part(newton.shortest_step(jnp.pad(-losses, (len(system.bound), 0))))

    def on_equalities(x: Array) -> Array:
        """Mends only what exceeds rounding: near a degenerate vertex even that can take a long step."""
        missing, rounding = system.linear_slacks(x)
        shift = jnp.where(system.of_linear(is_enforced) & (jnp.abs(missing) > rounding), missing, 0)
        return x + newton.shortest_step(jnp.pad(shift, (0, len(system.curved))))

    def attempt(state: tuple[Search, Array, Array]) -> tuple[Search, Array, Array]:
        found, size, trials = state
        straight = size * (step + size * turn)
        change = jnp.clip(straight, -to_lower, to_upper)
        point = Point.at(system, objective, on_equalities(start.x + change))
        measured = point.measured
        new = jnp.where(is_barrier, measured.slacks, 1)
        # Only a row that follows from larger ones needs all of its leeway.
        own = jnp.where(is_enforced, CONTAINS_ROUNDINGS * measured.rounding, jnp.inf)
        allowed = jnp.minimum(SUM_ROUNDINGS * system.leeway(measured), own)
        allowed = jnp.maximum(allowed, jnp.abs(start.measured.slacks))
        is_inside = jnp.all((new > 0) & (~system.is_held | (jnp.abs(measured.slacks) <= allowed)))
        is_clear = jnp.all(system.of_curved(new) >= kept)

        rise = point.value - start.value - targets @ jnp.log(new / slacks)
        pulls = jnp.where(is_barrier, targets / new, multipliers)
        slope = (point.gradient + system.pull(measured, pulls)) @ jnp.where(
            change == straight, step + 2 * size * turn, 0
        )
        is_plausible = rise <= noise / eps(step) ** 0.5 + jnp.all(change == straight) * size * decrement
        is_flat = (size * decrement <= _MEASURABLE * noise) & (slope <= decrement)
        falls = (rise <= -_SUFFICIENT_DECREASE * size * decrement) | (is_plausible & ((slope <= 0) | is_flat))
        is_defined = point.is_finite & jnp.all(jnp.isfinite(new))
        accepted = is_defined & is_inside & is_clear & falls

        # The parabola through each curved slack shows where it would be a little above what must be kept.
        bends = 2 * ((curved_slacks - system.of_curved(new)) / size - curved_rates) / size
        room = curved_slacks - _KEPT_CURVED_SLACK**-0.5 * kept
        to_boundary = jnp.min(longest_step(bends, curved_rates, room), initial=jnp.inf) / size
        to_minimum = jnp.clip(divide(decrement, decrement + slope), _BLIND_SHARE / 2, 2 * _BLIND_SHARE)
        share = finite_part(jnp.where(is_clear, jnp.where(is_inside, to_minimum, _TURNED_SHARE), to_boundary))
        share = jnp.where(share > 0, jnp.clip(share, _LEAST_SHARE, _MOST_SHARE), _BLIND_SHARE)
        blocked = found.blocked | (~is_defined & ~jnp.any(new <= 0))
        found = select(accepted, Search(point, size, slope, blocked), found._replace(blocked=blocked))
        return found, share * size, trials + 1

    def unfinished(state: tuple[Search, Array, Array]) -> Array:
        found, size, trials = state
        return (found.size == 0) & (trials < _MAX_TRIALS) & jnp.any(start.x + size * step != start.x)

    is_linear = jnp.arange(len(slacks)) < len(slacks) - len(system.curved)
    stay = Search(start, jnp.zeros_like(decrement), -decrement, jnp.bool(False))
    first = (stay, longest_share(slacks, jnp.where(is_linear & ~goes_alone(system), rates, 0)), jnp.int32(0))
    return jax.lax.while_loop(unfinished, attempt, first)[0]
