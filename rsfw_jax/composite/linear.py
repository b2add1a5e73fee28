"""Bounds on the entries, and linear equalities and inequalities."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from ..inputs import checks, labels
from ..inputs.layout import Layout, is_number_list
from .base import CompositeSet, labelled
from .members import FlatBounds, FlatRows, Member, Place


def _as_arrays(bound: Any, name: str) -> Any:
    if bound is None:
        raise TypeError(f"{name} must be a number or a pytree of arrays; for no bound, leave it out")
    return jax.tree.map(
        lambda leaf: checks.real_array(leaf, name, np.ndim(leaf)), bound, is_leaf=is_number_list
    )


def _spread(bound: Any, layout: Layout, name: str) -> Array:
    """A bound as a flat vector. Each of its leaves is broadcast to the variable's leaves below it."""
    if isinstance(bound, jax.Array) and bound.shape in ((), (layout.size,)):
        return jnp.broadcast_to(bound.astype(layout.dtype), (layout.size,))
    shapes = layout.structure.unflatten([jax.ShapeDtypeStruct(each, layout.dtype) for each in layout.shapes])
    try:
        spread = jax.tree.map(
            lambda leaf, part: jax.tree.map(lambda form: jnp.broadcast_to(leaf, form.shape), part),
            bound,
            shapes,
        )
    except ValueError as error:
        given, wanted = (jax.tree.map(lambda leaf: leaf.shape, tree) for tree in (bound, shapes))
        raise ValueError(f"{name} has shapes {given}, but the variable has {wanted}") from error
    return jnp.concatenate([leaf.ravel().astype(layout.dtype) for leaf in jax.tree.leaves(spread)])


class Bounds(CompositeSet):
    """The points with lower ≤ x ≤ upper, entry by entry.

    Each bound is a number, a pytree like the variable whose leaves are broadcast, or a flat vector. Entries
    may be infinite, and equal bounds fix an entry.
    """

    lower: Any
    upper: Any
    _is_finite: bool = eqx.field(static=True, repr=False)

    def __init__(self, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        self.lower, self.upper = _as_arrays(lower, "lower"), _as_arrays(upper, "upper")
        labels.remember(self, labels.aligned(*map(labels.like_variable, (lower, upper), ("lower", "upper"))))
        lows, highs = (
            [checks.concrete(leaf) for leaf in jax.tree.leaves(each)] for each in (self.lower, self.upper)
        )
        self._is_finite = all(leaf is not None and bool(np.isfinite(leaf).all()) for leaf in lows + highs)
        for name, leaves, forbidden in (("lower", lows, np.inf), ("upper", highs, -np.inf)):
            if any(leaf is not None and np.any(np.isnan(leaf) | (leaf == forbidden)) for leaf in leaves):
                raise ValueError(f"{name} of Bounds holds NaN or {forbidden}")
        if len(lows) == len(highs) == 1 and (low := lows[0]) is not None and (high := highs[0]) is not None:
            is_comparable = low.shape == high.shape or () in (low.shape, high.shape)
            if is_comparable and np.any(low > high):
                raise ValueError(f"Bounds is empty: lower exceeds upper by up to {np.max(low - high)}")

    def members_at(self, place: Place) -> Member:
        label = labelled(self, place)
        place.layout.require_real(label, "bound the real and imaginary parts as leaves of their own")
        lower = _spread(self.lower, place.layout, f"lower of {label}")
        upper = _spread(self.upper, place.layout, f"upper of {label}")
        return Member(FlatBounds(lower, upper, self._is_finite), place.start, place.layout, label)


def _checked_rows(
    owner: CompositeSet, matrix: Any, right_side: Any, name: str, may_be_infinite: bool
) -> tuple[Array, Array]:
    rows = checks.real_array(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix, "matrix", (1, 2))
    side = checks.real_array(right_side, name, (0, 1))
    count = len(rows) if rows.ndim == 2 else 1
    if side.shape not in ((), (count,)):
        raise ValueError(f"{name} must hold one number for each of {count} rows, but has shape {side.shape}")
    if (known := checks.concrete(rows)) is not None and not np.isfinite(known).all():
        raise ValueError("matrix holds NaN or infinity")
    known = checks.concrete(side)
    if known is not None and not np.all(known > -np.inf if may_be_infinite else np.isfinite(known)):
        raise ValueError(f"{name} holds NaN or {'-inf' if may_be_infinite else 'infinity'}")
    if rows.ndim == 2:
        labels.aligned(labels.along_rows(matrix, "matrix"), labels.along_rows(right_side, name))
    labels.remember(owner, (labels.along_columns if rows.ndim == 2 else labels.along_rows)(matrix, "matrix"))
    return rows, side


def _member(owner: CompositeSet, matrix: Array, side: Array, place: Place, is_equality: bool) -> Member:
    layout, label, rows = place.layout, labelled(owner, place), jnp.atleast_2d(matrix)
    checks.same_size(f"a row of the matrix of {label}", rows.shape[1], layout.size)
    bound = jnp.broadcast_to(side.astype(layout.dtype), (len(rows),))
    return Member(FlatRows(rows.astype(layout.dtype), bound, is_equality), place.start, layout, label)


class LinearEquality(CompositeSet):
    """The points with matrix·x = value, for up to some hundreds of rows on the flattened variable.

    A vector is one row, and a number is the value of every row. Rows may repeat or depend on one another.
    """

    matrix: Array
    value: Array

    def __init__(self, matrix: Any, value: Any) -> None:
        self.matrix, self.value = _checked_rows(self, matrix, value, "value", may_be_infinite=False)

    def members_at(self, place: Place) -> Member:
        return _member(self, self.matrix, self.value, place, is_equality=True)


class LinearInequality(CompositeSet):
    """The points with matrix·x ≤ bound, for up to some hundreds of rows on the flattened variable.

    A vector is one row, and a number is the bound of every row. An infinite bound switches its row off.
    """

    matrix: Array
    bound: Array

    def __init__(self, matrix: Any, bound: Any) -> None:
        self.matrix, self.bound = _checked_rows(self, matrix, bound, "bound", may_be_infinite=True)

    def members_at(self, place: Place) -> Member:
        return _member(self, self.matrix, self.bound, place, is_equality=False)
