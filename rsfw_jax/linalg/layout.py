"""The passage between a user's pytree and the flat vector that the solver works on."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .checks import strongly_typed


def _is_number_list(node: Any) -> bool:
    """Whether `node` is a list of plain numbers, or of such lists: one array rather than a pytree."""
    if not isinstance(node, list) or not node:
        return False
    return all(isinstance(item, int | float | np.number) or _is_number_list(item) for item in node)


def _as_floats(leaf: Any, name: str) -> Array:
    try:
        array = jnp.asarray(leaf)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold arrays of real numbers, but holds {leaf!r}") from error
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, but has dtype {array.dtype}")
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure, shapes and dtypes of a variable, whose leaves lie in `ravel_pytree` order."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @property
    def dtype(self) -> np.dtype:
        """The working dtype: float64 only if every leaf can hold it."""
        return np.dtype(np.float64 if all(dtype == np.float64 for dtype in self.dtypes) else np.float32)

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def flat(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((self.size,), self.dtype)

    def flatten(self, tree: Any, name: str) -> Array:
        """The flat form of another tree of this layout, such as a gradient."""
        vector, layout = flatten(tree, name)
        if layout.size != self.size or (layout.shapes != self.shapes and layout.shapes != ((self.size,),)):
            raise ValueError(f"{name} has shapes {layout.shapes}, but the variable has {self.shapes}")
        return vector.astype(self.dtype)

    def unflatten(self, vector: Array) -> Any:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        pieces = jnp.split(vector, ends[:-1]) if len(ends) > 1 else [vector]
        leaves = zip(pieces, self.shapes, self.dtypes, strict=True)
        return jax.tree.unflatten(
            self.structure, [piece.reshape(shape).astype(dtype) for piece, shape, dtype in leaves]
        )


def flatten(tree: Any, name: str) -> tuple[Array, Layout]:
    """`tree` as one floating vector, and the layout that restores it."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=_is_number_list)
    arrays = [_as_floats(leaf, name) for leaf in leaves]
    layout = Layout(structure, tuple(array.shape for array in arrays), tuple(array.dtype for array in arrays))
    if layout.size == 0:
        raise ValueError(f"{name} has no entries")
    pieces = [strongly_typed(array).astype(layout.dtype).ravel() for array in arrays]
    return (pieces[0] if len(pieces) == 1 else jnp.concatenate(pieces)), layout
