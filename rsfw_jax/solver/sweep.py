"""Many seeds of one problem, as lanes of one program."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax import Array

from ..sections.base import FamilyChoice
from ..sets.base import ConvexSet
from .minimize import DEFAULT_SECTIONS, Task, make_task, run
from .seeds import seed_keys
from .solution import Solution, State
from .status import raise_on_bad_input


@eqx.filter_jit
def run_lanes(task: Task, keys: Array, state: State | None) -> Solution:
    return jax.vmap(lambda key, lane: run(task, key, lane))(keys, state)


def sweep(
    fun: Callable[..., Any],
    x0: Any,
    constraint: ConvexSet,
    *,
    seeds: Any,
    args: tuple[Any, ...] = (),
    sections: FamilyChoice = DEFAULT_SECTIONS,
    step: Any = None,
    rtol: Any = None,
    atol: Any = 0.0,
    max_steps: Any = 1000,
    history: bool = False,
    progress: bool = False,
    state: State | None = None,
) -> Solution:
    """Run `minimize` for many seeds at once. Every field of the result gains a leading axis of seeds."""
    task = make_task(
        fun, x0, constraint, args=args, sections=sections, step=step, rtol=rtol, atol=atol,
        max_steps=max_steps, history=history, progress=progress,
    )  # fmt: skip
    solution = run_lanes(task, seed_keys(seeds), state)
    raise_on_bad_input(solution.status)
    return solution
