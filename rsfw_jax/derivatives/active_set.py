"""Derivatives of a solution on a composite set, from the optimality conditions of the constraints that bind.

Entries at a bound move with it. The other entries and the rows' multipliers keep the Lagrangian stationary.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..composite.members import Members
from ..interior.equalities import row_space
from ..interior.newton import NewtonSystem, inverse_root
from ..interior.preconditioning import LARGEST_DENSE, stand_in
from ..linalg.conjugate_gradients import iteration_limit
from ..linalg.vectors import attainable_accuracy, eps, lenient_accuracy, norm
from ..objectives.structured import StructuredObjective
from ..runtime.precision import exact_arithmetic
from ..runtime.trees import tangents_only_if, without_tangents
from .implicit import along, guarded

Data = tuple[StructuredObjective, Members]
Pair = tuple[Array, Array]
"""The point, and the multipliers of the rows."""


class Active(NamedTuple):
    at_lower: Array
    at_upper: Array
    rows: Array


def _point(data: Data, active: Active, x: Array) -> Array:
    system = data[1].system(x)
    return jnp.where(active.at_lower, system.lower, jnp.where(active.at_upper, system.upper, x))


def _lagrangian(data: Data, active: Active, x: Array, multipliers: Array) -> Array:
    system = data[1].system(x)
    count = len(system.bound)
    values = [system.matrix @ x - jnp.where(active.rows[:count], system.bound, 0)]
    for each, binds in zip(system.curved, active.rows[count:], strict=True):
        constraint, part = each.constraint, each.part(x)
        if not constraint.is_quadratic:
            constraint, part = tangents_only_if(binds, (constraint, part))
        values.append(constraint(part)[None])
    return data[0].value_at(x) + multipliers @ jnp.where(active.rows, jnp.concatenate(values), 0)


def _on_face(data: Data, active: Active, pair: Pair) -> Array:
    """The Lagrangian, with the entries at a bound as a function of that bound."""
    on_bounds = _point(data, active, pair[0])
    # Only the bound's motion counts: the solution is a little inside it.
    motion = on_bounds - jax.lax.stop_gradient(on_bounds)
    return _lagrangian(data, active, jax.lax.stop_gradient(pair[0]) + motion, pair[1])


def _solver(normals: Array, is_fixed: Array, floor: Array) -> Callable[[Any, Pair], Pair]:
    @exact_arithmetic
    def solve(apply: Callable[[Pair], Pair], right_side: Pair) -> Pair:
        """NaN unless the system was really solved: a minimiser that is not unique has no derivative."""
        force, shift = right_side
        hessian, product = stand_in(
            lambda vector: apply((vector, jnp.zeros_like(shift)))[0], floor, len(force) <= LARGEST_DENSE
        )
        newton = NewtonSystem.of(inverse_root(hessian, floor, is_fixed), normals, jnp.zeros_like(shift))
        across = newton.shortest_step(shift)
        left = force - product(across)
        accuracy = attainable_accuracy(force) ** 2
        solved = newton.solve(
            product, left, lambda energy, first, _: energy <= accuracy * first, iteration_limit(len(force))
        )
        error = norm(newton.slopes(left - product(solved.step) - solved.multipliers @ normals))
        is_solved = error <= lenient_accuracy(force) * norm(newton.slopes(left))
        poison = jnp.where(is_solved, 0, jnp.nan).astype(force.dtype)
        return across + solved.step + poison, solved.multipliers + poison

    return solve


@eqx.filter_custom_jvp
def _solution(data: Data, active: Active, pair: Pair, lengths: Array) -> Pair:
    """`pair`, as a function of the problem's arrays. The entries at a bound count as constants."""
    return pair


