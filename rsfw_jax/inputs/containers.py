"""Other libraries' containers: pandas tables become arrays, and sparse matrices are told apart.

Neither pandas nor JAX's sparse module is imported: a caller who has one of their objects has imported them.
"""

import sys
from typing import Any

import jax
import numpy as np
import scipy.sparse

_NUMERIC_KINDS = "biufc"
_NOT_NUMBERS = dict.fromkeys("UST", "text") | {"O": "Python objects", "M": "dates", "m": "durations"}


def is_table(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(
        value, (pandas.DataFrame, pandas.Series, pandas.Index, pandas.api.extensions.ExtensionArray)
    )


def is_sparse(value: Any) -> bool:
    module = sys.modules.get("jax.experimental.sparse")
    return scipy.sparse.issparse(value) or (module is not None and isinstance(value, module.JAXSparse))


def _is_numeric(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in _NUMERIC_KINDS


def require_numbers(value: Any, name: str) -> None:
    """Raise if `value` is a NumPy array of text, dates or Python objects."""
    if isinstance(value, np.ndarray) and (held := _NOT_NUMBERS.get(value.dtype.kind)):
        example = f", such as {value.flat[:1].tolist()[0]!r}" if value.size else ""
        raise TypeError(
            f"{name} must hold real numbers, but holds {held} (dtype {value.dtype}){example}. "
            "Convert numbers with .astype(float), and encode classes as 0, 1, ... with "
            "np.unique(..., return_inverse=True)[1]."
        )


def _column(column: Any, name: str) -> np.ndarray:
    """A pandas column of any dtype that holds numbers. Missing values become NaN."""
    if _is_numeric(column.dtype):
        return np.asarray(column)
    missing = np.asarray(column.isna())
    present = np.asarray(column[~missing])
    if present.dtype == object and all(np.isscalar(entry) for entry in present):
        present = np.array(present.tolist())
    if not _is_numeric(present.dtype):
        raise TypeError(f"{name} must hold numbers, but has dtype {column.dtype}; encode it or leave it out")
    if not missing.any():
        return present
    values = np.full(len(missing), np.nan, np.result_type(present.dtype, np.float32))
    values[~missing] = present
    return values


def from_table(value: Any, name: str) -> Any:
    """A DataFrame or a Series as a NumPy array, by position. Anything else is returned as it is."""
    if not is_table(value):
        return value
    if value.ndim == 1:
        return _column(value, name)
    if value.shape[1] == 0:
        raise ValueError(f"{name} is a DataFrame with no columns")
    if all(_is_numeric(dtype) for dtype in value.dtypes):
        return value.to_numpy(np.result_type(*set(value.dtypes)))
    return np.stack([_column(column, f"column {label!r} of {name}") for label, column in value.items()], 1)


def tables_as_arrays(tree: Any, name: str) -> Any:
    """`tree` with `from_table` applied to its leaves."""
    if not any(map(is_table, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: from_table(leaf, name), tree)


def dense(value: Any, name: str) -> Any:
    """`value`, ready for `jnp.asarray`. A sparse matrix raises here, where `asarray` would fail slowly."""
    require_numbers(value, name)
    if not is_sparse(value):
        return from_table(value, name)
    is_scipy = scipy.sparse.issparse(value)
    raise TypeError(
        f"{name} is a sparse {type(value).__name__}, but must be a dense array: "
        f"convert it with {'.toarray()' if is_scipy else '.todense()'}. To keep data sparse, make them the "
        "design of a LinearModel, or pass a BCOO matrix through args to a plain function."
    )
