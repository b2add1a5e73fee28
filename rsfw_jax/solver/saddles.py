"""The search for negative curvature that precedes a stop, and the step that follows it.

Conjugate gradients on a generic right-hand side either meet negative curvature or shrink the residual.
The residual never shrinks along an eigenvector with a negative eigenvalue, so a small one shows that
there is none. Whatever they find is then confirmed by values of f, since curvature can be rounding error.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.arrays import divide, eps, norm, plain_norm, select, unit
from ..linalg.conjugate_gradients import conjugate_gradients
from ..linalg.lanes import when
from ..linalg.operators import generic_vector
from ..linalg.work import equations, estimated_work
from ..objectives.model import Model
from ..sections.problem import Position
from ..sets.smooth_geometry import SmoothGeometry

# A generic unit vector has about 1/√n along any eigenvector, and rarely less than this share of that.
_UNLIKELY_SHARE = 0.01
# The search may always spend this much work, which is about ten milliseconds.
_FREE_WORK = 1e7
_WORK_OF_A_TURN = 5e3
# Beyond that it gets a few products, and more where no step has been taken that could have slid off.
_FEWEST_PRODUCTS = 4
_PRODUCTS_AT_THE_START = 32
_PRODUCTS_FOR_THE_OBJECTIVE_ALONE = 12
# Curvature counts as negative below this many roundings of the largest, and values differ beyond this many.
_CURVATURE_ROUNDINGS = 100
_VALUE_ROUNDINGS = 16
_MAX_TRIALS = 40
# The curvature that is returned is within this factor of the lowest, if the products suffice.
_SHIFT_GROWTH = 1.25


class Escape(NamedTuple):
    x: Array
    """A feasible point with a clearly lower value, if one was `found`."""
    found: Array
    concave: Array
    """Whether f was shown not to be convex."""

    @classmethod
    def none_from(cls, x: Array) -> "Escape":
        return cls(x, jnp.bool(False), jnp.bool(False))


def has_second_derivatives(objective: Model, x: Array) -> bool:
    """A function with a hand-written gradient may have none, which JAX reports late for `custom_vjp`."""
    try:
        program = jax.make_jaxpr(lambda x: jax.jvp(jax.grad(objective), (x,), (x,))[1])(x)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return all(equation.primitive.name != "custom_lin" for equation in equations(program.jaxpr))


class _Lowest(NamedTuple):
    direction: Array
    curvature: Array
    """Along `direction`; zero until a clearly negative one is found."""
    shift: Array
    products_left: Array


def _lowest_curvature(hessian_times: Callable[[Array], Array], start: Array, products: Array) -> _Lowest:
    """The first negative curvature met is barely negative, so the search goes on with a shifted matrix."""
    enough = _UNLIKELY_SHARE / len(start) ** 0.5

    def look_lower(state: _Lowest) -> _Lowest:
        run, _ = conjugate_gradients(
            lambda vector: hessian_times(vector) + state.shift * vector,
            state.direction,
            lambda run: (plain_norm(run.residual) <= enough) | (run.iterations >= state.products_left),
        )
        direction = unit(run.direction)
        image = hessian_times(direction)
        curvature = direction @ image
        noise = _CURVATURE_ROUNDINGS * eps(start) * jnp.fmax(run.largest_curvature, norm(image))
        is_lower = run.indefinite & (curvature < jnp.minimum(state.curvature, -noise))
        shift = jnp.maximum(-_SHIFT_GROWTH * curvature, 2 * noise + state.shift)
        goes_on = run.indefinite & (shift > state.shift)
        direction, curvature = select(is_lower, (direction, curvature), (state.direction, state.curvature))
        left = jnp.where(goes_on, state.products_left - run.iterations - 1, 0)
        return _Lowest(direction, curvature, shift, left)

    zero = jnp.zeros((), start.dtype)
    return jax.lax.while_loop(
        lambda state: state.products_left > 0, look_lower, _Lowest(start, zero, zero, products)
    )


def _follow(position: Position, gradient: Array, lowest: _Lowest, width: Array, least_gain: Array) -> Escape:
    """Try both ways along the direction, from across the set down to steps too short to gain enough."""
    problem, x, value = position.problem, position.point.vector, position.evaluation.value
    shortest = jnp.sqrt(divide(2 * least_gain, -lowest.curvature))

    def attempt(state: tuple[Escape, Array, Array]) -> tuple[Escape, Array, Array]:
        escape, length, trials = state
        trial = problem.geometry.pull_inside(x + length * lowest.direction)
        change, linear = problem.objective(trial) - value, gradient @ (trial - x)
        margin = least_gain + _VALUE_ROUNDINGS * eps(x) * (jnp.abs(gradient) @ jnp.abs(trial - x))
        defined = jnp.isfinite(change)
        concave = escape.concave | (defined & (change < linear - margin))
        following = jnp.where(length > 0, -length, -length / 4)
        return Escape(trial, defined & concave & (change < -least_gain), concave), following, trials + 1

    def unfinished(state: tuple[Escape, Array, Array]) -> Array:
        escape, length, trials = state
        return (
            (lowest.curvature < 0) & ~escape.found & (2 * jnp.abs(length) > shortest) & (trials < _MAX_TRIALS)
        )

    start = (Escape.none_from(x), jnp.maximum(width, 4 * shortest), jnp.int32(0))
    return jax.lax.while_loop(unfinished, attempt, start)[0]


def look_for_escape(position: Position, tolerance: Array, known_concave: Array) -> Escape:
    """Search the Lagrangian's Hessian along the boundary, and f's own where the boundary could mask it."""
    problem, point, x = position.problem, position.point, position.point.vector
    geometry, gradient = problem.geometry, problem.gradient(position.evaluation.partials)
    multiplier = geometry.multiplier(point, gradient, position.scale)
    _, objective_times = jax.linearize(jax.grad(problem.objective), x)
    # Of a set that is known by its oracles, only the normal can be inferred.
    normal, boundary_times, depth = gradient.vector, jnp.zeros_like, jnp.zeros_like(multiplier)
    binds = jnp.any(normal != 0)
    if isinstance(geometry, SmoothGeometry):
        normal, boundary_times = jax.linearize(lambda x: geometry.normal(geometry.lift(x)), x)
        depth, binds = geometry.depth(), multiplier > 0

    free = _FREE_WORK / (
        estimated_work(lambda v: objective_times(v) + boundary_times(v), x) + _WORK_OF_A_TURN
    )
    earned = jnp.where(position.step_index == 0, _PRODUCTS_AT_THE_START, position.step_index // 2)
    products = jnp.minimum(jnp.maximum(earned, max(int(free), _FEWEST_PRODUCTS)), 4 * len(x) + 10)
    least_gain = tolerance + _VALUE_ROUNDINGS * position.value_rounding

    def search(turn: Array, escape: Escape) -> Escape:
        weight = jnp.where(turn == 0, multiplier, 0)
        across = jnp.where(binds & (turn == 0), unit(normal), 0)

        def tangential(vector: Array) -> Array:
            return vector - (across @ vector) * across

        def hessian_times(vector: Array) -> Array:
            bending = jnp.where(weight > 0, weight * boundary_times(vector), 0)
            return tangential(objective_times(vector) + bending)

        masked = binds & ~known_concave & ~escape.concave
        alone = jnp.where(masked, jnp.minimum(products, _PRODUCTS_FOR_THE_OBJECTIVE_ALONE), 0)
        lowest = _lowest_curvature(
            hessian_times, tangential(generic_vector(x)), jnp.where(turn == 0, products, alone)
        )

        def follow(_: Escape) -> Escape:
            radius = jnp.sqrt(2 * depth / (lowest.direction @ boundary_times(lowest.direction)))
            known = jnp.isfinite(radius) & (radius > 0)
            width = jnp.where(known, radius, jnp.maximum(norm(geometry.from_center(x)), 1))
            return _follow(position, gradient.vector, lowest, width, least_gain)

        return when(lowest.curvature < 0, follow, escape)

    return jax.lax.fori_loop(0, 2, search, Escape.none_from(x))
