"""The doctor's timings: a step relative to the memory bandwidth, and the costs that the solver assumes."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import rsfw_jax as rsfw

from ...runtime.devices.platforms import costs
from ...runtime.lanes import inner_loop

_TIMED_STEPS = 20
_LEAST_PASSES = 2
_RADIUS = 2.0
# With this many rows a matrix product is limited by arithmetic, and not by memory bandwidth.
_BLOCK_ROWS = 512
_CACHE_ROWS = 32
_TURNS = 200
# The base-2 logarithms of the feature block sizes that are tried, up to the size of the timed matrix.
_FEATURE_BLOCKS = range(16, 27, 2)
_INPUTS = 28


def _seconds(work: Callable[[], Any], repeats: int) -> float:
    """The best of `repeats` calls, after one that compiles."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - start)
    return min(times[1:])


def _compiled_seconds(function: Callable[..., Any], *arrays: Any, repeats: int = 3) -> float:
    with jax.default_matmul_precision("highest"):
        return _seconds(functools.partial(jax.jit(function), *arrays), repeats)


def _haar_step(objective: rsfw.KernelLogistic) -> float:
    start, ball = jnp.zeros(len(objective.labels), jnp.float32), objective.rkhs_ball(_RADIUS)

    def solve(steps: int) -> rsfw.Solution:
        return rsfw.minimize(objective, start, ball, sections=rsfw.Haar(4), rtol=0.0, max_steps=steps)

    if (solution := solve(_TIMED_STEPS)).num_steps != _TIMED_STEPS:
        raise RuntimeError(f"the timed run stopped early: {solution.status}")
    return (_seconds(lambda: solve(_TIMED_STEPS), 2) - _seconds(lambda: solve(0), 2)) / _TIMED_STEPS


def _loop_turn(loop: Callable[..., Array], vector: Array) -> float:
    """The time of one iteration of a loop whose end depends on its data."""

    def run(vector: Array, turns: Array) -> Array:
        return loop(lambda x: x[0] < turns, lambda x: x + 1 + 0 * jnp.sum(x), vector)

    return _compiled_seconds(run, vector, jnp.float32(_TURNS)) / _TURNS


def _cached_step(rows: Array) -> float:
    """The time of the factorisations in a step with cached sections."""

    def factorise(_: int, matrix: Array) -> Array:
        values, axes = jnp.linalg.eigh(matrix)
        factor = jnp.linalg.cholesky(axes * (jnp.abs(values) + 1) @ axes.T)
        return jax.scipy.linalg.solve_triangular(factor, matrix, lower=True) + matrix

    return _compiled_seconds(lambda rows: jax.lax.fori_loop(0, 10, factorise, rows @ rows.T), rows) / 10


def _feature_blocks(matrix: Array) -> dict[int, float]:
    """For each power of two, the time of a product with features computed in blocks of that size."""
    inputs, frequencies = matrix[:, :_INPUTS], matrix[:_INPUTS]

    def product(height: int, inputs: Array, frequencies: Array) -> Array:
        return jax.lax.map(lambda row: jnp.cos(row @ frequencies) @ frequencies[0], inputs, batch_size=height)

    heights = {power: 2**power // matrix.shape[1] for power in _FEATURE_BLOCKS if 2**power <= matrix.size}
    return {
        power: _compiled_seconds(functools.partial(product, height), inputs, frequencies, repeats=2)
        for power, height in heights.items()
    }


def timings(objective: rsfw.KernelLogistic) -> list[str]:
    """The report's lines on speed. `objective` has float32 features too large for a processor's caches."""
    matrix, assumed = objective.kernel.features, costs()
    one_pass = min(
        _compiled_seconds(jnp.matmul, matrix, matrix[0], repeats=10),
        _compiled_seconds(lambda matrix: matrix.sum(axis=1), matrix, repeats=10),
    )
    one_step = _haar_step(objective)
    block = _compiled_seconds(jnp.inner, matrix[:_BLOCK_ROWS], matrix)
    blocks, zeros = _feature_blocks(matrix), jnp.zeros_like(matrix[0])
    return [
        f"bandwidth: {matrix.nbytes / one_pass / 1e9:.1f} GB/s "
        f"({1e3 * one_pass:.3g} ms for one pass over a {len(matrix)} x {matrix.shape[1]} matrix)",
        f"a Haar(4) step on that matrix: {1e3 * one_step:.3g} ms, "
        f"{one_step / (_LEAST_PASSES * one_pass):.1f} times the {_LEAST_PASSES} passes that it needs",
        "",
        "Costs that the solver assumes, and their measurements:",
        f"multiply-adds in the time of a memory access: assumed {assumed.products_per_access}, "
        f"measured {_BLOCK_ROWS * one_pass / block:.0f}",
        f"memory accesses in the time of a cached step's factorisations: assumed {assumed.cached_step:.1e}, "
        f"measured {_cached_step(matrix[:_CACHE_ROWS]) / one_pass * matrix.size:.1e}",
        f"a loop's turn: {1e6 * _loop_turn(jax.lax.while_loop, zeros):.1f} us with a test each time, "
        f"{1e6 * _loop_turn(inner_loop, zeros):.1f} us with the assumed one in {assumed.turns_per_test}",
        f"numbers in a block of features: assumed 2^{assumed.feature_block.bit_length() - 1}, "
        f"quickest 2^{min(blocks, key=blocks.__getitem__)}",
        "       " + ", ".join(f"2^{power}: {1e3 * seconds:.3g} ms" for power, seconds in blocks.items()),
    ]
