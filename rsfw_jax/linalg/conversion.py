"""Recognising the forms in which a user may give a symmetric matrix."""

from collections.abc import Callable
from typing import Any

import jax
import scipy.sparse
import scipy.sparse.linalg

from ..inputs import checks
from ..inputs.containers import from_table, is_sparse
from .operators import Dense, Diagonal, MatrixFree, Operator
from .sparse import Sparse


def _matrix_vector_product(linear_operator: Any, vector: jax.Array) -> jax.Array:
    return linear_operator.mv(vector)


def as_action(matrix: Any, name: str) -> Callable[[Any], Any] | None:
    """The function v ↦ Mv, if `matrix` is that or has it as a method `mv`."""
    if isinstance(matrix, scipy.sparse.linalg.LinearOperator):
        raise TypeError(
            f"{name} is a SciPy LinearOperator, which JAX cannot trace; give a JAX function v -> Mv"
        )
    if hasattr(matrix, "mv"):
        return jax.tree_util.Partial(_matrix_vector_product, matrix)
    return matrix if callable(matrix) else None


def as_operator(matrix: Any, name: str) -> Operator:
    """An operator from a diagonal, a dense or sparse matrix, an object with `mv`, or a function."""
    if isinstance(matrix, Operator):
        return matrix
    if scipy.sparse.issparse(matrix):
        return Sparse(matrix, name)
    if is_sparse(matrix):
        raise TypeError(
            f"{name} is a sparse {type(matrix).__name__} of JAX; "
            "give a SciPy sparse matrix, the function lambda v: M @ v, or M.todense()"
        )
    matrix = from_table(matrix, name)  # First, since a table's labels are attributes: one may be "mv".
    if (action := as_action(matrix, name)) is not None:
        return MatrixFree(action)
    array = checks.real_array(matrix, name, (1, 2))
    if array.ndim == 1:
        return Diagonal(array)
    if array.shape[0] != array.shape[1]:
        raise ValueError(f"{name} must be square, but has shape {array.shape}")
    return Dense(array)
