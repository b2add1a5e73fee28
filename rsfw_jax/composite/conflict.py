"""By how much equalities contradict one another. It is computed on the host, once a set has been refused."""

import jax
import numpy as np

from ..inputs import checks
from ..interior.equalities import DEPENDENT_ROUNDINGS
from .members import FlatBounds, FlatRows, Members


def _equalities(members: Members) -> tuple[np.ndarray, np.ndarray]:
    """Their matrix and right side in float64, on the entries that bounds do not fix."""
    lower, upper = np.full(members.size, -np.inf), np.full(members.size, np.inf)
    for member, bounds in members.of_kind(FlatBounds):
        lower[member.span] = np.maximum(lower[member.span], np.asarray(bounds.lower))
        upper[member.span] = np.minimum(upper[member.span], np.asarray(bounds.upper))
    matrices, sides = [np.zeros((0, members.size))], [np.zeros(0)]
    for member, rows in members.of_kind(FlatRows):
        if rows.is_equality:
            matrices.append(np.pad(rows.matrix, ((0, 0), (member.start, members.size - member.span.stop))))
            sides.append(np.asarray(rows.bound))
    matrix, is_fixed = np.concatenate(matrices), lower == upper
    return matrix[:, ~is_fixed], np.concatenate(sides) - matrix[:, is_fixed] @ lower[is_fixed]


def _or_one(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1)


def describe_conflict(members: Members) -> str:
    """A sentence with the size of the conflict. It is empty if there is none, or if the data are traced."""
    data = jax.tree.leaves(
        [content for kind in (FlatBounds, FlatRows) for _, content in members.of_kind(kind)]
    )
    if any(checks.concrete(leaf) is None for leaf in data):
        return ""
    matrix, side = _equalities(members)
    matrix = matrix / _or_one(np.max(np.abs(matrix), axis=0, initial=0))
    lengths = _or_one(np.linalg.norm(matrix, axis=1))
    matrix, residual = matrix / lengths[:, None], side / lengths
    cutoff = DEPENDENT_ROUNDINGS * np.finfo(data[0].dtype).eps
    for _ in range(2):  # The second pass removes the rounding of the first, which large sides make large.
        residual = residual - matrix @ np.linalg.lstsq(matrix, residual, cutoff)[0]
    # The residual is orthogonal to the columns, so the rows cancel when it is taken as their weights.
    if (largest := np.max(np.abs(residual) / lengths, initial=0)) == 0:
        return ""
    amount = residual @ residual / largest
    return (
        f" They conflict by {amount:.2g}: a combination of the rows, with weights of at most 1, reads "
        f"0 = {amount:.2g}. If that is only the data's rounding, leave out a row that the others imply."
    )
