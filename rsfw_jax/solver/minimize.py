"""The solver's entry point."""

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
from ..objectives.base import as_model
from ..sections.base import FamilyChoice
from ..sections.guided import Guided
from ..sets.base import ConvexSet
from . import implicit
from .assembly import assemble
from .iteration import Method
from .loop import Settings, solve
from .memory import require_room
from .placement import accepts_explicit_sharding
from .solution import Solution, State
from .status import raise_on_bad_input

DEFAULT_SECTIONS = Guided()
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
        rtol, atol, jnp.asarray(max_steps, jnp.int32), length if history else None, bool(progress)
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


@eqx.filter_jit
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


@accepts_explicit_sharding
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    constraint: ConvexSet,
    *,
    args: tuple[Any, ...] = (),
    key: Any = 0,
    sections: FamilyChoice = DEFAULT_SECTIONS,
    step: Any = None,
    rtol: Any = None,
    atol: Any = 0.0,
    max_steps: Any = 1000,
    history: bool = False,
    progress: bool = False,
    state: State | None = None,
) -> Solution:
    """Minimise a smooth convex function over a curved set, and certify the answer.

    It works inside `jit`, `vmap` and `scan`, and `x`, `value` and `multiplier` can be differentiated
    with respect to `args`, the objective's data and the set's parameters.

    Args:
        fun: A JAX function `fun(x, *args)` that returns a scalar, or an objective.
        x0: A start inside the set: an array or a pytree. Its dtype is the dtype of the solve.
        constraint: The set. It sees the variable flattened in `ravel_pytree` order.
        args: Further arguments of `fun`. New arrays and floats do not recompile; other values do.
        key: An integer seed or a JAX key.
        sections: How sections are chosen. `Haar(d)` gives the paper's method.
        step: A step rule, a constant or a schedule. None picks the best rule for the sections.
        rtol: The run succeeds when gap ≤ atol + rtol·max(|f(x)|, f(x0) − f(x)). None is 1e-6 in
            float64 and 1e-4 in float32.
        atol: The absolute part of that tolerance.
        max_steps: The most steps that this call takes.
        history: Whether to record every step.
        progress: Whether to show a progress bar.
        state: A solution's `state`, to continue that run. `x0` then gives only the structure, and
            `key` is not used.

    Raises:
        ValueError: For wrong shapes, and for wrong values that are concrete. Under `jit` or `vmap`
            a wrong value gives a failing status in its own lane.
        MemoryError: If the sections or the history cannot fit on the device.

    Example:
        >>> import jax.numpy as jnp
        >>> import rsfw_jax as rsfw
        >>> solution = rsfw.minimize(lambda x: jnp.sum((x - 3) ** 2), jnp.zeros(4), rsfw.Ball(1.0))
        >>> print(solution.status, round(float(solution.value), 3))
        The certified gap is within the tolerance. 25.0
    """
    task = make_task(
        fun, x0, constraint, args=args, sections=sections, step=step, rtol=rtol, atol=atol,
        max_steps=max_steps, history=history, progress=progress,
    )  # fmt: skip
    if state is not None:
        if not isinstance(state, State):
            raise TypeError(f"state must be the state of a Solution, not {type(state).__name__}")
        if (state.start.shape, state.start.dtype) != (task.x0.shape, task.x0.dtype):
            raise ValueError(
                f"state is for a variable of shape {state.start.shape} in {state.start.dtype}, "
                f"but x0 flattens to {task.x0.shape} in {task.x0.dtype}"
            )
    solution = run(task, checks.random_key(key), state)
    raise_on_bad_input(solution.status)
    return solution
