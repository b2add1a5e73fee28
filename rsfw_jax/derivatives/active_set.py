"""Derivatives of a solution on a composite set, by the implicit function theorem on its active set.

The active constraints are *held* as equalities c(x) = 0, and the Lagrangian f + ν·c stays stationary. The
linearised conditions are the KKT system that the interior-point method's polish solves. A derivative that
fails to satisfy them is replaced by NaN.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..blocks.constraints import Constraints
from ..blocks.jacobian import BlockDiagonal, Jacobian
from ..composite.members import Members
from ..linalg.probes import generic_vector
from ..linalg.vectors import LinearMap, eps, lenient_accuracy, plain_norm
from ..methods.interior.answer import ActiveSet
from ..methods.interior.cones.base import least_weight
from ..methods.interior.cones.product import Cones
from ..methods.interior.kkt import DenseKKT, KKTSolver, KKTSystem, Step
from ..methods.interior.method import is_solved_densely
from ..methods.interior.problem import ScaledProblem
from ..methods.interior.projected_cg import ProjectedCG
from ..objectives.padded import padded
from ..objectives.structured import StructuredObjective
from ..runtime.precision import exact_arithmetic
from ..runtime.trees import without_tangents
from .implicit import along, guarded

_REFINEMENTS = 3

Data = tuple[StructuredObjective, Members]


class Face(NamedTuple):
    """The active set, with what is needed to evaluate c. It is a constant under differentiation."""

    is_held: Array
    at_lower: Array
    frames: tuple[Any, ...]
    """For each block of cones, the rotation of its rows that aligns them with the active face."""
    x: Array
    factors: Array
    unit: Array

    @classmethod
    def of(cls, constraints: Constraints, x: Array, found: ActiveSet) -> "Face":
        cones, values = Cones.of(constraints), constraints.values(x)
        intervals, (on_lower, on_upper), frames = cones.intervals, found.active[0], []
        is_equality = intervals.lower == intervals.upper
        is_held = [on_lower | on_upper | is_equality]
        for cone, active in zip(cones.second_order, found.active[1:], strict=True):
            frame = cone.face_frame(cone.duals(found.multipliers[cone.span]), values[cone.span], active)
            frames.append(frame)
            is_held.append(frame.spread(active[0], active).ravel())
        # Where both bounds are equal, the multiplier's sign decides which one counts as active.
        at_lower = jnp.where(is_equality, found.multipliers[intervals.span] < 0, on_lower)
        return cls(jnp.concatenate(is_held), at_lower, tuple(frames), x, found.factors, found.unit)

    def rotated(self, constraints: Constraints, entries: Array) -> Array:
        of_cones = (
            frame.rotated(entries[span])
            for frame, (span, _) in zip(self.frames, constraints.cones, strict=True)
        )
        return jnp.concatenate([entries[: constraints.num_intervals], *of_cones])

    def held(self, constraints: Constraints, values: Array) -> Array:
        """c, from the constraints' values. On its boundary a cone has the one row (t − ‖u‖)/√2."""
        count = constraints.num_intervals
        sides = jnp.where(self.at_lower, constraints.lower[:count], constraints.upper[:count])
        rows = self.rotated(constraints, values).at[:count].add(-jnp.where(self.is_held[:count], sides, 0))
        for span, width in constraints.cones:
            points, is_held = values[span].reshape(-1, width), self.is_held[span].reshape(-1, width)
            is_curved = is_held[:, -1] & ~is_held[:, -2]
            depths = 0.5**0.5 * (points[:, -1] - plain_norm(jnp.where(is_curved[:, None], points[:, :-1], 1)))
            last = slice(span.start + width - 1, span.stop, width)
            rows = rows.at[last].set(jnp.where(is_curved, depths, rows[last]))
        return jnp.where(self.is_held, rows, 0)


def _held(members: Members, face: Face, x: Array) -> Array:
    constraints = members.constraints(x)
    return face.held(constraints, constraints.values(x, face.is_held))


def _lagrangian(data: Data, face: Face, unknowns: Array) -> Array:
    """f + ν·c, where `unknowns` is x followed by ν."""
    x, multipliers = jnp.split(unknowns, [len(face.x)])
    return data[0].value_at(x) + multipliers @ _held(data[1], face, x)


