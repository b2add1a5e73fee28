"""How many lanes of a sweep run at once."""

import math
import numbers
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils

from ..driver.footprint import lane_bytes
from ..driver.task import Task
from ..runtime.devices.capacity import free_bytes
from ..runtime.devices.placement import devices_of, is_traced, num_shards, spans_processes

# The remaining memory is left for fragmentation and for what the lanes share, such as a factorised metric.
_SHARE_OF_FREE_MEMORY = 0.7


def _default_budget(task: Task, keys: Array) -> float:
    devices = [device for device in devices_of((task, keys)) if device.process_index == jax.process_index()]
    devices = devices or jax.local_devices()[:1]
    known = [free for free in map(free_bytes, devices) if free is not None]
    free = min(known, default=math.inf) / (len(devices) if devices[0].platform == "cpu" else 1)
    if not is_traced((task, keys)) and spans_processes((task, keys)):
        # Processes that chose different chunk widths would deadlock.
        free = float(multihost_utils.process_allgather(np.float32(free)).min())
    return _SHARE_OF_FREE_MEMORY * free


def _row_shards(task: Task) -> int:
    """The number of shards along the variable's axis, in x0 or in the data."""
    size = task.layout.size
    return max(num_shards(leaf) for leaf in jax.tree.leaves(task) if np.shape(leaf)[:1] == (size,))


def most_lanes(task: Task, keys: Array, budget: Any) -> int:
    """The lanes that fit at once into `budget` bytes on each device, at most one for each key."""
    needed = lane_bytes(task) // _row_shards(task)
    if budget is None:
        if jax.process_count() > 1 and is_traced((task, keys)):
            # The processes cannot agree on a budget while they trace.
            return len(keys)
        # The estimate errs on the high side, so a single lane is always worth trying.
        budget = max(_default_budget(task, keys), needed)
    elif isinstance(budget, bool) or not isinstance(budget, numbers.Real):
        raise TypeError(f"memory_budget must be a number of bytes, not {type(budget).__name__}")
    elif not float(budget) > 0:
        raise ValueError(f"memory_budget must be a positive number of bytes, but is {budget}")
    elif budget < needed:
        raise MemoryError(
            f"One seed needs about {needed:,} bytes, but memory_budget is {budget:,} bytes. "
            "Raise it, or use a smaller d, cache or history."
        )
    return min(int(min(budget / needed, len(keys))) * num_shards(keys), len(keys))
