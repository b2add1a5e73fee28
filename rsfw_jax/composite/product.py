"""A set for each part of the variable."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..blocks.views import Part
from ..inputs import labels
from ..inputs.layout import Layout, flatten
from ..sets.base import ConvexSet
from ..sets.compiled_set import CompiledSet
from .base import CompositeSet
from .leaves import members_of
from .members import Member, map_members


def _is_entry(node: Any) -> bool:
    return node is None or isinstance(node, ConvexSet)


class Product(CompositeSet):
    """A set for each part of the variable.

    `sets` is a prefix of the variable's pytree, with a set at each leaf, or None for a free part, as in
    `Product({"w": Ball(5.0), "b": None})`. A set sees its own part as it would see a whole variable.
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
        labels.remember(self, labels.of_parts(jax.tree.leaves_with_path(sets, is_leaf=_is_entry), "sets"))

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

    def members_for(self, layout: Layout, path: str) -> Any:
        start, found = 0, []
        keys = [key for key, _ in jax.tree.leaves_with_path(self.sets, is_leaf=_is_entry)]
        for key, (each, numbers) in zip(keys, self.parts(layout.numbered), strict=True):
            own, here = layout.part(numbers), path + jax.tree_util.keystr(key)
            if each is not None and own.size == 0:
                raise ValueError(f"a Product has a set for {here}, which has no entries")
            part = Part(start, start := start + own.size, layout.size)
            members = None if each is None else members_of(each, own, here)
            move = functools.partial(Member.moved, change=operator.methodcaller("on_part", part))
            found.append(map_members(move, members))
        return self.assemble(found)

    # The parts are independent, so each oracle calls those of the parts' sets.

    def contains(self, x: Any) -> Array:
        answers = [
            each.contains(_as_taken_by(each, part)) for each, part in self.parts(x) if each is not None
        ]
        return jnp.all(jnp.array(answers, bool))

    def pull_inside(self, x: Any) -> Any:
        return self.assemble(
            [part if each is None else _ask(each, "pull_inside", part) for each, part in self.parts(x)]
        )

    def lmo(self, g: Any) -> Any:
        if any(each is None for each, _ in self.parts(g)):
            raise ValueError("A Product with a free part is unbounded, and has no lowest point.")
        return self.assemble([_ask(each, "lmo", part) for each, part in self.parts(g)])


def _takes_shapes(feasible_set: ConvexSet) -> bool:
    return isinstance(feasible_set, CompiledSet) or feasible_set.keeps_shape


def _as_taken_by(feasible_set: ConvexSet, part: Any) -> Any:
    return part if _takes_shapes(feasible_set) else flatten(part, "a part of x")[0]


def _ask(feasible_set: Any, oracle: str, part: Any) -> Any:
    answer = getattr(feasible_set, oracle)(_as_taken_by(feasible_set, part))
    return answer if _takes_shapes(feasible_set) else flatten(part, "a part of x")[1].unflatten(answer)
