"""One call as one program: choose the method, run it, and give the result its derivatives and structure."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from ..composite.base import Conformed
from ..derivatives import active_set, implicit, normal_map
from ..linalg.rows import Rows
from ..methods.base import Result
from ..methods.loop import run
from ..methods.projected.method import ProjectedMethod
from ..methods.state import State
from ..methods.status import Status, first_status, is_refusal
from ..objectives.structured import StructuredObjective
from ..runtime.causes import Cause
from ..runtime.lanes import when
from ..runtime.lifetimes import compiled
from ..runtime.precision import exact_arithmetic
from ..runtime.trees import all_finite, replaced, without_tangents
from ..sets.projectable_set import ProjectableSet
from .choice import choose_method
from .footprint import require_room
from .solution import Solution
from .task import Task


def _with_bad_data_named(objective: StructuredObjective, start: Array, result: Result) -> Result:
    """`result`, with the cause `DATA_NOT_FINITE` if the objective's data hold NaN or infinity.

    The data are checked after a run that failed or that ended at zero. A start at zero is not multiplied by
    the data, so a NaN in them may show late, or not at all.
    """

    def image() -> Array:
        return objective.image(Rows(start))

    if not jax.tree.leaves(jax.eval_shape(image)):
        return result
    status = result.status
    is_suspect = ((status != Status.SUCCESS) | jnp.all(result.x == 0)) & ~is_refusal(status)
    is_bad = when(is_suspect, lambda _: ~all_finite(image()), jnp.bool(False))
    status = first_status(
        (is_bad, Status.NONFINITE, Cause.DATA_NOT_FINITE), (True, status, None), nonconvex=status._nonconvex
    )
    gap = jnp.where(is_bad, jnp.inf, result.gap)
    return result._replace(status=status, gap=gap, converged=result.converged & ~is_bad)


@compiled
@exact_arithmetic
def solve(task: Task, key: Array, state: State | None) -> Solution:
    """Solve `task`. The method is not differentiated: derivatives come from the optimality conditions."""
    if task.intercept is not None:
        task = replaced(task, specification=task.intercept.centred(task.specification))
    given, x0 = task.specification, task.x0
    task, state = without_tangents((task, state))
    # A state from `State.portable` has no iterate, so the method starts afresh from its x.
    start = task.x0 if state is None else state.x if state.memory is None else state.start
    method = choose_method(task, start)
    require_room(task, method)
    result, history = run(method, start, key, state)
    result = _with_bad_data_named(method.objective, start, result)
    if isinstance(given.feasible_set, Conformed):
        members = given.feasible_set.members
        found = result.x, result.value, result.multiplier, result.converged
        constraints = without_tangents(members).constraints(start)
        x, value, multiplier = active_set.differentiable((given.objective, members), constraints, x0, *found)
    elif isinstance(given.feasible_set, ProjectableSet):
        data, multiplier = (given.objective, given.feasible_set.as_simple()), result.multiplier
        if not isinstance(method, ProjectedMethod):
            multiplier = normal_map.multiplier_near(without_tangents(data), result.x)
        multiplier = jnp.where(jnp.isfinite(result.value), multiplier, 0)
        x, value, multiplier = normal_map.differentiable(
            data, x0, result.x, result.value, multiplier, result.converged
        )
        multiplier = given.feasible_set.arranged(multiplier)
    else:
        multiplier = jnp.where(jnp.isfinite(result.value), result.multiplier, 0)
        x, value, multiplier = implicit.differentiable(
            given.objective, given.feasible_set, x0, result.x, result.value, multiplier, result.converged
        )
    solution = Solution(
        x=x,
        value=value,
        gap=result.gap,
        success=result.status == Status.SUCCESS,
        status=result.status,
        num_steps=result.state.num_steps,
        multiplier=multiplier,
        history=history,
        state=result.state,
        converged=result.converged,
    )
    if task.intercept is not None:
        return task.intercept.completed(solution, given.objective)
    return dataclasses.replace(solution, x=task.layout.unflatten(solution.x))