@_solution.def_jvp
@exact_arithmetic
def _solution_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Pair, Pair]:
    data, active, found, lengths = primals
    pair, is_fixed = _solution(*primals), active.at_lower | active.at_upper
    constant, (x, multipliers) = without_tangents((data, found))
    system = constant[1].system(x)
    normals = jnp.where(active.rows[:, None] & ~is_fixed, system.row_normals(system.measure(x)), 0)
    # Of rows that depend on one another, some keep their multipliers.
    is_unknown = ~is_fixed, row_space(normals, jnp.zeros_like(multipliers)).is_independent
    terms = jnp.abs(multipliers) @ jnp.abs(normals) / jnp.maximum(lengths, jnp.abs(x))
    floor = (
        eps(x) ** 0.5 * jnp.where(terms > 0, terms, eps(x) * jnp.max(terms)) + jnp.finfo(x.dtype).tiny ** 0.5
    )

    def unknowns(entries: Pair) -> Pair:
        return jnp.where(is_unknown[0], entries[0], 0), jnp.where(is_unknown[1], entries[1], 0)

    def conditions(data: Data, pair: Pair) -> Pair:
        return unknowns(jax.grad(_on_face, 2)(data, active, pair))

    change = along(lambda data: conditions(data, pair), data, tangents[0], pair)
    _, jacobian_times = jax.linearize(lambda pair: conditions(data, pair), pair)
    solve = _solver(jnp.where(is_unknown[1][:, None], normals, 0), is_fixed, floor)

    def on_joined(function: Callable[[Pair], Pair], joined: Array) -> Array:
        return jnp.concatenate(function(unknowns((joined[: len(x)], joined[len(x) :]))))

    def solve_joined(apply: Callable[[Array], Array], right_side: Array) -> Array:
        def apply_to_pair(entries: Pair) -> Pair:
            product = apply(jnp.concatenate(entries))
            return product[: len(x)], product[len(x) :]

        return on_joined(lambda entries: unknowns(solve(apply_to_pair, entries)), right_side)

    # The right side is one vector, since JAX cannot transpose the solve if a leaf of it has no tangent.
    moved = jax.lax.custom_linear_solve(
        lambda joined: on_joined(jacobian_times, joined),
        -jnp.concatenate(change),
        solve_joined,
        symmetric=True,
    )
    return pair, unknowns((moved[: len(x)], moved[len(x) :]))


@eqx.filter_custom_jvp
def _minimum(data: Data, active: Active, pair: Pair, lengths: Array, value: Array) -> Array:
    """`value`, as a function of the problem's arrays, by the envelope theorem: no system is solved."""
    return value


@_minimum.def_jvp
@exact_arithmetic
def _minimum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    data, active, found, lengths, value = primals
    pair = _solution(data, active, found, lengths)
    return _minimum(*primals), along(lambda data: _on_face(data, active, pair), data, tangents[0], value)


def _results(data: Data, active: Active, pair: Pair) -> Pair:
    """The point, and minus the Lagrangian's gradient, which the bounds take up."""
    on_bounds = _point(data, active, pair[0])
    x = jax.lax.stop_gradient(pair[0]) + (on_bounds - jax.lax.stop_gradient(on_bounds))
    return x, -jax.grad(_lagrangian, 2)(data, active, x, pair[1])


@eqx.filter_custom_jvp
def _outputs(data: Data, active: Active, pair: Pair, outputs: Pair) -> Pair:
    """`outputs`, with the derivatives of `_results`."""
    return outputs


@_outputs.def_jvp
@exact_arithmetic
def _outputs_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Pair, Pair]:
    data, active, pair, outputs = primals
    change = along(
        lambda moved: _results(moved[0], active, moved[1]), (data, pair), (tangents[0], tangents[2]), outputs
    )
    return _outputs(*primals), change


def differentiable(
    data: Data, x0: Array, found: tuple[Array, Array, Array], binds: Array, lengths: Array, success: Array
) -> tuple[Array, Array, Array]:
    """A flat solution's point, value and multipliers as functions of the problem's arrays."""
    x, value, multipliers = found
    size = len(x)
    on_lower, on_upper, on_rows = multipliers[:size], multipliers[size : 2 * size], multipliers[2 * size :]
    at_upper = binds[size : 2 * size] & ~(binds[:size] & (on_upper == 0))
    active = Active(binds[:size] & ~at_upper, at_upper, binds[2 * size :])
    pair = _solution(data, active, (x, on_rows), lengths)
    point, signed = _outputs(data, active, pair, (x, on_upper - on_lower))
    joined = jnp.concatenate(
        [jnp.where(active.at_lower, -signed, 0), jnp.where(at_upper, signed, 0), pair[1]]
    )
    minimum = _minimum(data, active, (x, on_rows), lengths, value)
    return tuple(guarded(each, (data, x0), success) for each in (point, minimum, joined))  # type: ignore[return-value]
