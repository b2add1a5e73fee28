"""A set for each part of the variable."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..sets.base import ConvexSet


def _is_entry(node: Any) -> bool:
    return node is None or isinstance(node, ConvexSet)


class Product(ConvexSet):
    """A set for each part of the variable.

    `sets` is a prefix of the variable's pytree, with a set at each leaf, or None for a free part, as in
    `Product({"w": Ball(5.0), "b": None})`. A set sees its own part, flattened.
    """

    sets: Any

    def __init__(self, sets: Any) -> None:
        for path, entry in jax.tree.leaves_with_path(sets, is_leaf=_is_entry):
            if not _is_entry(entry):
                raise TypeError(
                    f"a Product holds sets, and None for a free part, but sets{jax.tree_util.keystr(path)} "
                    f"has type {type(entry).__name__}"
                )
        self.sets = sets

    @property
    def _structure(self) -> Any:
        return jax.tree.structure(self.sets, is_leaf=_is_entry)

    def parts(self, variable: Any) -> list[tuple[ConvexSet | None, Any]]:
        """Each set, or None, with the part of `variable` that it constrains. `assemble` is the inverse."""
        entries, structure = jax.tree.leaves(self.sets, is_leaf=_is_entry), self._structure
        try:
            return list(zip(entries, structure.flatten_up_to(variable), strict=True))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"a Product's sets must be a prefix of the variable's structure, but they have {structure} "
                f"and the variable has {jax.tree.structure(variable)}"
            ) from error

    def assemble(self, values: list[Any]) -> Any:
        """The pytree that has these values in the places of the sets, in the order of `parts`."""
        return self._structure.unflatten(values)

    def _map(self, oracle: Callable[[ConvexSet | None, Any], Any], variable: Any) -> Any:
        return self.assemble([oracle(each, part) for each, part in self.parts(variable)])

    def contains(self, x: Any) -> Array:
        return jnp.all(jnp.array([each.contains(part) for each, part in self.parts(x) if each is not None]))

    def pull_inside(self, x: Any) -> Any:
        return self._map(lambda each, part: part if each is None else each.pull_inside(part), x)

    def lmo(self, g: Any) -> Any:
        if any(each is None for each, _ in self.parts(g)):
            raise ValueError("A Product with a free part has no lowest point.")
        return self._map(lambda each, part: each and each.lmo(part), g)

    def section_lmo(self, x: Any, g: Any, rows: Any) -> Any:
        raise NotImplementedError("sections of a Product")
