"""Objects that notice when they have become a batch, as the results of `jax.vmap(Ball)(radii)` have.

JAX rebuilds a pytree without its constructor, so no check there sees the new axis. That axis would be
broadcast against the variable, and a batch of hyperplanes would be taken for their intersection.
"""

from typing import Any

import equinox as eqx
import jax


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_array(leaf)


def _ranks_in(module: Any) -> tuple[int, ...]:
    return tuple(getattr(leaf, "ndim", 0) for leaf in jax.tree.leaves(module) if _is_data(leaf))


class KnowsRanks(eqx.Module):
    """Records how many axes each of its arrays had when it was built."""

    _ranks: tuple[int, ...] = eqx.field(static=True, init=False, repr=False, default=())

    def __check_init__(self) -> None:
        object.__setattr__(self, "_ranks", _ranks_in(self))


def _require_same_ranks(module: KnowsRanks) -> None:
    ranks, kind = _ranks_in(module), type(module).__name__
    # After `conformed_to` a module may hold further arrays, such as those that its functions close over.
    if ranks == module._ranks or len(ranks) != len(module._ranks):
        return
    data = [(path, leaf) for path, leaf in jax.tree.leaves_with_path(module) if _is_data(leaf)]
    for (path, array), rank, recorded in zip(data, ranks, module._ranks, strict=True):
        if rank > recorded:
            raise ValueError(
                f"This {kind} is a batch, as from jax.vmap: {kind}{jax.tree_util.keystr(path)} has gained an "
                f"axis since it was built, and has shape {array.shape}. Use it inside jax.vmap, as in "
                "jax.vmap(lambda one: minimize(...))(batch), or take one out with "
                "jax.tree.map(lambda leaf: leaf[i], batch)."
            )


def _knows_ranks(node: Any) -> bool:
    return KnowsRanks in type(node).__mro__  # An abstract class makes `isinstance` slow for an eager solve.


def require_unbatched(tree: Any) -> None:
    """Raise if an array of some object in `tree` has gained an axis since that object was built."""
    for node in jax.tree.leaves(tree, is_leaf=_knows_ranks):
        if _knows_ranks(node):
            _require_same_ranks(node)
            require_unbatched(list(vars(node).values()))
