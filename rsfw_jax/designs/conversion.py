"""Recognising the forms in which a user may give a design."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax import Array

from ..inputs import checks
from ..inputs.containers import from_table, is_sparse
from ..inputs.ranks import require_unbatched
from ..linalg.conversion import as_action
from ..linalg.sparse import canonical_csr
from .base import Design
from .fourier import FourierFeatures
from .function import LinearFunction
from .sparse import SparseDesign, Triplets


def checked_features(features: Any, name: str) -> Array | FourierFeatures:
    require_unbatched(features)
    return features if isinstance(features, FourierFeatures) else checks.real_array(features, name, 2)


def checked_design(design: Any, count_rows: Callable[[], int]) -> Array | Design:
    """A dense design stays an array. A function has no shape, so `count_rows` gives its height."""
    if is_sparse(design):
        return _sparse(design)
    design = from_table(design, "design")
    action = as_action(design, "design")
    return checked_features(design, "design") if action is None else LinearFunction(action, count_rows())


def _sparse(matrix: Any) -> Design:
    if len(matrix.shape) != 2 or 0 in matrix.shape:
        raise ValueError(f"design must be a matrix with rows and columns, but has shape {matrix.shape}")
    if np.issubdtype(matrix.dtype, np.complexfloating):
        raise TypeError(f"design must be real, but has dtype {matrix.dtype}")
    if not scipy.sparse.issparse(matrix):
        matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
        if not hasattr(matrix, "update_layout"):
            raise TypeError(f"design is a {type(matrix).__name__} of JAX; give a BCOO, a BCSR or SciPy's")
        if matrix.n_batch or matrix.n_dense:
            matrix = matrix.update_layout(n_batch=0, n_dense=0)
        values, indices = checks.concrete(matrix.data), checks.concrete(matrix.indices)
        if values is None or indices is None:
            entries = checks.real_array(matrix.data, "design", 1)
            return Triplets(matrix.indices[:, 0], matrix.indices[:, 1], entries, tuple(matrix.shape))
        is_entry = np.all(indices < matrix.shape, axis=1)
        matrix = scipy.sparse.coo_array((values[is_entry], tuple(indices[is_entry].T)), matrix.shape)
    is_single = matrix.dtype == np.float32
    matrix = canonical_csr(matrix, np.float32 if is_single else jax.dtypes.canonicalize_dtype(float))
    if not np.isfinite(matrix.data).all():
        raise ValueError("design holds NaN or infinity")
    return SparseDesign.of(matrix)
