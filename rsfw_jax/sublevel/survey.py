"""The one-off survey of a sublevel set: a point deep inside it, and its shape."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.constraint import Constraint
from ..linalg.probes import generic_probe
from ..linalg.vectors import divide, eps, finite_part, unit
from ..linalg.whitening import Frame, is_round, solve
from ..runtime.lanes import until, when
from .descent import distance_to_boundary, line_minimum, squared_hessian

# Limits on the search for the centre, which only a set that is unbounded or very thin reaches.
_MAX_NEWTON_STEPS = 100
_MAX_ITERATIONS = 2000
# The centre is deep enough once a step adds less than this share to its depth.
_SMALL_GAIN = 0.05
# The relative damping of Newton's matrix, which keeps it nonsingular where h is flat.
_RELATIVE_DAMPING = 1e-6
# A refinement of the frame raises curvatures to at least this share of the largest. So it stretches an axis
# about 30-fold at most, since low curvature at one point need not mean a long axis.
_LEAST_CURVATURE = 1e-3
_MAX_ROUNDS = 14
# Curvature is sampled this far towards the boundary: at the centre it may be zero or infinite.
_SAMPLED_SHARE = 0.9
# h counts as having a domain if it is not finite at this many times the distance to the boundary.
_NEARBY = 8.0


class Survey(eqx.Module):
    center: Array
    depth: Array
    """Minus the constraint function at the centre."""
    frame: Frame
    """Axes in which the set is roughly a ball. They are the identity if it is one already."""
    extent: Array
    """The distance in that frame from the centre to the boundary, along a generic direction."""
    needs_projection: Array
    """Whether the set is thin or h has a domain, so that plain gradient steps would be very short."""
    has_domain: Array


def survey(h: Constraint, start: Array, level: Array) -> Survey:
    center, depth = _deep_point(h, start, level)
    frame, extent, is_thin = _shape(h, center, depth)
    beyond = _NEARBY * extent * frame.step(unit(generic_probe(start)))
    values = jax.vmap(h.value_and_gradient)(jnp.stack([center + beyond, center - beyond, -center]))[0]
    has_domain = ~jnp.all(jnp.isfinite(values))
    return Survey(center, depth, frame, extent, is_thin | has_domain, has_domain)


class _Descent(NamedTuple):
    y: Array
    frame: Frame
    previous_value: Array
    done: Array
    steps: Array


def _deep_point(h: Constraint, start: Array, level: Array) -> tuple[Array, Array]:
    """A point near the minimum of the constraint function, and its depth."""
    ones = jnp.ones_like(start)
    # The last three guesses are for a domain that contains neither the origin nor the start.
    guesses = jnp.stack([0 * ones, start, jnp.abs(start), ones, ones / (len(start) + 1)])
    values, normals = jax.vmap(h.value_and_gradient)(guesses)
    values = jnp.where(jnp.isfinite(values), values, jnp.inf)
    origin_will_do = (values[0] < 0) & jnp.all(normals[0] == 0)
    smooth_values = jnp.where(jnp.all(jnp.isfinite(normals), axis=1), values, jnp.inf)
    first = guesses[jnp.where(origin_will_do, 0, jnp.argmin(smooth_values))]

    def iterate(state: _Descent) -> _Descent:
        y = state.y
        value, normal = h.value_and_gradient(y)
        size = jnp.abs(value) + jnp.abs(level) + eps(y) ** 0.5 * (jnp.abs(normal) @ jnp.abs(y))
        # The weight changes the length of Newton's step, but not its direction.
        hessian = squared_hessian(h, y, normal, divide(1.0, size, 1.0))
        damping = _RELATIVE_DAMPING * divide(jnp.sum(state.frame.slopes(normal) ** 2), size)
        solved = solve(
            lambda vector: hessian(vector) + damping * state.frame.metric(vector),
            -normal[None],
            state.frame,
            _MAX_ITERATIONS,
        )
        step = finite_part(solved.steps[0])

        def slope_at(amount: Array) -> Array:
            value, normal = h.value_and_gradient(y + amount * step)
            return jnp.where(jnp.isfinite(value), normal @ step, jnp.nan)

        amount = line_minimum(slope_at, normal @ step, 1 / eps(y))
        settled = (value < 0) & (state.previous_value - value <= -_SMALL_GAIN * value)
        settled &= amount * -(normal @ step) <= -_SMALL_GAIN * value
        moved = y + amount * step
        return _Descent(moved, solved.frame, value, settled | jnp.all(moved == y), state.steps + 1)

    found = jax.lax.while_loop(
        lambda state: ~state.done & (state.steps < _MAX_NEWTON_STEPS),
        iterate,
        _Descent(first, Frame.identity(start), jnp.min(smooth_values), origin_will_do, jnp.int32(0)),
    ).y
    # A guess may sit on a kink, such as the minimum of a norm, which Newton's method only approaches.
    value, best = h.value_and_gradient(found)[0], jnp.argmin(values)
    keep = (value <= values[best]) | origin_will_do
    return jnp.where(keep, found, guesses[best]), -jnp.where(keep, value, values[best])


class _Rounding(NamedTuple):
    frame: Frame
    extent: Array
    is_thin: Array
    is_last: Array
    done: Array
    rounds: Array


def _shape(h: Constraint, center: Array, depth: Array) -> tuple[Frame, Array, Array]:
    """A frame in which the set is roughly a ball, its extent there, and whether the frame had to change."""
    probe = unit(generic_probe(center))

    def iterate(state: _Rounding) -> _Rounding:
        direction = state.frame.step(probe)
        extent = distance_to_boundary(h, center, depth, direction)
        point = center + _SAMPLED_SHARE * extent * direction
        product = squared_hessian(h, point, finite_part(h.value_and_gradient(point)[1]), 1 / (2 * depth))
        done = state.is_last | is_round(state.frame.compress(product), center) | ~(depth > 0)
        frame, changed = when(
            ~done, lambda old: old[0].refined(product, _LEAST_CURVATURE), (state.frame, jnp.bool(False))
        )
        is_last = ~changed | (state.rounds >= _MAX_ROUNDS)
        return _Rounding(frame, extent, state.is_thin | changed, is_last, done, state.rounds + 1)

    no = jnp.bool(False)
    first = _Rounding(Frame.identity(center), jnp.zeros_like(depth), no, no, no, jnp.int32(1))
    return until(lambda state: state.done, iterate, first)[:3]
