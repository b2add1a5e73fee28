"""Passes over a matrix whose rows are computed from inputs, a block at a time, and then dropped.

Derivatives compute each block again rather than keep it. If the inputs are sharded by rows, each device goes
through its own.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..runtime.devices import platforms
from ..runtime.devices.placement import num_devices

# A block with fewer rows would not amortise the cost of reading the other operand.
_FEWEST_ROWS = 16
# The second derivative of a solution needs the third derivative of the objective.
_HIGHEST_ORDER = 3


def block_product(rows: Array, block: Array, axis: int) -> Array:
    """`rows @ block` for axis 0, and `rows @ block.T` for axis 1."""
    flat = rows.reshape(-1, rows.shape[-1])
    with jax.default_matmul_precision("highest"):
        if len(flat) == 1:  # A CPU has a quicker routine for a vector.
            result = block @ flat[0] if axis else flat[0] @ block
        else:
            result = jax.lax.dot_general(flat, block, (((1,), (axis,)), ((), ())))
    return result.reshape(*rows.shape[:-1], -1)


def _recomputed(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`function`, recomputed rather than stored in derivatives. Each order uses up one `checkpoint`."""
    for _ in range(_HIGHEST_ORDER):
        function = jax.checkpoint(function, prevent_cse=False)
    return function


def _with_height(loop: Callable[[int], Array], num_rows: int, width: int) -> Array:
    """`loop(height)`, for blocks of the height that suits the platform."""
    on_cpu, elsewhere = (
        min(max(each.feature_block // width, _FEWEST_ROWS), num_rows)
        for each in (platforms.CPU, platforms.GPU)
    )
    if on_cpu == elsewhere:
        return loop(on_cpu)
    return jax.lax.platform_dependent(cpu=lambda: loop(on_cpu), default=lambda: loop(elsewhere))


def _firsts(num_rows: int, height: int) -> Array:
    """Each block's first new row. The last block overlaps the one before, so that all have one height."""
    return jnp.arange(0, num_rows, height, dtype=jnp.int32)


def _mapped(function: Callable[[Array], Array], width: int, inputs: Array) -> Array:
    def loop(height: int) -> Array:
        @_recomputed
        def visit(start: Array) -> Array:
            return function(jax.lax.dynamic_slice_in_dim(inputs, start, height))

        def write(results: Array, first: Array) -> tuple[Array, None]:
            start = jnp.minimum(first, len(inputs) - height)
            return jax.lax.dynamic_update_slice_in_dim(results, visit(start), start, results.ndim - 1), None

        form = jax.eval_shape(visit, jnp.int32(0))
        blank = jnp.zeros((*form.shape[:-1], len(inputs)), form.dtype)
        return jax.lax.scan(write, blank, _firsts(len(inputs), height))[0]

    return _with_height(loop, len(inputs), width)


def _summed(function: Callable[[Array, Array], Array], width: int, inputs: Array, weights: Array) -> Array:
    def loop(height: int) -> Array:
        @_recomputed
        def visit(first: Array) -> Array:
            start = jnp.minimum(first, len(inputs) - height)
            is_new = start + jnp.arange(height, dtype=jnp.int32) >= first
            return function(
                jax.lax.dynamic_slice_in_dim(inputs, start, height),
                jnp.where(is_new, jax.lax.dynamic_slice_in_dim(weights, start, height, weights.ndim - 1), 0),
            )

        def add(state: tuple[Array, Array], first: Array) -> tuple[tuple[Array, Array], None]:
            """Kahan summation, since there may be a hundred thousand blocks."""
            total, lost = state
            term = visit(first) + lost
            return (total + term, jax.lax.stop_gradient(term - ((total + term) - total))), None

        form = jax.eval_shape(visit, jnp.int32(0))
        zeros = jnp.zeros(form.shape, form.dtype)
        return jax.lax.scan(add, (zeros, zeros), _firsts(len(inputs), height))[0][0]

    return _with_height(loop, len(inputs), width)


def _num_shards(inputs: Array) -> int:
    return math.gcd(len(inputs), num_devices(inputs))


def map_blocks(function: Callable[[Array], Array], inputs: Array, width: int) -> Array:
    """`function(inputs)` in blocks. Its last axis runs along the rows. A row needs `width` numbers."""
    if (shards := _num_shards(inputs)) == 1:
        return _mapped(function, width, inputs)
    own = inputs.reshape(shards, -1, *inputs.shape[1:])
    results = jax.vmap(functools.partial(_mapped, function, width), out_axes=-2)(own)
    return results.reshape(*results.shape[:-2], len(inputs))


def sum_blocks(function: Callable[[Array, Array], Array], inputs: Array, weights: Array, width: int) -> Array:
    """`function(inputs, weights)`, a sum over the rows, in blocks. Rows are the last axis of `weights`."""
    if (shards := _num_shards(inputs)) == 1:
        return _summed(function, width, inputs, weights)
    own = inputs.reshape(shards, -1, *inputs.shape[1:]), weights.reshape(*weights.shape[:-1], shards, -1)
    return jnp.sum(jax.vmap(functools.partial(_summed, function, width), (0, -2))(*own), axis=0)
