"""Counting a run's memory before anything is allocated."""

import itertools
import os
import warnings
from collections.abc import Iterable
from typing import Any

import jax
from jax.extend.core import Jaxpr, Var, jaxprs_in_params

from ..inputs.closures import Closure
from ..methods.base import Footprint, Method
from ..methods.loop import History
from ..runtime.devices.capacity import device_capacity
from ..runtime.devices.placement import num_devices
from ..runtime.devices.platforms import costs
from ..runtime.lifetimes import compiled
from ..runtime.precision import exact_arithmetic
from ..runtime.trees import tree_bytes
from .choice import choose_method
from .task import Task

# A section's rows are held together with a recombined copy, and the small solves hold a few d × d matrices.
_COPIES_OF_ROWS = 2
_SQUARE_MATRICES = 6
# Under vmap each loop and branch keeps both its old and its new carry, for the lanes that are inactive.
_COPIES_OF_CACHE = 6
_COPIES_OF_HISTORY = 4
_LIFTED_VECTORS = 32
_COPIES_OF_INTERMEDIATE = 4
_NO_AUTOTUNING = "--xla_gpu_autotune_level=0"


def _working_bytes(footprint: Footprint, x: Any) -> int:
    rows = footprint.rows
    return _COPIES_OF_ROWS * rows * footprint.row_bytes + _SQUARE_MATRICES * rows**2 * x.dtype.itemsize


def history_bytes(length: int | None, x: Any) -> int:
    return 0 if length is None else len(History._fields) * (length + 1) * x.dtype.itemsize


def _largest_intermediate(program: Jaxpr, inputs: Iterable[Var]) -> int:
    """The bytes of the largest array that `program` computes from `inputs`, and hence once per lane."""
    varying, largest = set(inputs), 0
    for equation in program.eqns:
        varies = [isinstance(operand, Var) and operand in varying for operand in equation.invars]
        if not any(varies):
            continue
        varying.update(equation.outvars)
        for inner in jaxprs_in_params(equation.params):
            # Calls, scans and branches pass their last operands on in order.
            passed = itertools.compress(reversed(inner.invars), reversed(varies))
            largest = max(largest, _largest_intermediate(inner, passed))
    return max([largest, *(tree_bytes(variable.aval) for variable in varying)])


def lane_bytes(task: Task) -> int:
    """The memory that each lane adds to a sweep, with its result and without the shared data."""
    return next(iter(jax.eval_shape(lambda: _counted(task))))


@compiled
@exact_arithmetic
def _counted(task: Task) -> dict[int, None]:
    """`{bytes per lane: None}`. A dict's key is static, so it is cached with the trace and nothing runs."""
    specification, x, history_length = task.specification, task.x0, task.settings.history_length
    rows, lifted, is_carried = footprint = choose_method(task, x).footprint(x)
    nodes = jax.tree.leaves(specification, is_leaf=lambda node: isinstance(node, Closure))
    intermediate = sum(
        _largest_intermediate(node.program.code, node.input_variables)
        for node in nodes
        if isinstance(node, Closure)
    )
    # A finite sum's loss is traced for one example, and evaluated on all of them.
    intermediate += getattr(specification.objective, "num_examples", 0) * x.dtype.itemsize
    total = (
        max(_working_bytes(footprint, x), costs().bytes_per_draw * rows * x.shape[0])
        + (_COPIES_OF_CACHE * rows * lifted if is_carried else 0)
        + _LIFTED_VECTORS * lifted
        + _COPIES_OF_INTERMEDIATE * (rows + 1) * intermediate
        + _COPIES_OF_HISTORY * history_bytes(history_length, x)
    )
    return {total: None}


def _warn_of_autotuning(task: Task, capacity: int) -> None:
    """Warn if a matrix cannot fit twice: XLA's autotuner times matmul kernels on buffers of its own."""
    leaves = jax.tree.leaves(task.specification)
    largest = max((tree_bytes(leaf) for leaf in leaves if getattr(leaf, "ndim", 0) > 1), default=0)
    if 2 * largest > capacity and _NO_AUTOTUNING not in os.environ.get("XLA_FLAGS", ""):
        warnings.warn(
            f"A matrix takes {largest / 1e9:,.1f} of the {capacity / 1e9:,.1f} GB that JAX may use. "
            "XLA's autotuner allocates as much again, so compiling may fail with RESOURCE_EXHAUSTED. "
            f"Set XLA_FLAGS={_NO_AUTOTUNING} before JAX starts, or shard the matrix over more devices.",
            RuntimeWarning,
            stacklevel=1,
        )


def require_room(task: Task, method: Method) -> None:
    capacity, x = device_capacity(), task.x0
    if capacity is None:
        return
    # Rows may be sharded over accelerators, each with memory of its own.
    capacity *= jax.process_count() if jax.default_backend() == "cpu" else num_devices()
    if jax.default_backend() == "gpu":
        _warn_of_autotuning(task, capacity)
    sections, history = _working_bytes(method.footprint(x), x), history_bytes(task.settings.history_length, x)
    if sections + history > capacity:
        remedy = "a smaller d or cache" if sections > history else "a smaller max_steps, or history=False"
        raise MemoryError(
            f"This run needs about {(sections + history) / 1e9:,.1f} GB "
            f"({sections / 1e9:,.1f} for its sections and {history / 1e9:,.1f} for its history), "
            f"but there are {capacity / 1e9:,.1f} GB. Use {remedy}."
        )
