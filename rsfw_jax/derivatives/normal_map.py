"""Derivatives of a solution over a set with a projection P, from Robinson's normal map.

For any t > 0, x is optimal if x = P(z) and t·∇f(P(z)) + z − P(z) = 0. The implicit function theorem gives
the derivative of z. With J the Jacobian of P and H the Hessian of f, its matrix is I − J + t·H·J.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.conjugate_gradients import conjugate_gradients
from ..linalg.probes import generic_probe
from ..linalg.vectors import LinearMap, attainable_accuracy, divide, lenient_accuracy, norm, unit
from ..objectives.structured import StructuredObjective
from ..runtime.precision import exact_arithmetic
from ..runtime.trees import without_tangents
from ..sets.simple.base import SimpleSet
from .implicit import along, guarded

Data = tuple[StructuredObjective, SimpleSet]


def _gradient(data: Data, x: Array) -> Array:
    return jax.grad(lambda x: data[0].value_at(x))(x)


def _multiplier_at(data: Data, x: Array) -> Array:
    return data[1].multiplier(x, _gradient(data, x))


def multiplier_near(data: Data, x: Array) -> Array:
    """The multiplier after a projected gradient step, which takes an x just inside onto the active face."""
    gradient = _gradient(data, x)
    return data[1].multiplier(data[1].project(x - _step_length(data, x) * gradient), gradient)


def _step_length(data: Data, x: Array) -> Array:
    """A step t for z = x − t·∇f(x), short enough that neither the error nor the size of ∇f swamps x."""
    data, x = without_tangents((data, x))
    gradient, stretched = jax.jvp(lambda x: _gradient(data, x), (x,), (unit(generic_probe(x)),))
    return divide(1.0, norm(stretched) + divide(norm(gradient), norm(x) + data[1].extent()), 1.0)


def _solver(jacobian: LinearMap, hessian: LinearMap, is_transposed: bool) -> Callable[..., Array]:
    """A solver for I − J + tH·J or its transpose, by conjugate gradients on the symmetric J − J² + J·tH·J."""

    def reduced(w: Array) -> Array:
        moved = jacobian(w)
        return jacobian(w - moved + hessian(moved))

    @exact_arithmetic
    def solve(apply: LinearMap, right_side: Array) -> Array:
        """NaN unless the system was really solved: a minimiser that is not unique has no derivative."""
        size = norm(right_side)
        b = divide(right_side, size)
        on_face = jacobian(b - hessian(b) if is_transposed else b)
        wanted = divide(attainable_accuracy(b), norm(on_face), jnp.inf)
        run, length = conjugate_gradients(reduced, on_face, lambda run: norm(run.residual) <= wanted)
        moved = jacobian(length * run.solution)
        solution = b + moved if is_transposed else b + moved - hessian(moved)
        return jnp.where(norm(apply(solution) - b) <= lenient_accuracy(b), size * solution, jnp.nan)

    return solve


@eqx.filter_custom_jvp
def _preimage(data: Data, z: Array, t: Array) -> Array:
    """`z`, as a function of the problem's arrays."""
    return z


@_preimage.def_jvp
@exact_arithmetic
def _preimage_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    data, _, t = primals
    z = _preimage(*primals)

    def normal_map(data: Data) -> Array:
        x = data[1].project(z)
        return t * _gradient(data, x) - x

    x, jacobian = jax.linearize(lambda z: data[1].project(z), z)
    _, hessian = jax.linearize(lambda x: t * _gradient(data, x), x)

    def apply(change: Array) -> Array:
        moved = jacobian(change)
        return change - moved + hessian(moved)

    right_side = -along(normal_map, data, tangents[0], z)
    solve, transpose_solve = (_solver(jacobian, hessian, is_transposed) for is_transposed in (False, True))
    return z, jax.lax.custom_linear_solve(apply, right_side, solve, transpose_solve)


def _preimage_of(data: Data, x: Array) -> Array:
    t = _step_length(data, x)
    return _preimage(data, jax.lax.stop_gradient(x - t * _gradient(*without_tangents((data, x)))), t)


@eqx.filter_custom_jvp
def _minimiser(data: Data, x: Array, multiplier: Array) -> tuple[Array, Array]:
    """`x` and its `multiplier`, as functions of the problem's arrays."""
    return x, multiplier


@_minimiser.def_jvp
@exact_arithmetic
def _minimiser_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    data, x, multiplier = primals

    def solution(data: Data) -> tuple[Array, Array]:
        moving = data[1].project(_preimage_of(data, x))
        return moving, _multiplier_at(data, moving)

    return _minimiser(*primals), along(solution, data, tangents[0], (x, multiplier))


@eqx.filter_custom_jvp
def _minimum(data: Data, x: Array, value: Array) -> Array:
    """`value`, as a function of the problem's arrays, by the envelope theorem: no system is solved."""
    return value


@_minimum.def_jvp
@exact_arithmetic
def _minimum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    data, x, value = primals
    z = _preimage_of(data, x)
    change = along(lambda data: data[0].value_at(data[1].project(z)), data, tangents[0], value)
    return _minimum(*primals), change


def differentiable(
    data: Data, x0: Array, x: Array, value: Array, multiplier: Array, converged: Array
) -> tuple[Array, ...]:
    """A flat solution's `x`, `value` and `multiplier` as functions of the problem's arrays."""
    minimiser, multiplier = _minimiser(data, x, multiplier)
    outputs = minimiser, _minimum(data, x, value), multiplier
    return tuple(guarded(output, (data, x0), converged) for output in outputs)
