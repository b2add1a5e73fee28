"""Helpers for pytrees of arrays."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Tree = TypeVar("Tree")

STATIC = {"static": True}
"""Metadata for a static field of a registered dataclass.

Objects that every eager call builds are such dataclasses, since an Equinox module is slower to build.
"""


def select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where` on two pytrees of one structure. A leaf that they share is passed on as it is."""
    return jax.tree.map(
        lambda a, b: a if a is b and isinstance(a, Array) else jnp.where(condition, a, b), chosen, otherwise
    )


def cast(tree: Tree, dtype: Any) -> Tree:
    """`tree` with its floating arrays in `dtype`. Those already in it are not copied.

    Complex arrays stay complex, in the same precision.
    """

    def cast_leaf(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        wanted = np.result_type(dtype, np.complex64) if jnp.iscomplexobj(leaf) else dtype
        return leaf if leaf.dtype == wanted else leaf.astype(wanted)

    return jax.tree.map(cast_leaf, tree)


def replaced(module: Tree, **fields: Any) -> Tree:
    """A copy of `module` with other `fields`. Unlike `dataclasses.replace` it calls no constructor."""
    # Equinox's own `__new__`, which `copy.copy` calls, holds the object until a constructor has finished.
    result = object.__new__(type(module))
    vars(result).update(vars(module) | fields)
    return result


def all_finite(tree: Any) -> Array:
    return functools.reduce(jnp.logical_and, (jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(tree)))


def tree_bytes(tree: Any) -> int:
    arrays = (leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype"))
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)


def zeros_like_result(function: Callable[[], Tree]) -> Tree:
    """Zeros with the structure, shapes and dtypes of `function()`, which is not run."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function))


def without_tangents(tree: Tree) -> Tree:
    """`tree` with `stop_gradient` on its floating arrays. It may hold other leaves too."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf, tree
    )


def tangents_only_if(condition: Array, tree: Tree) -> Tree:
    """`tree`, with its derivatives stopped unless `condition` holds.

    A function may have no derivative where it is not needed, as a norm has none at its centre. In reverse
    mode, a mask on its result alone would let that NaN through.
    """
    return jax.tree.map(
        lambda leaf, fixed: jnp.where(condition, leaf, fixed) if eqx.is_inexact_array(leaf) else leaf,
        tree,
        without_tangents(tree),
    )


def map_once(function: Callable[[Array], Array], chosen: Callable[[Any], bool], tree: Any) -> Any:
    """Map the chosen leaves. Leaves that were one array stay one array: that is how Φ is shared."""
    distinct = {id(leaf): leaf for leaf in jax.tree.leaves(tree) if chosen(leaf)}
    mapped = {identity: function(leaf) for identity, leaf in distinct.items()}
    return jax.tree.map(lambda leaf: mapped.get(id(leaf), leaf), tree)
