"""Branches and loops that stay cheap under `vmap`, keep the compiler from fusing, or are quick to compile."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from .devices.platforms import costs
from .jaxprs import equations
from .trees import zeros_like_result

Tree = TypeVar("Tree")

# Primitives at which a GPU waits for the host.
_WAITING = {"while", "cholesky", "eigh", "geqrf", "lu", "qr", "svd", "triangular_solve"}


@jax.custom_batching.custom_vmap
def lane_max(value: Array) -> Array:
    """The largest `value` over all enclosing `vmap` lanes, as an unbatched scalar."""
    return value


@lane_max.def_vmap
def _lane_max_batched(_size: int, _batched: list[bool], value: Array) -> tuple[Array, bool]:
    return lane_max(jnp.max(value)), False


@jax.custom_batching.custom_vmap
def _in_lanes_that_asked(asked: Array, new: Any, old: Any) -> Any:
    """`new` in the lanes where `asked`, else `old`. Outside `vmap` it is only called with `asked` true."""
    return new


@_in_lanes_that_asked.def_vmap
def _select_lanes(_size: int, batched: list[Any], asked: Array, new: Any, old: Any) -> tuple[Any, Any]:
    def pick(new: Array, new_has_lanes: bool, old: Array, old_has_lanes: bool) -> Array:
        axes = [0 if has_lanes else None for has_lanes in (batched[0], new_has_lanes, old_has_lanes)]
        return (jax.vmap(jnp.where, axes) if 0 in axes else jnp.where)(asked, new, old)

    has_lanes = jax.tree.map(lambda new, old: batched[0] or new or old, batched[1], batched[2])
    return jax.tree.map(pick, new, batched[1], old, batched[2]), has_lanes


def when(condition: Array, update: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`update(state)` if `condition`, else `state`, skipping the work unless some lane needs it.

    A plain `cond` on a per-lane predicate runs both branches and copies its operands, the data
    matrix among them, for every lane.
    """
    return jax.lax.cond(
        lane_max(condition),
        lambda old: _in_lanes_that_asked(condition, update(old), old),
        lambda old: old,
        state,
    )


def has_constant_derivative(function: Callable[[Array], Array], like: Array) -> bool:
    """Whether the JVP of `function` does not depend on the point. `vmap` finds that out by tracing alone.

    The function is then affine, unless it jumps as `sign` does.
    """
    slope = jax.vmap(lambda x, along: jax.jvp(function, (x,), (along,))[1], (0, None), None)
    try:
        jax.eval_shape(slope, jax.ShapeDtypeStruct((1, *like.shape), like.dtype), like)
    except (ValueError, NotImplementedError):
        return False
    return True


def until(is_done: Callable[[Tree], Array], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`while_loop`, for a loop whose end is decided by a single entry of its state.

    XLA treats such an entry as a loop counter, and copies all that it depends on, inner loops included, each
    time it looks for a trip count. A condition that also reads a second entry avoids that compile time.
    """
    return jax.lax.while_loop(
        lambda carry: ~is_done(carry[0]) & (carry[1] >= 0),
        lambda carry: (step(carry[0]), carry[1] + 1),
        (state, jnp.int32(0)),
    )[0]


def inner_loop(goes_on: Callable[[Tree], Array], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """`while_loop`, for a short loop that usually takes several iterations.

    On a GPU each test of a loop's condition waits for the host; a loop of fixed length and a plain branch do
    not. So a few iterations run between two tests, and those past the end are skipped. That gains nothing if
    `step` holds a loop or a factorisation, since the branch would then wait.
    """
    turns = costs().turns_per_test
    if turns > 1 and any(each.primitive.name in _WAITING for each in equations(jax.make_jaxpr(step)(state))):
        turns = 1

    def several(state: Tree) -> Tree:
        return jax.lax.fori_loop(0, turns, lambda _, state: when(goes_on(state), step, state), state)

    return jax.lax.while_loop(goes_on, step if turns == 1 else several, state)


def on_stored(function: Callable[[Array], Tree], array: Array, index: Array) -> Tree:
    """`function(array)`, which XLA may not fuse with the operations before or after it.

    On a CPU only a branch stops XLA from fusing. `index` is any traced integer that is not negative: the
    branch on its sign is always taken, but XLA cannot know that.
    """

    def apply(array: Array) -> Tree:  # JAX hashes the branch, and a module's bound method has no hash.
        return function(array)

    def skip(array: Array) -> Tree:
        return zeros_like_result(lambda: apply(array))

    return jax.lax.platform_dependent(
        array,
        cpu=lambda array: jax.lax.cond(index >= 0, apply, skip, array),
        default=lambda array: apply(jax.lax.optimization_barrier(array)),
    )