class _Linearised(NamedTuple):
    """The KKT system in the solver's scaled variables, in which entries and rows have sizes near 1."""

    problem: ScaledProblem
    jacobian: Jacobian
    is_held: Array
    is_dense: bool

    @classmethod
    def of(cls, data: Data, face: Face) -> "_Linearised":
        objective, members = without_tangents(data)
        constraints = members.constraints(face.x)
        problem = ScaledProblem.scaled_by(objective, constraints, face.factors, face.unit)
        parts = list(problem.jacobian(problem.evaluate(face.x / problem.lengths)).parts)
        for index, frame in enumerate(face.frames, len(parts) - len(face.frames)):
            parts[index] = BlockDiagonal(frame.rotated(parts[index].entries), parts[index].view)
        is_dense = is_solved_densely(objective, constraints, None)
        return cls(problem, Jacobian(tuple(parts), problem.size), face.is_held, is_dense)

    def factorize(self, hessian: LinearMap, typical: Array) -> KKTSolver:
        size, zeros = self.problem.size, jnp.zeros_like(self.problem.lengths)
        weights = jnp.where(self.is_held, jnp.full_like(typical, jnp.inf), least_weight(typical))
        system = KKTSystem(
            hessian,
            self.jacobian,
            weights[:size],
            weights[size:],
            zeros + typical,
            zeros,
            (least_weight(typical), eps(typical)),
        )
        return DenseKKT.factorize(system) if self.is_dense else ProjectedCG.factorize(system, zeros)

    def solve(self, solver: KKTSolver, force: Array, shift: Array) -> tuple[Array, Array]:
        """dx, and the change in the multipliers of entries and rows."""
        size, is_fixed = len(force), self.is_held[: len(force)]

        def refine(_: int, step: Step) -> Step:
            return solver.solve(force, shift[size:], step, jnp.zeros((), force.dtype))[0]

        dx, dy = jax.lax.fori_loop(0, _REFINEMENTS, refine, Step(shift[:size], 0 * shift[size:]))
        dy = jnp.where(self.is_held[size:], dy, 0)
        left = force - solver.hessian_times(dx) - self.jacobian.transposed_times(dy)
        return dx, jnp.concatenate([jnp.where(is_fixed, left, 0), dy])

    def dependence(self) -> Array:
        """A generic combination of the held constraints whose gradients cancel; zero if none exists."""
        size, shift = self.problem.size, jnp.where(self.is_held, generic_vector(self.problem.factors), 0)
        dx, _ = self.solve(
            self.factorize(lambda vector: vector, jnp.zeros((), shift.dtype)), 0 * shift[:size], shift
        )
        of_rows = jnp.where(self.is_held[size:], shift[size:] - self.jacobian.times(dx), 0)
        weights = jnp.concatenate(
            [jnp.where(self.is_held[:size], -self.jacobian.transposed_times(of_rows), 0), of_rows]
        )
        return jnp.where(jnp.abs(weights) > lenient_accuracy(weights), weights, 0)


def _solver(linearised: _Linearised) -> Callable[[LinearMap, Array], Array]:
    problem = linearised.problem
    size, scales = problem.size, jnp.concatenate([problem.lengths, problem.factors * problem.unit])

    @exact_arithmetic
    def solve(apply: LinearMap, right_side: Array) -> Array:
        """NaN unless the system was really solved: a minimiser that is not unique has no derivative."""

        def scaled(vector: Array) -> Array:
            return apply(vector * scales) * scales / problem.unit

        wanted = right_side * scales / problem.unit
        typical = jnp.full((), eps(scales) ** 0.25, scales.dtype)
        solver = linearised.factorize(lambda dx: scaled(jnp.pad(dx, (0, len(scales) - size)))[:size], typical)
        solved = jnp.concatenate(linearised.solve(solver, wanted[:size], wanted[size:]))
        root = jnp.sqrt(jnp.mean(solver.diagonal) + typical)
        weights = jnp.where(jnp.arange(len(scales)) < size, 1 / root, root)
        error, length = (plain_norm(weights * each) for each in (wanted - scaled(solved), wanted))
        return jnp.where(error <= lenient_accuracy(scales) * length, solved * scales, jnp.nan)

    return solve


