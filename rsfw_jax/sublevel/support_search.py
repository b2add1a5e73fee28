"""The full oracle of a sublevel set, by Newton's method on the point and the multiplier together.

With t = 1/ν, the vertex minimises t·g·y + h(y). Each step solves in a frame that whitens the Hessian,
picks the t whose Newton point lies on the osculating ellipsoid, and searches along the step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.constraint import Constraint
from ..linalg.vectors import divide, eps, finite_part, norm
from ..linalg.whitening import Frame, solve
from .descent import bent_into_domain, distance_to_boundary, line_minimum, squared_hessian
from .duality import Trial, duality_bound
from .survey import Survey

# The search gives up after `_MAX_STEPS` Newton steps, or after `_PATIENCE` in a row with no gain.
_MAX_STEPS = 200
_PATIENCE = 8
# The limit on conjugate-gradient iterations in one Newton step.
_MAX_ITERATIONS = 5000
# A projection only steers a step, so it gets far less work than a certificate.
_PROJECTION_STEPS = 30
_PROJECTION_ITERATIONS = 100
_PROJECTION_ACCURACY = 1e-3
# Below `_NEAR` times the depth, the squared Newton decrement should fall fast. If `_PROJECTION_PATIENCE`
# steps do not halve it, it is rounding error.
_NEAR, _PROJECTION_PATIENCE = 0.01, 3
# The most that t changes in one step, as a factor.
_LARGEST_CHANGE = 10.0
# Damping relative to the set's own curvature is `_DAMPING_ROUNDINGS`·ε + `_DAMPING_SHARE`·√(decrement/depth).
_DAMPING_ROUNDINGS = 8
_DAMPING_SHARE = 1e-3
# The first point goes only this share of the way to the boundary, which may be the edge of h's domain.
_SHARE_TO_BOUNDARY = 0.99
NARROWER = 0.9
"""A step counts as a gain if it shrinks the bracket to less than this share of its width."""


class _Iterate(NamedTuple):
    y: Array
    t: Array
    frame: Frame
    decrement: Array
    """The squared length of the last Newton step, in the Hessian's norm."""


def _first(h: Constraint, survey: Survey, g: Array, warm_start: Array) -> _Iterate:
    """The better of `warm_start` and the vertex of the survey's ellipsoid, moved to near the boundary."""
    frame, center = survey.frame, survey.center
    slopes = frame.slopes(g)
    direction = -frame.step(divide(slopes, norm(slopes)))
    on_ray = (
        center + _SHARE_TO_BOUNDARY * distance_to_boundary(h, center, survey.depth, direction) * direction
    )
    is_smooth = jnp.all(jnp.isfinite(h.value_and_gradient(warm_start)[1]))
    y = jnp.where((g @ (warm_start - on_ray) < 0) & is_smooth, warm_start, on_ray)
    return _Iterate(y, _radial_estimate(h, survey, g, y), frame, survey.depth)


def _radial_estimate(h: Constraint, survey: Survey, g: Array, y: Array) -> Array:
    outward = y - survey.center
    return divide(jnp.maximum(finite_part(h.value_and_gradient(y)[1]) @ outward, survey.depth), -g @ outward)


def _newton_step(
    h: Constraint,
    survey: Survey,
    state: _Iterate,
    g: Array,
    stiffness: Array | float,
    width: Array,
    limit: int,
) -> tuple[_Iterate, Trial]:
    """A step for an objective with gradient `g` at the iterate and Hessian `stiffness`·I.

    `width` is the set's longest known radius in the survey's frame. The `Trial` is at the old iterate.
    """
    y, t, depth = state.y, state.t, survey.depth
    value, normal = h.value_and_gradient(y)
    normal = finite_part(normal)
    weight = 1 / (2 * jnp.maximum(normal @ (y - survey.center), depth))
    hessian = squared_hessian(h, y, normal, weight)
    share = _DAMPING_ROUNDINGS * eps(y) + _DAMPING_SHARE * jnp.sqrt(jnp.minimum(state.decrement / depth, 1))
    damping = share * depth / width**2
    residual = t * g + normal
    solved = solve(
        lambda vector: hessian(vector) + damping * survey.frame.metric(vector) + t * stiffness * vector,
        jnp.stack([residual, t * g]),
        state.frame,
        limit,
    )
    correction, growth = finite_part(solved.steps)

    # The model of the constraint function is zero at y − correction − change·growth.
    squared = divide(residual @ correction - 2 * (t * g) @ correction - 2 * value, (t * g) @ growth)
    squared = jnp.clip(squared, _LARGEST_CHANGE**-2 - 1, _LARGEST_CHANGE**2 - 1)
    change = squared / (1 + jnp.sqrt(1 + squared))
    new_t, new_residual = t + t * change, residual + change * t * g
    straight = -correction - change * growth
    bent = bent_into_domain(h, y, straight, survey.center)
    step = jnp.where(new_residual @ bent < 0, bent, straight)

    def slope_at(amount: Array) -> Array:
        moved, normal = h.value_and_gradient(y + amount * step)
        gradient = (
            new_t * (g + stiffness * amount * step) + jnp.maximum(1 + weight * (moved - value), 0) * normal
        )
        return jnp.where(jnp.isfinite(moved), gradient @ step, jnp.nan)

    amount = line_minimum(slope_at, new_residual @ step, 1.0)
    trial = Trial(y, t, value, normal, weight, damping, -correction, solved.energies[0], solved.flattest)
    return _Iterate(y + amount * step, new_t, solved.frame, jnp.abs(new_residual @ step)), trial


