"""Bounds on the entries, and linear equalities and inequalities."""

import functools
import math
import operator
from types import NoneType
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from ..blocks.functions import Entries, Linear
from ..inputs import checks, labels
from ..inputs.layout import Layout, is_number_list
from ..methods.interior.method import require_dense_size
from ..sets.simple.vectors import FlatBox
from .base import CompositeSet
from .leaves import labelled
from .members import Member, array_form


def _is_none(node: Any) -> bool:
    return node is None


def _is_one_array(node: Any) -> bool:
    """Whether `node` is a rectangular list of numbers and None."""
    is_list = is_number_list(node, NoneType)
    return is_list and not any(isinstance(entry, list) for entry in np.array(node, object).flat)


def _as_arrays(bound: Any, name: str, absent: float) -> Any:
    """`bound` as a pytree of arrays, with `absent` for a None within an array.

    A None that is a leaf stays, since the variable may have nothing there.
    """

    def as_array(leaf: Any) -> Array:
        if isinstance(leaf, np.ndarray) and leaf.dtype == object:
            leaf = leaf.tolist()
        if isinstance(leaf, list):
            leaf = jax.tree.map(lambda entry: absent if entry is None else entry, leaf, is_leaf=_is_none)
        return checks.real_array(leaf, name, np.ndim(leaf))

    return jax.tree.map(as_array, absent if bound is None else bound, is_leaf=_is_one_array)


def _has_number_for_each(bound: Array, part: Any) -> bool:
    """Whether `bound` has one number for each item of the list `part`, and cannot be broadcast to them."""
    is_as_long = isinstance(part, list) and bound.shape == (len(part),)
    return is_as_long and any(form.shape[-1:] != bound.shape for form in jax.tree.leaves(part))


def _for_leaves(bound: Any, layout: Layout, name: str, absent: float) -> tuple[list[Array], bool]:
    """For each of the variable's leaves a bound to broadcast to it, and whether a None left any unbounded."""
    shapes = layout.structure.unflatten([jax.ShapeDtypeStruct(each, layout.dtype) for each in layout.shapes])
    if isinstance(bound, jax.Array) and bound.shape == (layout.size,):
        pieces = jnp.split(bound, np.cumsum(list(map(math.prod, layout.shapes)))[:-1])
        return list(map(jnp.reshape, pieces, layout.shapes)), False
    left_open = []

    def fitted(leaf: Array, form: Any) -> Array:
        if np.broadcast_shapes(leaf.shape, form.shape) != form.shape:
            raise ValueError(f"{leaf.shape} has more entries than {form.shape}")
        return leaf

    def spread(leaf: Array | None, part: Any) -> Any:
        if leaf is None:
            left_open.extend(jax.tree.leaves(part))
        elif _has_number_for_each(leaf, part):
            return list(map(spread, leaf, part))
        return jax.tree.map(
            functools.partial(fitted, jnp.asarray(absent, layout.dtype) if leaf is None else leaf), part
        )

    try:
        return jax.tree.leaves(jax.tree.map(spread, bound, shapes, is_leaf=_is_none)), bool(left_open)
    except ValueError as error:
        given, wanted = (jax.tree.map(lambda leaf: leaf.shape, tree) for tree in (bound, shapes))
        raise ValueError(f"{name} has shapes {given}, but the variable has {wanted}") from error


def _flat(leaves: list[Array], layout: Layout) -> Array:
    pairs = zip(leaves, layout.shapes, strict=True)
    return jnp.concatenate(
        [jnp.broadcast_to(leaf.astype(layout.dtype), shape).ravel() for leaf, shape in pairs]
    )


