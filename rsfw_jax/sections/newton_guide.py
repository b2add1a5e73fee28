"""A truncated Newton direction, for a set of any shape whose products are cheap relative to a cached step.

Conjugate gradients run on the Lagrangian's Hessian in the boundary's tangent space. Minimising over the
section then returns to the set, as in Hager's sequential subspace method. Products are this cheap with a
graph or a sparse metric, for example.
"""

import jax.numpy as jnp
from jax import Array

from ..geometry.oracle import Gradient
from ..linalg.conjugate_gradients import conjugate_gradients
from ..linalg.operators import scaling
from ..linalg.probes import generic_vector
from ..linalg.vectors import divide, positive_diagonal, unit
from ..runtime.devices.platforms import costs
from ..runtime.trees import tree_bytes
from ..runtime.work import estimated_work
from .problem import Position, Problem

# A cached step costs about this much work for each number in a lifted row, apart from its factorisations.
_WORK_PER_NUMBER = 600
# The direction is worthwhile if a cached step costs at least _FEWEST_PRODUCTS products. More than
# _MOST_PRODUCTS seldom help in the first steps.
_FEWEST_PRODUCTS, _MOST_PRODUCTS = 4, 16
# The budget grows by its initial size every _STEPS_PER_GROWTH steps, up to _MOST_GROWTH times that size.
_STEPS_PER_GROWTH, _MOST_GROWTH = 4, 32
# Conjugate gradients stop at this share of their first residual, since the multiplier is only an estimate.
_FORCING = 0.03


def newton_budget(problem: Problem, like: Array, product_work: float) -> int:
    """Products for the first direction: zero if it is not worthwhile or the set has its own guides."""
    geometry = problem.geometry
    if len(geometry.constraints) != 1 or geometry.guides or geometry.projected_step:
        return 0
    hessian_times = geometry.constraints[0].hessian_operator(like)
    work = product_work + estimated_work(lambda row: geometry.metric.solve(hessian_times(row)), like)
    numbers = tree_bytes(problem.lifted_form(like)) / like.dtype.itemsize
    products = int((_WORK_PER_NUMBER * numbers + costs().cached_step) / max(work, 1))
    return min(products, _MOST_PRODUCTS) if products >= _FEWEST_PRODUCTS else 0


def newton_guide(position: Position, gradient: Gradient, first_budget: int) -> Array:
    (objective, geometry, _), point = position.problem, position.point
    ((constraint, seen),), (multiplier,) = geometry.members(point), position.multipliers(gradient)
    of_objective, of_set = objective.hessian_operator(point), constraint.hessian_operator(point.vector)
    normal = jnp.where(multiplier > 0, constraint.gradient(seen), 0)
    scale, diagonal = geometry.metric.solve, objective.hessian_diagonal(point)
    if diagonal is not None and scale(normal) is normal:
        probe = unit(generic_vector(normal))
        scale = scaling(positive_diagonal(diagonal + multiplier * (probe @ of_set(probe))))
    across = unit(normal)
    weights = scale(across)
    weights = divide(weights, across @ weights)

    def tangential(vector: Array) -> Array:
        """`vector` without what a change of the multiplier would remove, so that the step is tangent."""
        return vector - jnp.sum(weights * vector) * across

    residual = tangential(gradient.vector + multiplier * normal)
    first_energy = unit(residual) @ scale(unit(residual))
    growth = jnp.minimum(_STEPS_PER_GROWTH + position.step_index, _MOST_GROWTH * _STEPS_PER_GROWTH)
    run, _ = conjugate_gradients(
        lambda vector: tangential(of_objective(vector) + multiplier * of_set(vector)),
        residual,
        lambda run: run.residual_energy <= _FORCING**2 * first_energy,
        scale,
        first_budget * growth // _STEPS_PER_GROWTH,
    )
    is_usable = (run.energy > 0) & jnp.isfinite(run.energy)
    return jnp.where(is_usable, run.solution, scale(gradient.residual))
