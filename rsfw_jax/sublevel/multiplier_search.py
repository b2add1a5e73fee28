"""The full oracle of a strongly convex sublevel set: a search on the multiplier around damped Newton-CG.

With t = 1/ν, the point y(t) that minimises t·g·y + h(y) moves outwards as t grows, and is the
vertex when it reaches the boundary. Any t and y give a bound by weak duality, so an inexact search
overstates the gap and never understates it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.constraint import Constraint
from ..geometry.margins import NORM_ROUNDINGS
from ..linalg.conjugate_gradients import conjugate_gradients, iteration_limit
from ..linalg.vectors import divide, eps, norm
from .support_search import NARROWER, Support

# Limits on the Newton steps, on the halvings of one step, and on the steps at rounding level with no gain.
_MAX_NEWTON_STEPS = 300
_MAX_HALVINGS = 60
_PATIENCE = 12
# An inexact Newton solve gets the usual iteration limit of conjugate gradients divided by this.
_INEXACT_SOLVES = 10
# Bounds on the forcing term: the relative residual at which an inexact solve stops.
_TIGHTEST_FORCING, _LOOSEST_FORCING = 1e-3, 0.03
# Damping only keeps a step within this many times the set's size.
_TRUSTED_RADII = 1e3
# t is updated only once the squared Newton decrement is below this share of the depth.
_SETTLED = 0.1
# The largest factor by which a secant step changes t².
_LARGEST_CHANGE = 1e3
# The bracket on t is bisected only while the ratio of its ends is above this.
_WIDE_BRACKET = 1.1
# A squared decrement below this many times ε·depth is rounding error.
_NOISY_ROUNDINGS = 1e3


def newton_step(
    h: Constraint, tilt: Array, y: Array, radius: Array, forcing: Array | float
) -> tuple[Array, Array]:
    """One damped Newton-CG step on tilt·y + h(y). Returns the new y and the squared decrement.

    The Levenberg-Marquardt term keeps the step within `radius` where the Hessian is singular, and fades with
    the residual.
    """
    residual, hessian_times = tilt + h.value_and_gradient(y)[1], h.hessian_operator(y)
    damping = norm(residual) / radius

    def apply(vector: Array) -> Array:
        return jnp.nan_to_num(hessian_times(vector), nan=0, posinf=0, neginf=0) + damping * vector

    state, length = conjugate_gradients(
        apply,
        -residual,
        lambda state: state.residual_energy <= forcing**2,
        limit=iteration_limit(len(y)) // _INEXACT_SOLVES,
    )
    direction = jnp.where(state.energy > 0, length * state.solution, -divide(residual, damping))
    decrement = -residual @ direction

    # Backtracking tests the slope, which stays accurate where differences of values are lost to rounding.
    def overshoots(amount: Array) -> Array:
        value, normal = h.value_and_gradient(y + amount * direction)
        fine = jnp.isfinite(value) & ((tilt + normal) @ direction <= decrement / 2)
        return ~fine & (amount > 0.5**_MAX_HALVINGS) & (decrement > 0)

    amount = jax.lax.while_loop(overshoots, lambda amount: amount / 2, jnp.ones_like(decrement))
    return y + amount * direction, decrement


class _Search(NamedTuple):
    y: Array
    t: Array
    t_inside: Array
    t_outside: Array
    previous_t: Array
    previous_value: Array
    lower: Array
    """The best value of −g·(y − centre) at a feasible point."""
    upper: Array
    """The least upper bound on the support so far."""
    forcing: Array
    steps: Array
    last_gain: Array


def search_multiplier(
    h: Constraint,
    g: Array,
    center: Array,
    warm_start: Array,
    on_ray: Array,
    strong_convexity: Array,
    is_enough: Callable[[Array, Array], Array],
) -> Support:
    """Bracket the support max −g·(y − centre), for a unit vector g, until `is_enough(lower, upper)`.

    `on_ray` is the boundary point in the direction −g from the centre. The search starts from
    whichever of it and `warm_start` has the lower g·y.
    """
    depth, unit_roundoff = -h.value_and_gradient(center)[0], eps(g)
    y = jnp.where(g @ warm_start < g @ on_ray, warm_start, on_ray)
    support = -g @ (y - center)

    def iterate(state: _Search) -> _Search:
        t = state.t
        radius = norm(state.y - center) + norm(on_ray - center)
        y, decrement = newton_step(h, t * g, state.y, _TRUSTED_RADII * radius, state.forcing)
        value, normal = h.value_and_gradient(y)
        residual, outward = t * g + normal, y - center
        support = -jnp.sum(g * outward)

        remainder = norm(residual) ** 2 / (2 * strong_convexity)
        of_support = NORM_ROUNDINGS * unit_roundoff * (jnp.abs(g) @ jnp.abs(outward))
        rounding = of_support + NORM_ROUNDINGS * h.rounding(h.lift(y)) / t
        upper = jnp.fmin(state.upper, support + (remainder - value) / t + rounding)
        lower = jnp.fmax(state.lower, support * depth / (depth + jnp.maximum(value, 0)))

        # The constraint function along y(t) is linear in t² for an ellipsoid, so the secant runs there.
        trusted = (decrement <= _SETTLED * depth) & (
            jnp.sqrt(decrement * depth) * state.forcing <= jnp.abs(value)
        )
        trusted &= decrement <= jnp.abs(value)
        t_inside = jnp.where(trusted & (value < 0), t, state.t_inside)
        t_outside = jnp.where(trusted & (value > 0), t, state.t_outside)
        rate = divide(value - state.previous_value, 1 - (state.previous_t / t) ** 2)
        rate = jnp.where(rate > 0, rate, normal @ outward / 2)
        proposal = t * jnp.sqrt(jnp.clip(1 - divide(value, rate), 1 / _LARGEST_CHANGE, _LARGEST_CHANGE))
        bracketed = (t_inside < proposal) & (proposal < t_outside)
        # A bracket drawn from inexact solves can be wrong, so it is enforced only while it is wide.
        steer = ~bracketed & (t_inside > 0) & (t_outside > _WIDE_BRACKET * t_inside) & jnp.isfinite(t_outside)
        proposal = jnp.where(steer, jnp.sqrt(t_inside) * jnp.sqrt(t_outside), proposal)

        gained = upper - lower < NARROWER * (state.upper - state.lower)
        at_rounding_level = decrement <= _NOISY_ROUNDINGS * unit_roundoff * depth
        return _Search(
            y=y,
            t=jnp.where(trusted, proposal, t),
            t_inside=t_inside,
            t_outside=t_outside,
            previous_t=jnp.where(trusted, t, state.previous_t),
            previous_value=jnp.where(trusted, value, state.previous_value),
            lower=lower,
            upper=upper,
            forcing=jnp.clip(jnp.sqrt(decrement / depth), _TIGHTEST_FORCING, _LOOSEST_FORCING),
            steps=state.steps + 1,
            last_gain=jnp.where(gained | ~at_rounding_level, state.steps, state.last_gain),
        )

    def unfinished(state: _Search) -> Array:
        patient = (state.steps < _MAX_NEWTON_STEPS) & (state.steps - state.last_gain < _PATIENCE)
        return patient & jnp.isfinite(state.t) & (state.t > 0) & ~is_enough(state.lower, state.upper)

    zero, count = jnp.zeros_like(depth), jnp.int32(0)
    t = divide(h.value_and_gradient(y)[1] @ (y - center), support)
    start = _Search(
        y,
        t,
        zero,
        zero + jnp.inf,
        zero,
        -depth,
        support,
        zero + jnp.inf,
        zero + _LOOSEST_FORCING,
        count,
        count,
    )
    end = jax.lax.while_loop(unfinished, iterate, start)
    return Support(end.y, end.lower, end.upper)