class Bounds(CompositeSet):
    """The points with lower ≤ x ≤ upper, entry by entry.

    Each bound is a number, a pytree like the variable whose leaves are broadcast, or a flat vector. Entries
    may be infinite, None stands for no bound, and equal bounds fix an entry.
    """

    lower: Any
    upper: Any
    _is_finite: bool = eqx.field(static=True, repr=False)

    def __init__(self, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        self.lower, self.upper = _as_arrays(lower, "lower", -np.inf), _as_arrays(upper, "upper", np.inf)
        labels.remember(self, labels.aligned(*map(labels.like_variable, (lower, upper), ("lower", "upper"))))
        lows, highs = (
            [checks.concrete(leaf) for leaf in jax.tree.leaves(each)] for each in (self.lower, self.upper)
        )
        self._is_finite = all(leaf is not None and bool(np.isfinite(leaf).all()) for leaf in lows + highs)
        for name, leaves, forbidden in (("lower", lows, np.inf), ("upper", highs, -np.inf)):
            if any(leaf is not None and np.any(np.isnan(leaf) | (leaf == forbidden)) for leaf in leaves):
                raise ValueError(f"{name} of Bounds holds NaN or {forbidden}")
        # Two pytrees may each have a single array, for different parts of the variable.
        is_paired = isinstance(self.lower, jax.Array) or isinstance(self.upper, jax.Array)
        is_paired |= operator.eq(*map(jax.tree.structure, (self.lower, self.upper)))
        if (
            is_paired
            and len(lows) == len(highs) == 1
            and (low := lows[0]) is not None
            and (high := highs[0]) is not None
        ):
            is_comparable = low.shape == high.shape or () in (low.shape, high.shape)
            if is_comparable and np.any(low > high):
                raise ValueError(f"Bounds is empty: lower exceeds upper by up to {np.max(low - high)}")

    def for_leaves(self, layout: Layout, path: str) -> tuple[list[Array], list[Array], bool]:
        """Each leaf's lower and upper bound, not yet broadcast or cast, and whether all are finite."""
        label = labelled(self, path)
        layout.require_real(label, "bound the real and imaginary parts as leaves of their own")
        lower, lacks_lower = _for_leaves(self.lower, layout, f"lower of {label}", -np.inf)
        upper, lacks_upper = _for_leaves(self.upper, layout, f"upper of {label}", np.inf)
        return lower, upper, self._is_finite and not (lacks_lower or lacks_upper)

    def members_for(self, layout: Layout, path: str) -> Member:
        *bounds, is_finite = self.for_leaves(layout, path)
        lower, upper = (_flat(each, layout) for each in bounds)
        return Member.of(
            Entries(lower, upper, is_finite), labelled(self, path), layout, FlatBox(lower, upper)
        )


def finite_rows(matrix: Any, name: str) -> Array:
    """A finite vector or matrix, as a dense array. A sparse one that is too large is refused first."""
    if scipy.sparse.issparse(matrix):
        require_dense_size(matrix.shape[0] if matrix.ndim == 2 else 1, matrix.shape[-1])
        matrix = matrix.toarray()
    rows = checks.real_array(matrix, name, (1, 2))
    if (known := checks.concrete(rows)) is not None and not np.isfinite(known).all():
        raise ValueError(f"{name} holds NaN or infinity")
    return rows


def _checked_rows(
    owner: CompositeSet, matrix: Any, right_side: Any, name: str, may_be_infinite: bool
) -> tuple[Array, Array]:
    rows = finite_rows(matrix, "matrix")
    side = checks.real_array(right_side, name, (0, 1))
    count = len(rows) if rows.ndim == 2 else 1
    if side.shape not in ((), (count,)):
        raise ValueError(f"{name} must hold one number for each of {count} rows, but has shape {side.shape}")
    known = checks.concrete(side)
    if known is not None and not np.all(known > -np.inf if may_be_infinite else np.isfinite(known)):
        raise ValueError(f"{name} holds NaN or {'-inf' if may_be_infinite else 'infinity'}")
    if rows.ndim == 2:
        labels.aligned(labels.along_rows(matrix, "matrix"), labels.along_rows(right_side, name))
    labels.remember(owner, (labels.along_columns if rows.ndim == 2 else labels.along_rows)(matrix, "matrix"))
    return rows, side


def _member(label: str, matrix: Array, side: Array, layout: Layout, is_equality: bool) -> Member:
    rows = jnp.atleast_2d(matrix)
    checks.same_size(f"a row of the matrix of {label}", rows.shape[1], layout.size)
    bound = jnp.broadcast_to(side.astype(layout.dtype), (len(rows),))
    return Member.of(
        Linear(rows.astype(layout.dtype), bound, is_equality), label, array_form(bound.shape, layout)
    )


class LinearEquality(CompositeSet):
    """The points with matrix·x = value, for dense rows on the flattened variable.

    A vector is one row, and a number is the value of every row. Rows may repeat or depend on one another.
    """

    matrix: Array
    value: Array

    def __init__(self, matrix: Any, value: Any) -> None:
        self.matrix, self.value = _checked_rows(self, matrix, value, "value", may_be_infinite=False)

    def members_for(self, layout: Layout, path: str) -> Member:
        return _member(labelled(self, path), self.matrix, self.value, layout, is_equality=True)


class LinearInequality(CompositeSet):
    """The points with matrix·x ≤ bound, for dense rows on the flattened variable.

    A vector is one row, and a number is the bound of every row. A bound of 1e20 or more switches its row off.
    """

    matrix: Array
    bound: Array

    def __init__(self, matrix: Any, bound: Any) -> None:
        self.matrix, self.bound = _checked_rows(self, matrix, bound, "bound", may_be_infinite=True)

    def members_for(self, layout: Layout, path: str) -> Member:
        return _member(labelled(self, path), self.matrix, self.bound, layout, is_equality=False)
