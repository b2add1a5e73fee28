"""Control flow that stays cheap under `vmap`."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .arrays import select

Tree = TypeVar("Tree")


@jax.custom_batching.custom_vmap
def lane_max(value: Array) -> Array:
    """The largest `value` over all enclosing `vmap` lanes, as an unbatched scalar."""
    return value


@lane_max.def_vmap
def _lane_max_batched(_size: int, _batched: list[bool], value: Array) -> tuple[Array, bool]:
    return lane_max(jnp.max(value)), False


def when(condition: Array, update: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`update(state)` if `condition`, else `state`, skipping the work unless some lane needs it.

    A plain `cond` on a per-lane predicate runs both branches and copies its operands, the data
    matrix among them, for every lane.
    """
    return jax.lax.cond(
        lane_max(condition), lambda old: select(condition, update(old), old), lambda old: old, state
    )
