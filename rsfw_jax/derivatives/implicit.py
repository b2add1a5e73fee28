"""Derivatives of a solution, by the implicit function theorem on the conditions ∇f + ν∇h = 0 and ν·h = 0."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.conjugate_gradients import conjugate_gradients
from ..linalg.vectors import attainable_accuracy, divide, lenient_accuracy, norm
from ..objectives.structured import StructuredObjective
from ..runtime.precision import exact_arithmetic
from ..runtime.trees import tangents_only_if
from ..sets.base import ConvexSet
from ..sets.smooth_set import SmoothSet

Data = tuple[StructuredObjective, Any]
"""The objective and the set. Derivatives are taken with respect to their arrays."""


def _objective(data: Data, x: Array) -> Array:
    return data[0].value_at(x)


def _constraint(data: Data, x: Array, binds: Array) -> Array:
    """The constraint function where it `binds`, and zero where it does not."""
    if not isinstance(data[1], SmoothSet):
        raise TypeError(
            "derivatives of a solution need a set with a constraint function, such as SublevelSet"
        )
    constraint = data[1].sole_constraint(x)

    if not constraint.is_quadratic:
        constraint, x = tangents_only_if(binds, (constraint, x))
    return jnp.where(binds, constraint(x), 0)


def _multiplier(data: Data, x: Array, multiplier: Array) -> Array:
    """The solver's `multiplier`, with the derivative that stationarity gives it."""
    binds = multiplier > 0
    normal = jax.grad(_constraint, 1)(data, x, binds)
    length = norm(jnp.where(binds, normal, 1))
    estimate = -(jax.grad(_objective, 1)(data, x) @ (normal / length)) / length
    return jnp.where(
        binds, jax.lax.stop_gradient(multiplier) + (estimate - jax.lax.stop_gradient(estimate)), 0
    )


@exact_arithmetic
def _solve(apply: Callable[[Array], Array], right_side: Array) -> Array:
    """Conjugate gradients, or NaN if they fail: a minimiser that is not unique has no derivative."""
    state, length = conjugate_gradients(
        apply, right_side, lambda state: norm(state.residual) <= attainable_accuracy(right_side)
    )
    error = norm(apply(state.solution) - divide(right_side, length))
    return jnp.where(error <= lenient_accuracy(right_side), length * state.solution, jnp.nan)


def along(function: Callable[[Any], Any], point: Any, change: Any, like: Any) -> Any:
    """The derivative of `function` along `change`, in which None marks a leaf that is constant."""
    if not jax.tree.leaves(change):
        return jax.tree.map(jnp.zeros_like, like)
    tangent = eqx.filter_jvp(function, (point,), (change,))[1]
    return jax.tree.map(lambda zero, leaf: jnp.zeros_like(zero) if leaf is None else leaf, like, tangent)


@eqx.filter_custom_jvp
def _minimiser(data: Data, x: Array, multiplier: Array) -> Array:
    """`x`, as a function of the problem's arrays."""
    return x


@_minimiser.def_jvp
@exact_arithmetic
def _minimiser_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    data, _, multiplier = primals
    x, binds = _minimiser(*primals), multiplier > 0
    multiplier = _multiplier(data, x, multiplier)

    def normal_at(data: Data, x: Array) -> Array:
        return jax.grad(_constraint, 1)(data, x, binds)

    def stationarity(data: Data, x: Array) -> Array:
        return jax.grad(_objective, 1)(data, x) + multiplier * normal_at(data, x)

    residual_change, constraint_change = along(
        lambda data: (stationarity(data, x), _constraint(data, x, binds)),
        data,
        tangents[0],
        (x, multiplier),
    )
    _, hessian_times = jax.linearize(lambda x: stationarity(data, x), x)
    normal = normal_at(data, x)
    inverse_length = jnp.where(binds, 1 / norm(jnp.where(binds, normal, 1)), 0)
    normal = inverse_length * normal

    def tangential(vector: Array) -> Array:
        return vector - (normal @ vector) * normal

    # The boundary's own motion fixes the normal part. The rest solves a system on the tangent space,
    # padded along the normal at about the Hessian's size so that rounding cannot make it singular.
    across = -constraint_change * inverse_length * normal
    padding = jax.lax.stop_gradient(
        norm(hessian_times(normal)) + divide(multiplier, inverse_length * norm(x))
    )
    within = jax.lax.custom_linear_solve(
        lambda vector: tangential(hessian_times(tangential(vector))) + padding * (normal @ vector) * normal,
        -tangential(residual_change + hessian_times(across)),
        _solve,
        symmetric=True,
    )
    return x, across + tangential(within)


@eqx.filter_custom_jvp
def _minimum(data: Data, x: Array, multiplier: Array, value: Array) -> Array:
    """`value`, as a function of the problem's arrays, by the envelope theorem: no system is solved."""
    return value


@_minimum.def_jvp
@exact_arithmetic
def _minimum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    data, x, multiplier, value = primals
    x = _minimiser(data, x, multiplier)
    multiplier = _multiplier(data, x, multiplier)
    change = along(
        lambda data: _objective(data, x) + multiplier * _constraint(data, x, multiplier > 0),
        data,
        tangents[0],
        value,
    )
    return _minimum(*primals), change


@eqx.filter_custom_jvp
def _lagrange_multiplier(data: Data, x: Array, multiplier: Array) -> Array:
    """`multiplier`, as a function of the problem's arrays and of the minimiser `x`."""
    return multiplier


@_lagrange_multiplier.def_jvp
@exact_arithmetic
def _lagrange_multiplier_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    multiplier = _lagrange_multiplier(*primals)
    change = along(
        lambda moved: _multiplier(moved[0], moved[1], multiplier), primals[:2], tangents[:2], multiplier
    )
    return multiplier, change


@eqx.filter_custom_jvp
def guarded(output: Array, inputs: Any, success: Array) -> Array:
    """`output`. Unless `success`, its derivatives of every order with respect to `inputs` are NaN."""
    return output


@guarded.def_jvp
@exact_arithmetic
def _guarded_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    # Scaling the output's tangent would not do: in reverse mode a `where` on the way turns NaN into zero.
    output, inputs, success = primals
    poison = guarded(jnp.where(success, 0, jnp.nan).astype(output.dtype), inputs, success)
    sums = [jnp.sum(leaf) for leaf in jax.tree.leaves(tangents[1])]
    total = sum(
        (part.real + part.imag if jnp.iscomplexobj(part) else part).astype(output.dtype) for part in sums
    )
    change = jnp.zeros_like(output) if tangents[0] is None else tangents[0]
    return guarded(*primals), change + poison * total


def differentiable(
    objective: StructuredObjective,
    feasible_set: ConvexSet,
    x0: Array,
    x: Array,
    value: Array,
    multiplier: Array,
    success: Array,
) -> tuple[Array, Array, Array]:
    """A flat solution's `x`, `value` and `multiplier` as functions of the problem's arrays."""
    data: Data = objective, feasible_set
    if not isinstance(feasible_set, SmoothSet):
        # The JVP rules above hold `data` as long as the compiled program lives, and that must not keep a
        # user's functions alive. Such a set has no derivatives, so its arrays can stand in for it.
        data = objective, [leaf for leaf in jax.tree.leaves(feasible_set) if eqx.is_array(leaf)]
    minimiser = _minimiser(data, x, multiplier)
    return (
        guarded(minimiser, (data, x0), success),
        guarded(_minimum(data, x, multiplier, value), (data, x0), success),
        guarded(_lagrange_multiplier(data, minimiser, multiplier), (data, x0), success),
    )
