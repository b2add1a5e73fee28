"""Running a sweep's lanes a chunk at a time, all chunks through one compiled program."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding

from ..driver.solution import Solution
from ..driver.solve import solve
from ..driver.task import Task
from ..methods.state import State
from ..runtime.devices.capacity import is_out_of_memory
from ..runtime.devices.placement import devices_of, num_shards, spans_processes
from ..runtime.lifetimes import compiled

Chunk = tuple[np.ndarray, Solution]
"""The positions of some lanes among the seeds, and their solution."""


@compiled
def run_lanes(task: Task, keys: Array, state: State | None) -> Solution:
    return jax.vmap(lambda key, lane: solve(task, key, lane))(keys, state)


@compiled
def run_in_one_program(task: Task, keys: Array, state: State | None, width: int) -> Solution:
    """Run the chunks as iterations of a compiled loop, for use under a JAX transformation."""
    count = len(keys)
    grid = np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)
    chunks = jax.lax.map(
        lambda lanes: run_lanes(task, *jax.tree.map(lambda leaf: leaf[lanes], (keys, state))), grid
    )
    return jax.tree.map(lambda leaf: leaf.reshape(grid.size, *leaf.shape[2:])[:count], chunks)


def even_width(count: int, most: int, multiple: int) -> int:
    """The multiple of `multiple`, up to `most`, that needs the fewest chunks and then the least padding."""
    groups = -(-count // multiple)
    num_chunks = -(-groups // max(most // multiple, 1))
    return -(-groups // num_chunks) * multiple


def _take(leaf: Any, lanes: np.ndarray) -> Any:
    """Some lanes of `leaf`, spread over the devices as all of them were, if their number allows."""
    if isinstance(leaf, jax.Array) and isinstance(leaf.sharding, NamedSharding):
        sharding = leaf.sharding
        if len(lanes) % num_shards(leaf):
            sharding = sharding.update(spec=jax.P(None, *sharding.spec[1:]))
        return jax.jit(_lanes_of, out_shardings=sharding)(leaf, lanes)
    return leaf[lanes]


def _lanes_of(leaf: Array, lanes: Array) -> Array:
    return leaf[lanes]


def take(tree: Any, lanes: np.ndarray) -> Any:
    return jax.tree.map(lambda leaf: _take(leaf, lanes), tree)


def narrower_after(error: Exception, width: int, keys: Array, task: Task) -> int:
    """About half of `width`, if `error` says that the device ran out of memory. Else it is raised again."""
    # Processes that chose different chunk widths would deadlock.
    if not is_out_of_memory(error) or spans_processes((task, keys)):
        raise error
    multiple = num_shards(keys)
    if width <= multiple:
        raise MemoryError(
            "The device ran out of memory with one seed. Use a smaller d, cache or history, or less data."
        ) from error
    narrower = -(-width // (2 * multiple)) * multiple
    warnings.warn(
        f"The device ran out of memory with {width} seeds at once, so the sweep goes on with {narrower}. "
        "A smaller memory_budget would save that attempt.",
        RuntimeWarning,
        stacklevel=1,
    )
    return narrower


def run_chunks(
    task: Task, keys: Array, state: State | None, lanes: np.ndarray, width: int
) -> Iterator[tuple[Chunk, int]]:
    """Solve `lanes`, and yield each chunk with the width at which it ran.

    A short last chunk repeats its last lane, so that it does not compile again. On one device each result
    moves to the host, which leaves the whole budget to the next chunk.
    """
    while len(lanes):
        chosen = lanes[:width]
        padded = np.pad(chosen, (0, width - len(chosen)), mode="edge")
        try:
            solution = jax.block_until_ready(run_lanes(task, *take((keys, state), padded)))
        except Exception as error:
            width = narrower_after(error, width, keys, task)
            continue
        if len(devices_of(solution)) == 1:
            solution = jax.device_get(solution)
        if len(chosen) < width:
            solution = take(solution, np.arange(len(chosen)))
        yield (chosen, solution), width
        lanes = lanes[width:]


def joined(chunks: list[Chunk]) -> Solution:
    """One solution with its lanes in order. What is on the host stays there."""
    _, order = np.unique(np.concatenate([lanes for lanes, _ in chunks]), return_index=True)
    in_order = np.array_equal(order, np.arange(sum(len(lanes) for lanes, _ in chunks)))

    def join(*pieces: Any) -> Any:
        on_host = all(isinstance(piece, np.ndarray) for piece in pieces)
        whole = np.concatenate(pieces) if on_host else jnp.concatenate(pieces)
        return whole if in_order else whole[order]

    return jax.tree.map(join, *(solution for _, solution in chunks))