class Support(NamedTuple):
    """A bracket on max −g·(y − centre) over the set, and a point near where it is reached."""

    y: Array
    lower: Array
    upper: Array


class _Search(NamedTuple):
    iterate: _Iterate
    found: Support
    width: Array
    is_refuted: Array
    least_decrement: Array
    steps: Array
    last_gain: Array


def search_support(
    h: Constraint,
    survey: Survey,
    g: Array,
    warm_start: Array,
    strong_convexity: Array | None,
    is_enough: Callable[[Array, Array], Array],
) -> Support:
    """Narrow the bracket for a unit vector g until `is_enough(lower, upper)`, or rounding prevents it."""
    center, depth = survey.center, survey.depth

    def iterate(state: _Search) -> _Search:
        moved, trial = _newton_step(h, survey, state.iterate, g, 0.0, state.width, _MAX_ITERATIONS)
        upper, width, is_refuted = duality_bound(h, survey, g, trial, strong_convexity)
        lower = -g @ (trial.y - center) * depth / (depth + jnp.maximum(trial.value, 0))
        found = Support(moved.y, jnp.fmax(state.found.lower, lower), jnp.fmin(state.found.upper, upper))
        gained = (
            (found.upper - found.lower < NARROWER * (state.found.upper - state.found.lower))
            | (moved.decrement < state.least_decrement / 2)
            | (moved.decrement > eps(g) ** 0.5 * depth) & jnp.isfinite(trial.energy)
        )
        return _Search(
            moved,
            found,
            jnp.fmax(state.width, width),
            state.is_refuted | is_refuted,
            jnp.minimum(state.least_decrement, moved.decrement),
            state.steps + 1,
            jnp.where(gained, state.steps, state.last_gain),
        )

    def unfinished(state: _Search) -> Array:
        patient = (state.steps < _MAX_STEPS) & (state.steps - state.last_gain < _PATIENCE)
        sound = jnp.isfinite(state.iterate.t + state.width) & (state.iterate.t > 0)
        return patient & sound & ~is_enough(state.found.lower, state.found.upper)

    first, count, unknown = _first(h, survey, g, warm_start), jnp.int32(0), jnp.full_like(depth, jnp.inf)
    found = Support(first.y, -g @ (first.y - center), unknown)
    end = jax.lax.while_loop(
        unfinished, iterate, _Search(first, found, survey.extent, jnp.bool(False), unknown, count, count)
    )
    return end.found._replace(upper=jnp.where(end.is_refuted, jnp.inf, end.found.upper))


class _Projection(NamedTuple):
    iterate: _Iterate
    done: Array
    marked_decrement: Array
    steps: Array
    last_gain: Array


def project_gradient_step(
    h: Constraint, survey: Survey, x: Array, gradient: Array, curvature: Array
) -> Array:
    """Nearly the point y of the set that minimises gradient·(y − x) + ½·curvature·‖y − x‖²."""
    length = norm(gradient)
    g, stiffness = divide(gradient, length), divide(curvature, length)

    def iterate(state: _Projection) -> _Projection:
        old = state.iterate
        local = g + stiffness * (old.y - x)
        new, _ = _newton_step(h, survey, old, local, stiffness, survey.extent, _PROJECTION_ITERATIONS)
        moved = new.y - x
        gain = -new.t * (g + stiffness * moved / 2) @ moved
        accuracy = jnp.maximum(_PROJECTION_ACCURACY**2 * gain, eps(x) * survey.depth)
        gained = (new.decrement < state.marked_decrement / 2) | (new.decrement > _NEAR * survey.depth)
        last_gain = jnp.where(gained, state.steps, state.last_gain)
        done = ~(new.decrement > accuracy) | (state.steps - last_gain >= _PROJECTION_PATIENCE)
        marked = jnp.where(gained, new.decrement, state.marked_decrement)
        return _Projection(new, done, marked, state.steps + 1, last_gain)

    count = jnp.int32(0)
    first = _Projection(_first(h, survey, g, x), length == 0, jnp.full_like(length, jnp.inf), count, count)
    end = jax.lax.while_loop(lambda state: ~state.done & (state.steps < _PROJECTION_STEPS), iterate, first)
    y = end.iterate.y
    return jnp.where(jnp.all(jnp.isfinite(y)), y, x)
