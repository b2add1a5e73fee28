"""Guided sections for a problem whose products are cheap: a few rows, led by a Newton direction.

A cached section spends far more on its own rows than on the one Krylov vector that a step gains. Here
truncated conjugate gradients do the Krylov work, on the Lagrangian and along the boundary, and the section
only combines their result with the iterate, as in Hager's sequential subspace method.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.oracle import Gradient
from ..linalg.factorisations import eigh
from ..linalg.operators import Operator
from ..linalg.orthonormal import orthonormal_rows, whitener
from ..linalg.products import times, times_transpose
from ..linalg.rows import Rows
from ..linalg.vectors import divide, finite_part, norm, plain_norm, positive_diagonal, unit
from ..runtime.trees import tree_bytes
from ..runtime.work import estimated_work
from .base import SectionFamily
from .problem import Position, Problem
from .random import gaussian_rows
from .section import Move, Section

# The rows that `choose_section` lists.
_GUIDES = 6
# The products that the first Newton direction may take. They double whenever they run out.
_FIRST_BUDGET = 4
_LARGEST_BUDGET = 1024
# Conjugate gradients stop at this share of their first residual, since the multiplier is only an estimate.
_FORCING = 0.03
# A cached step costs about this much work for each number in a lifted row, and this much besides.
_CACHED_WORK_PER_NUMBER = 100
_CACHED_WORK_PER_STEP = 2e6


def products_are_cheap(problem: Problem, like: Array) -> bool:
    """Whether the set has a diagonal metric, and a product with the Hessian costs less than a cached step."""
    if not problem.geometry.is_ellipsoid or problem.geometry.metric.diagonal is None:
        return False
    point = problem.lift(Rows(like))
    numbers = tree_bytes(point) / like.dtype.itemsize
    work = estimated_work(problem.objective.hessian_operator(point), like)
    return work <= _CACHED_WORK_PER_NUMBER * numbers + _CACHED_WORK_PER_STEP


def _newton_direction(
    hessian_times: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    residual: Array,
    is_too_long: Callable[[Array], Array],
    budget: Array,
) -> tuple[Array, ...]:
    """The step, the next direction or one of negative curvature, and whether the budget sufficed."""
    preconditioned = precondition(residual)
    first_energy = residual @ preconditioned

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        step, direction, _, residual, energy, products = state
        image = hessian_times(direction)
        curvature = direction @ image
        convex = curvature > 0
        amount = jnp.where(convex, energy / curvature, 0)
        step, residual = step - amount * direction, residual - amount * image
        preconditioned = precondition(residual)
        new_energy = residual @ preconditioned
        direction = jnp.where(convex, preconditioned + new_energy / energy * direction, direction)
        done = ~convex | ~(new_energy > _FORCING**2 * first_energy) | is_too_long(step)
        return step, direction, done, residual, new_energy, products + 1

    start: tuple[Array, ...] = (
        0 * residual,
        preconditioned,
        ~(first_energy > 0),
        residual,
        first_energy,
        jnp.int32(0),
    )
    return jax.lax.while_loop(lambda state: ~state[2] & (state[5] < budget), iterate, start)[:3]


class KrylovSections(SectionFamily):
    """The memory is the last step, the last section's direction of lowest curvature, and the budget."""

    random: int = eqx.field(static=True)
    preconditioner: Operator | None
    is_guided = True

    def count_rows(self, size: int) -> int:
        return _GUIDES + self.random

    def init_memory(self, position: Position, key: Array) -> tuple[Array, Array, Array]:
        zeros = jnp.zeros_like(position.point.vector)
        return zeros, zeros, jnp.int32(_FIRST_BUDGET)

    def choose_section(self, position: Position, memory: Any, key: Array) -> tuple[Section, Any]:
        (last_step, flattest, budget), geometry = memory, position.problem.geometry
        x, gradient = position.point.vector, position.gradient()
        newton, onwards, sufficed = self._newton_rows(position, gradient, budget)
        # In the order of importance: of two rows that are nearly parallel, the later one is dropped.
        guides = [
            geometry.from_center(x),
            newton,
            geometry.metric.solve(gradient.residual),
            last_step,
            onwards,
            flattest,
        ]
        random = gaussian_rows(key, self.random, len(x), x.dtype)
        rows = orthonormal_rows(unit(finite_part(jnp.concatenate([jnp.stack(guides), random]))))
        section = Section.along(position, Rows(rows)).second_order()
        assert section.hessian is not None
        basis = whitener(section.gram)
        flattest = times(eigh(basis @ section.hessian @ basis.T)[1][:, 0] @ basis, rows)
        budget = jnp.where(sufficed, budget, jnp.minimum(2 * budget, _LARGEST_BUDGET))
        return dataclasses.replace(section, random_part=times_transpose(random, rows)), (
            last_step,
            flattest,
            budget,
        )

    def record_move(self, memory: Any, position: Position, move: Move) -> Any:
        return move.point.vector - position.point.vector, *memory[1:]

    def _newton_rows(self, position: Position, gradient: Gradient, budget: Array) -> tuple[Array, ...]:
        (objective, geometry, _), point = position.problem, position.point
        ((constraint, seen),), (multiplier,) = geometry.members(point), position.multipliers(gradient)
        metric: Any = geometry.metric.diagonal
        normal, objective_times = constraint.gradient(seen), objective.hessian_operator(point)
        residual = gradient.vector + multiplier * normal
        length = norm(residual)
        residual = divide(residual, length)
        precondition = self._inverse(position, objective_times, residual, multiplier * metric)
        # The residual is kept free of what a change of the multiplier would remove, so the step is tangent.
        across = jnp.where(multiplier > 0, divide(normal, plain_norm(normal)), 0)
        weights = precondition(across)
        weights = divide(weights, across @ weights)

        squared_diameter = 4 * (2 * geometry.depths[0])

        def tangential(vector: Array) -> Array:
            return vector - (weights @ vector) * across

        return _newton_direction(
            lambda vector: tangential(objective_times(vector) + multiplier * metric * vector),
            precondition,
            tangential(residual),
            lambda step: jnp.sum(metric * (length * step) ** 2) > squared_diameter,
            budget,
        )

    def _inverse(
        self, position: Position, objective_times: Callable[[Array], Array], typical: Array, shift: Array
    ) -> Callable[[Array], Array]:
        """A stand-in for the inverse of ∇²f + diag(shift): the user's, the objective's, or a diagonal one."""
        if self.preconditioner is not None:
            return self.preconditioner
        objective, point = position.problem.objective, position.point
        factor = objective.factor_hessian(point, shift)
        if factor is not None and tree_bytes(factor) <= tree_bytes(typical):
            return functools.partial(objective.solve_hessian, factor)
        if shift.ndim == 0:
            return lambda vector: vector
        diagonal = positive_diagonal(jnp.abs(typical @ objective_times(typical)) + shift)
        return lambda vector: vector / diagonal
