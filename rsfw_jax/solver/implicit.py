"""Derivatives of a solution, from its optimality conditions ∇f + ν∇h = 0 and ν·h = 0."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.arrays import divide, eps, exact_arithmetic, norm
from ..linalg.conjugate_gradients import conjugate_gradients
from ..sections.problem import Problem
from ..sets.geometry import SmoothGeometry


def _excess(problem: Problem, x: Array) -> Array:
    geometry = problem.geometry.linked(problem.objective)
    if not isinstance(geometry, SmoothGeometry):
        raise TypeError(
            "derivatives of a solution need a set with a constraint function, such as SublevelSet"
        )
    return geometry.excess_at(x)


def _multiplier(problem: Problem, x: Array, multiplier: Array) -> Array:
    """The solver's `multiplier`, with the derivative that second derivatives of a solution need."""
    normal = jax.grad(_excess, 1)(problem, x)
    length = jnp.where(multiplier > 0, norm(jnp.where(multiplier > 0, normal, 1)), 1)
    estimate = -(jax.grad(problem.objective)(x) @ (normal / length)) / length
    return jnp.where(multiplier > 0, multiplier + (estimate - jax.lax.stop_gradient(estimate)), 0)


@exact_arithmetic
def _solve(apply: Callable[[Array], Array], right_side: Array) -> Array:
    """NaN unless the system was really solved: a minimiser that is not unique has no derivative."""
    state, length = conjugate_gradients(
        apply, right_side, lambda state: norm(state.residual) <= eps(right_side) ** 0.75
    )
    error = norm(apply(state.solution) - divide(right_side, length))
    return jnp.where(error <= eps(right_side) ** (1 / 3), length * state.solution, jnp.nan)


def _along(function: Callable[[Problem], Any], problem: Problem, change: Any, like: Any) -> Any:
    """The derivative of `function` along `change`, whose untouched leaves are None."""
    if not jax.tree.leaves(change):
        return jax.tree.map(jnp.zeros_like, like)
    tangent = eqx.filter_jvp(function, (problem,), (change,))[1]
    return jax.tree.map(lambda zero, leaf: jnp.zeros_like(zero) if leaf is None else leaf, like, tangent)


@eqx.filter_custom_jvp
def minimiser(problem: Problem, x: Array, multiplier: Array, success: Array) -> Array:
    """`x`, as a function of the problem's arrays. The derivative is NaN unless `success`."""
    return x


@minimiser.def_jvp
@exact_arithmetic
def _minimiser_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    problem, _, multiplier, success = primals
    x, binds = minimiser(*primals), multiplier > 0
    multiplier = _multiplier(problem, x, multiplier)

    def normal_at(problem: Problem, x: Array) -> Array:
        return jnp.where(binds, jax.grad(_excess, 1)(problem, x), 0)

    def stationarity(problem: Problem, x: Array) -> Array:
        return jax.grad(problem.objective)(x) + multiplier * normal_at(problem, x)

    residual_change, excess_change = _along(
        lambda problem: (stationarity(problem, x), _excess(problem, x)), problem, tangents[0], (x, multiplier)
    )
    _, hessian_times = jax.linearize(lambda x: stationarity(problem, x), x)
    normal = normal_at(problem, x)
    inverse_length = jnp.where(binds, 1 / norm(jnp.where(binds, normal, 1)), 0)
    normal = inverse_length * normal

    def tangential(vector: Array) -> Array:
        return vector - (normal @ vector) * normal

    # The boundary's own motion fixes the normal part. The rest solves a system on the tangent space,
    # padded along the normal at about the Hessian's size so that rounding cannot make it singular.
    across = -excess_change * inverse_length * normal
    padding = jax.lax.stop_gradient(
        norm(hessian_times(normal)) + divide(multiplier, inverse_length * norm(x))
    )
    along = jax.lax.custom_linear_solve(
        lambda vector: tangential(hessian_times(tangential(vector))) + padding * (normal @ vector) * normal,
        -tangential(residual_change + hessian_times(across)),
        _solve,
        symmetric=True,
    )
    return x, jnp.where(success, 1, jnp.nan).astype(x.dtype) * (across + tangential(along))


@eqx.filter_custom_jvp
def minimum(problem: Problem, x: Array, multiplier: Array, success: Array, value: Array) -> Array:
    """`value`, as a function of the problem's arrays, by the envelope theorem: no system is solved."""
    return value


@minimum.def_jvp
@exact_arithmetic
def _minimum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    problem, x, multiplier, success, value = primals
    x = minimiser(problem, x, multiplier, success)
    multiplier = _multiplier(problem, x, multiplier)
    change = _along(
        lambda problem: problem.objective(x) + multiplier * _excess(problem, x), problem, tangents[0], value
    )
    return minimum(*primals), jnp.where(success, 1, jnp.nan).astype(value.dtype) * change
