"""A solve's checked inputs, and the program that runs them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..linalg import checks
from ..linalg.arrays import cast, exact_arithmetic
from ..linalg.layout import Layout, flatten
from ..linalg.lifetimes import compiled
from ..objectives.base import as_model
from ..sections.base import FamilyChoice
from ..sets.base import ConvexSet
from . import implicit
from .assembly import assemble
from .iteration import Method
from .loop import Settings, solve
from .memory import require_room
from .solution import MigratedState, Solution, State

_MOST_STEPS = 2**31 - 1


class Task(eqx.Module):
    """Everything about a run except its key and state, checked and ready to compile."""

    method: Method
    settings: Settings
    x0: Array
    layout: Layout = eqx.field(static=True)


def _settings(
    rtol: Any, atol: Any, max_steps: Any, history: bool, progress: bool, dtype: np.dtype
) -> Settings:
    refines = jnp.asarray(rtol is None)
    if rtol is None:
        rtol = 1e-6 if dtype == np.float64 else 1e-4
    if (
        isinstance(max_steps, jax.Array)
        and max_steps.shape == ()
        and jnp.issubdtype(max_steps.dtype, jnp.integer)
    ):
        known = checks.concrete(max_steps)
        max_steps = max_steps if known is None else int(known)
    length = None
    if history or not isinstance(max_steps, jax.Array):
        length = checks.count(max_steps, "max_steps", 0)
        max_steps = min(length, _MOST_STEPS)
    rtol, atol = cast((checks.non_negative(rtol, "rtol"), checks.non_negative(atol, "atol")), dtype)
    return Settings(
        rtol, atol, refines, jnp.asarray(max_steps, jnp.int32), length if history else None, bool(progress)
    )


def make_task(
    fun: Callable[..., Any],
    x0: Any,
    constraint: ConvexSet,
    *,
    args: tuple[Any, ...],
    sections: FamilyChoice,
    step: Any,
    rtol: Any,
    atol: Any,
    max_steps: Any,
    history: bool,
    progress: bool,
) -> Task:
    vector, layout = flatten(x0, "x0")
    if any(dtype.itemsize < 4 for dtype in layout.dtypes):
        raise TypeError("x0 must be float32 or float64: a gap cannot be certified in 16 bits")
    method = assemble(as_model(fun, args, layout), constraint, sections, step, layout)
    return Task(method, _settings(rtol, atol, max_steps, history, progress, layout.dtype), vector, layout)


def require_state(state: Any, task: Task, lanes: tuple[int, ...] = ()) -> None:
    """Raise unless `state` is None or has the form of `task`'s variable, once for each lane."""
    if state is None:
        return
    if not isinstance(state, State | MigratedState):
        raise TypeError(f"state must be the state of a Solution, not {type(state).__name__}")
    shape, dtype = (*lanes, *task.x0.shape), task.x0.dtype
    if (state.start.shape, state.start.dtype) != (shape, dtype):
        source = f"{lanes[0]} seeds of this x0 need" if lanes else "x0 flattens to"
        raise ValueError(
            f"state has shape {state.start.shape} in {state.start.dtype}, but {source} {shape} in {dtype}"
        )


@compiled
@exact_arithmetic
def run(task: Task, key: Array, state: State | None) -> Solution:
    """The whole solve as one program. The loop sees no tangents; `implicit` supplies the derivatives."""
    problem, x0 = task.method.problem, task.x0
    task, state = jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf, (task, state)
    )
    require_room(task.method, task.x0, task.settings.history_length)
    start = task.x0 if state is None else state.start
    solution = solve(task.method.prepared(start), task.settings, start, key, state)
    solution = implicit.differentiable(solution, problem, x0)
    return dataclasses.replace(solution, x=task.layout.unflatten(solution.x))
