"""Refusing, before anything is allocated, a run that cannot fit."""

import math
import os
from typing import Any

import equinox as eqx
import jax

from ..linalg.rows import Rows
from .iteration import Method

# Rows are live beside a scaled or recombined copy of themselves, and the small solves hold a few d × d matrices.
_COPIES_OF_ROWS = 2
_SQUARE_MATRICES = 6


def tree_bytes(tree: Any) -> int:
    return sum(
        math.prod(leaf.shape) * leaf.dtype.itemsize
        for leaf in jax.tree.leaves(tree)
        if hasattr(leaf, "dtype")
    )


def device_capacity() -> int | None:
    """The bytes that the default device can hold, or None if it does not say."""
    statistics = jax.local_devices()[0].memory_stats()
    if statistics and "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    if jax.default_backend() == "cpu" and hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return None


def section_bytes(method: Method, x: Any) -> int:
    """The working memory of one run's sections."""
    rows = method.sections._num_rows(x.shape[0])
    lifted = eqx.filter_eval_shape(lambda problem, x: problem.lift(Rows(x)), method.problem, x)
    return _COPIES_OF_ROWS * rows * tree_bytes(lifted) + _SQUARE_MATRICES * rows**2 * x.dtype.itemsize


def history_bytes(length: int | None, x: Any) -> int:
    return 0 if length is None else 3 * (length + 1) * x.dtype.itemsize


def require_room(method: Method, x: Any, history_length: int | None) -> None:
    capacity = device_capacity()
    if capacity is None:
        return
    # Rows may be sharded over accelerators, each with memory of its own.
    capacity *= jax.process_count() if jax.default_backend() == "cpu" else jax.device_count()
    sections, history = section_bytes(method, x), history_bytes(history_length, x)
    if sections + history > capacity:
        remedy = "a smaller d or cache" if sections > history else "a smaller max_steps, or history=False"
        raise MemoryError(
            f"This run needs about {(sections + history) / 1e9:,.1f} GB ({sections / 1e9:,.1f} for its sections and "
            f"{history / 1e9:,.1f} for its history), but there are {capacity / 1e9:,.1f} GB. Use {remedy}."
        )
