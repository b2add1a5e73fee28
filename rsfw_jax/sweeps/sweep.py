"""Many seeds of one problem, as lanes of one program."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from ..driver.assembly import DEFAULT_SECTIONS
from ..driver.solution import Solution
from ..driver.task import Task, make_task, require_state
from ..methods.state import State
from ..methods.status import blames_input, raise_on_bad_input
from ..runtime.devices.placement import accepts_explicit_sharding, is_traced, num_shards, spans_processes
from ..sections.base import SectionFamily
from ..sets.base import ConvexSet
from .budget import most_lanes
from .checkpoint import Checkpoint, with_uniform_states
from .chunks import Chunk, even_width, joined, narrower_after, run_chunks, run_in_one_program, run_lanes
from .identity import identify
from .seeds import seed_keys

# Wider chunks gain little speed, and a kill would lose more.
_CHECKPOINTED_LANES = 32


def _require_storable(checkpoint: Any, inputs: Any) -> None:
    if not isinstance(checkpoint, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a folder, not {type(checkpoint).__name__}")
    if is_traced(inputs):
        raise ValueError("checkpoint writes files, so it cannot be used inside jit, vmap or grad")
    if spans_processes(inputs):
        raise ValueError(
            "checkpoint needs arrays that one process holds whole. "
            "Give each process its own seeds and folder, and arrays on its own devices."
        )


def _run_on_host(
    task: Task, keys: Array, state: State | None, most: int, store: Checkpoint | None
) -> Solution:
    if most == len(keys) and store is None:
        try:
            return jax.block_until_ready(run_lanes(task, keys, state))
        except Exception as error:
            most = narrower_after(error, most, keys, task)
    width = even_width(len(keys), most, num_shards(keys))
    chunks: list[Chunk] = []
    if store is not None and store.width is not None:
        if store.width <= most and store.width % num_shards(keys) == 0:
            width = store.width
        chunks = store.load(jax.eval_shape(lambda: run_lanes(task, keys, state)))
        for _, solution in chunks[:1]:
            store.require_same_objective(task, solution)
    pending = np.setdiff1d(np.arange(len(keys)), [lane for lanes, _ in chunks for lane in lanes])
    if store is not None and len(pending):
        store.require_writable()
    hidden = not task.settings.progress
    with tqdm(total=len(keys), initial=len(keys) - len(pending), unit="seed", disable=hidden) as bar:
        for (lanes, solution), fitted in run_chunks(task, keys, state, pending, width):
            if state is None:
                raise_on_bad_input(solution.status, task.specification.feasible_set)
            # A refused chunk is not kept: it would bind the folder to the mistaken input.
            if store is not None and not blames_input(solution.status):
                store.save((lanes, solution), fitted)
            chunks.append((lanes, solution))
            bar.update(len(lanes))
    whole = joined(with_uniform_states(chunks))
    # The states take most of the memory, so they are not moved back to the device.
    public = jax.tree.map(jnp.asarray, dataclasses.replace(whole, state=None))  # type: ignore[arg-type]
    return dataclasses.replace(public, state=whole.state)


@accepts_explicit_sharding
def sweep(
    fun: Callable[..., Any],
    x0: Any,
    constraint: ConvexSet | None = None,
    *,
    seeds: Any,
    args: tuple[Any, ...] = (),
    sections: SectionFamily = DEFAULT_SECTIONS,
    step: Any = None,
    rtol: Any = None,
    atol: Any = 0.0,
    max_steps: Any = 1000,
    history: bool = False,
    progress: bool = False,
    state: State | None = None,
    memory_budget: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    feasible_start: bool = True,
    multiplier0: Any = None,
    convex: bool = False,
) -> Solution:
    """Run `minimize` for many seeds, as lanes of one program that share each pass over the data.

    Every field of the result gains a leading axis of seeds. The lane of seed s equals the run with
    `key=s` up to rounding, and stops or fails on its own. Other arguments are those of `minimize`.

    Args:
        seeds: A count (seeds 0, 1, ...), a sequence of integers, or an array of keys. An array that
            is sharded over devices spreads the lanes over them.
        state: A sweep's `state`, to continue all its lanes. `seeds` then gives only their number.
        memory_budget: The bytes that the running lanes may take on each device, on top of the data.
            Seeds that do not fit run in further chunks. None is 70% of the free memory. A chunk that
            runs out of memory all the same is halved.
        checkpoint: A folder for finished chunks. The same call then resumes after a kill. It cannot
            be used inside `jit` or `vmap`.

    Raises:
        ValueError: As `minimize` does, and for a checkpoint that is damaged or from another problem.
        OSError: Before anything is solved, if seeds remain and `checkpoint` cannot be written to.
        MemoryError: If not even one seed fits `memory_budget`, or the device.

    Example:
        >>> import jax.numpy as jnp
        >>> import rsfw_jax as rsfw
        >>> runs = rsfw.sweep(lambda x: jnp.sum((x - 3) ** 2), jnp.zeros(4), rsfw.Ball(1.0), seeds=3)
        >>> print(runs.x.shape, runs.status)
        (3, 4) 3 of 3 lanes: The certified gap is within the tolerance.
    """
    task = make_task(
        fun, x0, constraint, args=args, sections=sections, step=step, rtol=rtol, atol=atol,
        max_steps=max_steps, history=history, progress=progress, feasible_start=feasible_start,
        multiplier0=multiplier0, convex=convex,
    )  # fmt: skip
    keys = seed_keys(seeds)
    require_state(state, task, lanes=(len(keys),))
    most, store = most_lanes(task, keys, memory_budget), None
    if checkpoint is not None:
        _require_storable(checkpoint, (task, keys, state))
        identity = identify(
            task, keys, state, fun=fun, args=args, constraint=constraint, sections=sections, step=step
        )
        store = Checkpoint(checkpoint, identity, len(keys))
        most = min(most, _CHECKPOINTED_LANES * num_shards(keys))

    if not is_traced((task, keys, state)):
        solution = _run_on_host(task, keys, state, most, store)
    elif most == len(keys):
        solution = run_lanes(task, keys, state)
    else:
        solution = run_in_one_program(task, keys, state, even_width(len(keys), most, 1))
    raise_on_bad_input(solution.status, task.specification.feasible_set)
    return solution
