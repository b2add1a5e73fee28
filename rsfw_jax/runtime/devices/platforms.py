"""A cost model for each kind of device. `rsfw doctor` measures these figures on the device at hand.

Work is counted in numbers that are read from memory. The CPU's figures were measured on two cores. The GPU's
are estimates for an RTX 4070 Laptop, from its 256 GB/s and 15 TFLOP/s in float32.
"""

from typing import NamedTuple

import jax


class Costs(NamedTuple):
    products_per_access: int
    """The multiply-adds of a matrix product that take as long as one memory access."""
    cached_step: float
    """The work that takes as long as the small factorisations of a step with cached sections."""
    turns_per_test: int
    """The iterations of `inner_loop` between two tests of its condition. Each test waits for the host."""
    feature_block: int
    """The entries in a block of computed features. It should fit a CPU's cache, or hide GPU launch times."""
    bytes_per_draw: int
    """The memory that a Gaussian number takes while it is drawn."""


# `bytes_per_draw`: on a CPU the random generator is a loop that stores its counters, bits and intermediate
# stages as whole arrays. On a GPU it can be fused.
CPU = Costs(
    products_per_access=16, cached_step=1e6, turns_per_test=1, feature_block=1 << 20, bytes_per_draw=40
)
GPU = Costs(
    products_per_access=117, cached_step=1e8, turns_per_test=8, feature_block=1 << 25, bytes_per_draw=12
)


def _platform() -> str:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def costs() -> Costs:
    """The cost model of the default device. Any accelerator counts as a GPU."""
    return CPU if _platform() == "cpu" else GPU
