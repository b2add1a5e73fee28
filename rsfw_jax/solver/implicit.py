"""Derivatives of a solution, from its optimality conditions ∇f + ν∇h = 0 and ν·h = 0."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.arrays import divide, eps, exact_arithmetic, norm
from ..linalg.conjugate_gradients import conjugate_gradients
from ..sections.problem import Problem
from ..sets.oracle_geometry import OracleGeometry
from ..sets.smooth_geometry import SmoothGeometry
from .solution import Solution


def _excess(problem: Problem, x: Array, binds: Array) -> Array:
    """The constraint function where it `binds`, and zero where it does not."""
    if not isinstance(problem.geometry, SmoothGeometry):
        raise TypeError(
            "derivatives of a solution need a set with a constraint function, such as SublevelSet"
        )

    # Inside the set the function may have no derivative, as a norm has none at its centre. Masking
    # the result alone would still let that NaN through in reverse mode.
    def masked(leaf: Any) -> Any:
        return jnp.where(binds, leaf, jax.lax.stop_gradient(leaf)) if eqx.is_inexact_array(leaf) else leaf

    geometry, x = jax.tree.map(masked, (problem.geometry, x))
    return jnp.where(binds, geometry.linked(problem.objective).excess_at(x), 0)


def _multiplier(problem: Problem, x: Array, multiplier: Array) -> Array:
    """The solver's `multiplier`, with the derivative that stationarity gives it."""
    binds = multiplier > 0
    normal = jax.grad(_excess, 1)(problem, x, binds)
    length = norm(jnp.where(binds, normal, 1))
    estimate = -(jax.grad(problem.objective)(x) @ (normal / length)) / length
    return jnp.where(
        binds, jax.lax.stop_gradient(multiplier) + (estimate - jax.lax.stop_gradient(estimate)), 0
    )


@exact_arithmetic
def _solve(apply: Callable[[Array], Array], right_side: Array) -> Array:
    """NaN unless the system was really solved: a minimiser that is not unique has no derivative."""
    state, length = conjugate_gradients(
        apply, right_side, lambda state: norm(state.residual) <= eps(right_side) ** 0.75
    )
    error = norm(apply(state.solution) - divide(right_side, length))
    return jnp.where(error <= eps(right_side) ** (1 / 3), length * state.solution, jnp.nan)


def _along(function: Callable[[Any], Any], point: Any, change: Any, like: Any) -> Any:
    """The derivative of `function` along `change`, whose untouched leaves are None."""
    if not jax.tree.leaves(change):
        return jax.tree.map(jnp.zeros_like, like)
    tangent = eqx.filter_jvp(function, (point,), (change,))[1]
    return jax.tree.map(lambda zero, leaf: jnp.zeros_like(zero) if leaf is None else leaf, like, tangent)


@eqx.filter_custom_jvp
def _minimiser(problem: Problem, x: Array, multiplier: Array) -> Array:
    """`x`, as a function of the problem's arrays."""
    return x


@_minimiser.def_jvp
@exact_arithmetic
def _minimiser_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    problem, _, multiplier = primals
    x, binds = _minimiser(*primals), multiplier > 0
    multiplier = _multiplier(problem, x, multiplier)

    def normal_at(problem: Problem, x: Array) -> Array:
        return jax.grad(_excess, 1)(problem, x, binds)

    def stationarity(problem: Problem, x: Array) -> Array:
        return jax.grad(problem.objective)(x) + multiplier * normal_at(problem, x)

    residual_change, excess_change = _along(
        lambda problem: (stationarity(problem, x), _excess(problem, x, binds)),
        problem,
        tangents[0],
        (x, multiplier),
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
    return x, across + tangential(along)


@eqx.filter_custom_jvp
def _minimum(problem: Problem, x: Array, multiplier: Array, value: Array) -> Array:
    """`value`, as a function of the problem's arrays, by the envelope theorem: no system is solved."""
    return value


@_minimum.def_jvp
@exact_arithmetic
def _minimum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    problem, x, multiplier, value = primals
    x = _minimiser(problem, x, multiplier)
    multiplier = _multiplier(problem, x, multiplier)
    change = _along(
        lambda problem: problem.objective(x) + multiplier * _excess(problem, x, multiplier > 0),
        problem,
        tangents[0],
        value,
    )
    return _minimum(*primals), change


@eqx.filter_custom_jvp
def _lagrange_multiplier(problem: Problem, x: Array, multiplier: Array) -> Array:
    """`multiplier`, as a function of the problem's arrays and of the minimiser `x`."""
    return multiplier


@_lagrange_multiplier.def_jvp
@exact_arithmetic
def _lagrange_multiplier_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    multiplier = _lagrange_multiplier(*primals)
    change = _along(
        lambda moved: _multiplier(moved[0], moved[1], multiplier), primals[:2], tangents[:2], multiplier
    )
    return multiplier, change


@eqx.filter_custom_jvp
def _guarded(output: Array, inputs: Any, success: Array) -> Array:
    """`output`, whose derivatives by all of `inputs`, of every order, are NaN unless `success`."""
    return output


@_guarded.def_jvp
@exact_arithmetic
def _guarded_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    # Scaling the output's tangent would not do: in reverse mode a mask on the way turns NaN into zero.
    output, inputs, success = primals
    poison = _guarded(jnp.where(success, 0, jnp.nan).astype(output.dtype), inputs, success)
    sums = [jnp.sum(leaf) for leaf in jax.tree.leaves(tangents[1])]
    total = sum(
        (part.real + part.imag if jnp.iscomplexobj(part) else part).astype(output.dtype) for part in sums
    )
    change = jnp.zeros_like(output) if tangents[0] is None else tangents[0]
    return _guarded(*primals), change + poison * total


def differentiable(solution: Solution, problem: Problem, x0: Array) -> Solution:
    """A flat `solution`, with `x`, `value` and `multiplier` as functions of the problem's arrays."""
    if isinstance(problem.geometry, OracleGeometry):
        # The rules below keep `problem` for as long as the compiled program, and that must not keep a
        # user's functions alive. Such a set has no derivatives, so its arrays can stand in for it.
        arrays = [leaf for leaf in jax.tree.leaves(problem.geometry) if eqx.is_array(leaf)]
        problem = Problem(problem.objective, OracleGeometry(arrays))
    x = _minimiser(problem, solution.x, solution.multiplier)
    fields = {
        "x": x,
        "value": _minimum(problem, solution.x, solution.multiplier, solution.value),
        "multiplier": _lagrange_multiplier(problem, x, solution.multiplier),
    }
    guarded = {name: _guarded(field, (problem, x0), solution.success) for name, field in fields.items()}
    return dataclasses.replace(solution, **guarded)
