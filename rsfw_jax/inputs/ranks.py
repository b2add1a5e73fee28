"""Objects that notice when they have become a batch, as the results of `jax.vmap(Ball)(radii)` have.

JAX rebuilds a pytree without its constructor, so no check there sees the new axis. It would be broadcast
against the variable, and a batch of hyperplanes would pass for their intersection.
"""

from typing import Any

import equinox as eqx
import jax


def _arrays_by_path(module: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(module)
    return {jax.tree_util.keystr(path): leaf for path, leaf in leaves if eqx.is_array(leaf)}


class KnowsRanks(eqx.Module):
    """Records how many axes each of its arrays had when it was built."""

    _ranks: frozenset[tuple[str, int]] = eqx.field(static=True, init=False, repr=False, default=frozenset())

    def __check_init__(self) -> None:
        ranks = frozenset((path, array.ndim) for path, array in _arrays_by_path(self).items())
        object.__setattr__(self, "_ranks", ranks)

    def _check_ranks(self) -> None:
        ranks, kind = dict(self._ranks), type(self).__name__
        for path, array in _arrays_by_path(self).items():
            if array.ndim > ranks.get(path, array.ndim):
                raise ValueError(
                    f"This {kind} is a batch, as from jax.vmap: {kind}{path} has gained a leading axis since "
                    f"it was built, and has shape {array.shape}. Use it inside jax.vmap, as in "
                    "jax.vmap(lambda one: minimize(...))(batch), or take one out with "
                    "jax.tree.map(lambda leaf: leaf[i], batch)."
                )
        require_unbatched(list(vars(self).values()))


def require_unbatched(tree: Any) -> None:
    """Raise if an array of some object in `tree` has gained an axis since that object was built."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, KnowsRanks)):
        if isinstance(node, KnowsRanks):
            node._check_ranks()
