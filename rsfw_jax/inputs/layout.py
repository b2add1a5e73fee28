"""Conversion between a user's pytree and the flat vector that the solver works on."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .checks import host_integers_as_floats, strongly_typed
from .containers import dense, is_sparse

_LEAF = jax.tree.structure(0)
_IN_SINGLE_PRECISION = {
    np.dtype(np.float64): np.dtype(np.float32),
    np.dtype(np.complex128): np.dtype(np.complex64),
}


def is_number_list(node: Any, also: Any = ()) -> bool:
    """Whether `node` is a list of plain numbers, or of such lists: one array rather than a pytree.

    Items of the type `also` count as numbers.
    """
    if not isinstance(node, list) or not node:
        return False
    return all(
        isinstance(item, (int, float, complex, np.number, also)) or is_number_list(item, also)
        for item in node
    )


def _as_inexact(leaf: Any, name: str) -> Array:
    leaf = host_integers_as_floats(dense(leaf, name))
    try:
        array = jnp.asarray(leaf)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold arrays of real numbers, but holds {leaf!r}") from error
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def _is_complex(dtype: np.dtype) -> bool:
    return dtype.kind == "c"


def _pairs(real: Array, imaginary: Array) -> Array:
    return jnp.stack([real, imaginary], axis=-1).ravel()


def _joined(pieces: list[Array]) -> Array:
    return pieces[0] if len(pieces) == 1 else jnp.concatenate(pieces)


class FlatVariable(jax.ShapeDtypeStruct):
    """The shape and dtype of a flat vector, with the layout of the variable that it stands for."""

    def __init__(self, layout: "Layout") -> None:
        super().__init__((layout.size,), layout.dtype)
        self.layout = layout


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure, shapes and dtypes of a variable, whose leaves lie in `ravel_pytree` order.

    A complex entry takes two entries of the flat vector: its real part, then its imaginary part.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @property
    def dtype(self) -> np.dtype:
        """The working dtype: float64 only if every leaf can hold it."""
        is_double = all(dtype in (np.float64, np.complex128) for dtype in self.dtypes)
        return np.dtype(np.float64 if is_double else np.float32)

    @property
    def _lengths(self) -> list[int]:
        """Each leaf's number of entries in the flat vector."""
        leaves = zip(self.shapes, self.dtypes, strict=True)
        return [math.prod(shape) * (2 if _is_complex(dtype) else 1) for shape, dtype in leaves]

    @property
    def size(self) -> int:
        return sum(self._lengths)

    @property
    def is_complex(self) -> bool:
        return any(map(_is_complex, self.dtypes))

    @property
    def is_flat(self) -> bool:
        """Whether the variable is its own flat vector."""
        return jax.tree_util.treedef_is_leaf(self.structure) and self.shapes == ((self.size,),)

    @property
    def flat(self) -> FlatVariable:
        return FlatVariable(self)

    def children(self) -> list["Layout"]:
        """The layouts of the items, if the variable is a tuple or a list. Otherwise there are none."""
        tree = self.numbered
        return [self.part(item) for item in tree] if isinstance(tree, tuple | list) else []

    def part(self, subtree: Any) -> "Layout":
        """The layout of a part, given as a subtree of `numbered`, in the precision of the whole."""
        leaves, structure = jax.tree.flatten(subtree)
        dtypes = [self.dtypes[leaf] for leaf in leaves]
        if self.dtype == np.float32:
            dtypes = [_IN_SINGLE_PRECISION.get(each, each) for each in dtypes]
        return Layout(structure, tuple(self.shapes[leaf] for leaf in leaves), tuple(dtypes))

    @property
    def numbered(self) -> Any:
        """The variable's pytree, with each leaf replaced by its number."""
        return self.structure.unflatten(range(len(self.shapes)))

    def describe_flat(self) -> str:
        pairs = " (a real and an imaginary part for each complex entry)" if self.is_complex else ""
        return f"{self.size} real entries{pairs}"

    def require_real(self, user: str, way_out: str) -> None:
        if self.is_complex:
            raise TypeError(f"{user} needs a real variable, but this one is complex; {way_out}")

    def flatten(self, tree: Any, name: str) -> Array:
        """The flat form of another tree of this layout, such as a gradient."""
        vector, layout = flatten(tree, name)
        if layout.shapes != self.shapes and (layout.is_complex or layout.shapes != ((self.size,),)):
            raise ValueError(f"{name} has shapes {layout.shapes}, but the variable has {self.shapes}")
        return self.embed(vector, layout, name).astype(self.dtype)

    def embed(self, vector: Array, source: "Layout", name: str) -> Array:
        """A flat `vector` of the layout `source`, with zeros for the imaginary parts that it lacks."""
        if not source.is_complex and (not self.is_complex or source.shapes == ((self.size,),)):
            return vector
        if source.shapes != self.shapes:
            raise ValueError(
                f"{name} has shapes {source.shapes}, but the variable has {self.shapes}. "
                "With complex numbers the two must agree leaf by leaf."
            )
        pieces = []
        for piece, given, wanted in zip(source._pieces(vector), source.dtypes, self.dtypes, strict=True):
            if _is_complex(given) and not _is_complex(wanted):
                raise TypeError(f"{name} is complex where the variable is real; make the variable complex")
            pieces.append(
                piece if _is_complex(given) == _is_complex(wanted) else _pairs(piece, jnp.zeros_like(piece))
            )
        return _joined(pieces)

    def _pieces(self, vector: Array) -> list[Array]:
        ends = np.cumsum(self._lengths)
        return jnp.split(vector, ends[:-1]) if len(ends) > 1 else [vector]

    def unflatten(self, vector: Array) -> Any:
        leaves = []
        for piece, shape, dtype in zip(self._pieces(vector), self.shapes, self.dtypes, strict=True):
            entries = (
                jax.lax.complex(*jnp.unstack(piece.reshape(-1, 2), axis=1)) if _is_complex(dtype) else piece
            )
            leaves.append(entries.reshape(shape).astype(dtype))
        return jax.tree.unflatten(self.structure, leaves)


def flatten(tree: Any, name: str) -> tuple[Array, Layout]:
    """`tree` as one real floating vector, and the layout that restores it."""
    if (
        isinstance(tree, jax.Array)
        and tree.ndim == 1
        and tree.size
        and tree.dtype in (np.float32, np.float64)
    ):
        return strongly_typed(tree), Layout(_LEAF, (tree.shape,), (tree.dtype,))  # The usual case is quick.
    leaves, structure = jax.tree.flatten(tree, is_leaf=lambda node: is_number_list(node) or is_sparse(node))
    arrays = [strongly_typed(_as_inexact(leaf, name)) for leaf in leaves]
    layout = Layout(structure, tuple(array.shape for array in arrays), tuple(array.dtype for array in arrays))
    if layout.size == 0:
        raise ValueError(f"{name} has no entries")
    reals = [_pairs(array.real, array.imag) if _is_complex(array.dtype) else array for array in arrays]
    return _joined([array.astype(layout.dtype).ravel() for array in reals]), layout
