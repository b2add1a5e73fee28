"""Warnings for pandas tables that have the same labels in different orders, since all are read by position.

The labels of a set or an objective are kept outside its pytree, so they cause no recompilation.
"""

import itertools
import sys
import warnings
import weakref
from typing import Any, NamedTuple

import jax
import numpy as np

from .containers import is_table

_PACKAGE = __name__.partition(".")[0]


class Axis(NamedTuple):
    """The labels along one axis of an argument."""

    argument: str
    keyword: str
    """What `reindex` calls the axis."""
    labels: Any
    path: tuple[Any, ...] = ()
    """The part of the variable that it labels."""
    dimension: int | None = None
    """The axis of that part, counted from the last, if that is known."""

    def may_label_same_entries(self, other: "Axis") -> bool:
        is_same_part = all(ours == theirs for ours, theirs in zip(self.path, other.path, strict=False))
        return is_same_part and (
            None in (self.dimension, other.dimension) or self.dimension == other.dimension
        )


# The labelled axes of the tables that an object was built from, keyed by its `id` and dropped with it.
_remembered: dict[int, list[Axis]] = {}


def remember(owner: Any, axes: list[Axis]) -> None:
    if axes:
        _remembered[id(owner)] = axes
        weakref.finalize(owner, _remembered.pop, id(owner), None)


def _of_table(value: Any, name: str) -> list[Axis]:
    indexes = getattr(value, "axes", ()) if is_table(value) else ()
    return [Axis(name, keyword, index) for keyword, index in zip(("index", "columns"), indexes, strict=False)]


def along_rows(value: Any, name: str) -> list[Axis]:
    """The index of a table, or that of the table from which features or a kernel were built."""
    return _remembered.get(id(value)) or _of_table(value, name)[:1]


def along_columns(value: Any, name: str) -> list[Axis]:
    return _of_table(value, name)[1:]


def _is_remembered(node: Any) -> bool:
    return id(node) in _remembered


def within(tree: Any, name: str) -> list[list[Axis]]:
    """A group for each axis of each table in `tree`, and for each object in it that was built from tables."""
    if "pandas" not in sys.modules:
        return []
    groups = []
    for path, node in jax.tree.leaves_with_path(tree, is_leaf=_is_remembered):
        if _is_remembered(node):
            groups.append(_remembered[id(node)])
        elif is_table(node):
            groups += [[axis] for axis in _of_table(node, name + jax.tree_util.keystr(path))]
    return groups


def of_parts(parts: list[tuple[Any, Any]], name: str) -> list[Axis]:
    """The labelled axes in `parts`, each a pair of a path in the variable and the object for that part."""
    return [
        axis._replace(path=path + axis.path)
        for path, part in parts
        for axis in aligned(*within(part, name + jax.tree_util.keystr(path)))
    ]


def like_variable(tree: Any, name: str) -> list[Axis]:
    """The axes of the tables in a pytree that has the variable's structure, or a prefix of it."""
    return [
        axis._replace(path=path, dimension=dimension)
        for path, leaf in jax.tree.leaves_with_path(tree)
        if is_table(leaf)
        for dimension, axis in enumerate(_of_table(leaf, name + jax.tree_util.keystr(path)), -leaf.ndim)
    ]


def _first_misplaced(first: Any, second: Any) -> int | None:
    """Where two indexes first differ, if they hold the same labels in different orders."""
    if len(first) != len(second) or first.equals(second):
        return None
    # Codes compare alike whatever the labels' types, and whether or not some are missing.
    ours, theirs = np.split(first.astype(object).append(second.astype(object)).factorize()[0], 2)
    if np.array_equal(ours, theirs) or not np.array_equal(np.sort(ours), np.sort(theirs)):
        return None
    return int(np.argmax(ours != theirs))


def _level_of_caller() -> int:
    """The `stacklevel` of the user's own line. Python shows a warning once for each line that it names."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in (_PACKAGE, "equinox"):
        frame, level = frame.f_back, level + 1
    return level


def aligned(*groups: list[Axis]) -> list[Axis]:
    """All the axes, after a warning if two of different groups have the same labels in different orders."""
    pairs = (pair for both in itertools.combinations(groups, 2) for pair in itertools.product(*both))
    for first, second in pairs:
        place = (
            _first_misplaced(first.labels, second.labels) if first.may_label_same_entries(second) else None
        )
        if place is not None:
            ours, theirs = (axis.labels[place : place + 1].tolist()[0] for axis in (first, second))
            warnings.warn(
                f"The {first.keyword} of {first.argument} and the {second.keyword} of {second.argument} hold "
                f"the same labels in different orders: position {place} has {ours!r} in one and {theirs!r} "
                "in the other. Tables are read by position, so their entries are mismatched. Align them with "
                f"{second.argument}.reindex({second.keyword}={first.argument}.{first.keyword}), "
                "or pass .to_numpy() if the positions are meant.",
                stacklevel=_level_of_caller(),
            )
            break
    return [axis for group in groups for axis in group]


def of_square(matrix: Any, name: str, *others: list[Axis]) -> list[Axis]:
    """As `aligned`, for the rows and the columns of a symmetric matrix, and what goes with them."""
    return aligned(along_rows(matrix, name), along_columns(matrix, name), *others)