def _unless_at_kink(linearised: _Linearised, change: Array) -> Array:
    """The `change` in c, or NaN if it makes dependent constraints inconsistent, as at a degenerate vertex.

    Reverse mode cannot see the change. If a dependence involves an inequality, it gives NaN to every
    dependent constraint.
    """
    weights, constraints = linearised.dependence(), linearised.problem.constraints
    is_kink = (weights != 0) & jnp.any((weights != 0) & (constraints.lower != constraints.upper))
    weights = weights * linearised.problem.factors

    def if_consistent(_: LinearMap, change: Array) -> Array:
        terms = weights * change
        return jnp.where(
            jnp.abs(jnp.sum(terms)) <= lenient_accuracy(terms) * jnp.sum(jnp.abs(terms)), change, jnp.nan
        )

    return jax.lax.custom_linear_solve(
        lambda change: change,
        change,
        if_consistent,
        lambda _, cotangent: jnp.where(is_kink & jnp.any(cotangent != 0), jnp.nan, cotangent),
    )


def _change_in_rows(data: Data, face: Face, x: Array, tangents: Data) -> Array:
    change = along(lambda members: _held(members, face, x), data[1], tangents[1], face.factors)
    return _unless_at_kink(_Linearised.of(data, face), change) if jax.tree.leaves(tangents[1]) else change


@eqx.filter_custom_jvp
def _solution(data: Data, face: Face, unknowns: Array) -> Array:
    """`unknowns`, as a function of the problem's arrays."""
    return unknowns


@_solution.def_jvp
@exact_arithmetic
def _solution_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (data, face, _), unknowns = primals, _solution(*primals)
    size, conditions = len(face.x), jax.grad(_lagrangian, 2)
    of_stationarity = along(lambda data: conditions(data, face, unknowns)[:size], data, tangents[0], face.x)
    change = jnp.concatenate([of_stationarity, _change_in_rows(data, face, unknowns[:size], tangents[0])])
    _, jacobian_times = jax.linearize(lambda unknowns: conditions(data, face, unknowns), unknowns)
    solve = _solver(_Linearised.of(data, face))
    return unknowns, jax.lax.custom_linear_solve(jacobian_times, -change, solve, symmetric=True)


@eqx.filter_custom_jvp
def _minimum(data: Data, face: Face, unknowns: Array, value: Array) -> Array:
    """`value`, as a function of the problem's arrays, by the envelope theorem."""
    return value


@_minimum.def_jvp
@exact_arithmetic
def _minimum_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    data, face, unknowns, value = primals
    x, multipliers = jnp.split(_solution(data, face, unknowns), [len(face.x)])
    change = along(lambda objective: objective.value_at(x), data[0], tangents[0][0], value)
    return _minimum(*primals), change + multipliers @ _change_in_rows(data, face, x, tangents[0])


def differentiable(
    data: Data,
    constraints: Constraints,
    x0: Array,
    x: Array,
    value: Array,
    found: ActiveSet,
    converged: Array,
) -> tuple[Array, Array, Any]:
    """A flat solution's point, value and arranged multipliers, as functions of the problem's arrays."""
    size, x = len(x), jnp.concatenate([x, found.auxiliary])
    data, face = (padded(data[0], size, len(x)), data[1]), Face.of(constraints, x, found)
    given = jnp.concatenate([x, face.rotated(constraints, found.multipliers)])
    point, multipliers = jnp.split(_solution(data, face, given), [len(x)])
    multipliers = jnp.where(face.is_held, multipliers, 0)
    if constraints.cones:  # A cone's multiplier rotates with its slack.
        constraints = data[1].constraints(x)
        turned = jax.grad(lambda values: multipliers @ face.held(constraints, values))(
            constraints.values(point, face.is_held)
        )
        multipliers = found.multipliers + (turned - jax.lax.stop_gradient(turned))
    value = guarded(_minimum(data, face, given, value), (data, x0), converged)
    point, multipliers = (
        guarded(each, (data, x0), converged & found.is_clear) for each in (point, multipliers)
    )
    shares = constraints.shares(multipliers * constraints.multiplier_scales())
    return point[:size], value, data[1].arranged(shares)
