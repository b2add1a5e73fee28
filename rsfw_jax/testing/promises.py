"""Stating a contract's promises, and the tolerance within which they must hold."""

from typing import Any

import jax
import numpy as np

# It allows for rounding error, magnified by mildly ill-conditioned random rows and by iterative oracles.
_DEFAULT_RTOL = {"float32": 2e-3, "float64": 1e-6}


def tolerance(rtol: float | None, dtype: np.dtype) -> float:
    return _DEFAULT_RTOL[dtype.name] if rtol is None else rtol


def require(subject: str, holds: Any, promise: str) -> None:
    if not np.all(holds):
        raise AssertionError(f"the {subject} breaks its contract: {promise}")


def agree(found: Any, expected: Any, rtol: float) -> bool:
    """Whether two pytrees have the same shapes and values, to within `rtol` times their largest entry."""
    ours, theirs = jax.tree.leaves(found), jax.tree.leaves(expected)
    if [np.shape(leaf) for leaf in ours] != [np.shape(leaf) for leaf in theirs]:
        return False
    scale = max((np.max(np.abs(leaf), initial=0) for leaf in ours + theirs), default=0)
    return all(np.all(np.abs(one - other) <= rtol * scale) for one, other in zip(ours, theirs, strict=True))


def require_pairs(subject: str, pairs: dict[str, tuple[Any, Any]], rtol: float) -> None:
    """Check in order that each promise's pair of found and expected values agrees."""
    for promise, (found, expected) in pairs.items():
        require(subject, agree(found, expected, rtol), promise)
