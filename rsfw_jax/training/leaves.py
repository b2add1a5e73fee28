"""The parameters as a list of leaves, which the transform flattens only where it must."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..inputs.containers import is_table
from ..inputs.layout import Layout
from ..runtime.devices.placement import num_devices


def has_entries(params: Any) -> bool:
    return any(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(params))


def checked_layout(params: Any) -> Layout:
    leaves, structure = jax.tree.flatten(params)
    for leaf in leaves:
        if is_table(leaf):
            raise TypeError(
                f"params holds a {type(leaf).__name__}, which optax cannot update; use .to_numpy()"
            )
        if not (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.inexact)):
            raise TypeError(
                f"params must hold floating-point arrays, not {getattr(leaf, 'dtype', type(leaf).__name__)}; "
                "leave other leaves out with optax.partition or a filter"
            )
    dtypes: Any = tuple(jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in leaves)
    layout = Layout(structure, tuple(leaf.shape for leaf in leaves), dtypes)
    layout.require_real("optimizer", "keep real and imaginary parts as two parameters, or use minimize")
    return layout


def widened(array: Array) -> Array:
    return array.astype(jnp.promote_types(array.dtype, jnp.float32))


def _gathered(vector: Array, shapes: Sequence[tuple[int, ...]]) -> Array:
    """`vector`, replicated. It is sharded unlike its leaves, which XLA would otherwise reshard to match."""
    if num_devices(vector) == 1 or list(shapes) == [vector.shape] or jax.sharding.get_abstract_mesh().empty:
        return vector
    return jax.lax.with_sharding_constraint(vector, jax.P())


def pieces(vector: Array, layout: Layout) -> list[Array]:
    """A flat `vector` in the shapes of the leaves, with its own dtype."""
    ends = list(itertools.accumulate(map(math.prod, layout.shapes), initial=0))
    vector = _gathered(vector, layout.shapes)
    return [vector[a:b].reshape(shape) for a, b, shape in zip(ends, ends[1:], layout.shapes, strict=False)]


def joined(leaves: Sequence[Array], dtype: Any) -> Array:
    return jnp.concatenate([leaf.astype(dtype).ravel() for leaf in leaves])


def updated(stored: Any, leaves: list[Array], combine: Callable[[Array, Array], Array]) -> Any:
    """`combine(stored, leaves)` entry by entry, where `stored` is a list like `leaves` or one flat vector."""
    if isinstance(stored, list):
        return [combine(old, leaf).astype(old.dtype) for old, leaf in zip(stored, leaves, strict=True)]
    return combine(stored, joined(leaves, stored.dtype))
