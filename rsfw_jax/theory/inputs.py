"""Checked float64 forms of the arguments that the formulas take."""

import math
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
TOLERANCE = 1e-4  # Admits inputs that were computed in float32.


def as_finite(name: str, value: ArrayLike) -> Floats:
    try:
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a concrete, dense array, got {type(value).__name__}.") from error
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity.")
    return array


def as_vector(name: str, value: ArrayLike, size: int) -> Floats:
    vector = as_finite(name, value)
    if vector.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},) to match rows, got {vector.shape}.")
    return vector


def as_symmetric(name: str, value: ArrayLike, size: int | None = None) -> Floats:
    matrix = as_finite(name, value)
    if matrix.ndim not in (1, 2) or matrix.size == 0 or matrix.shape[0] != matrix.shape[-1]:
        raise ValueError(f"{name} must be a square matrix or its diagonal, got shape {matrix.shape}.")
    if size not in (None, len(matrix)):
        raise ValueError(f"{name} must have size {size} to match rows, got shape {matrix.shape}.")
    if np.abs(matrix - matrix.T).max() > TOLERANCE * np.abs(matrix).max():
        raise ValueError(f"{name} must be symmetric.")
    return matrix


def as_spectrum(matrix: Floats, name: str, definite: bool = False) -> Floats:
    """Ascending eigenvalues of a matrix that must be positive semidefinite, or `definite`."""
    spectrum = np.sort(matrix) if matrix.ndim == 1 else np.linalg.eigvalsh(matrix)
    if spectrum[0] <= 0 if definite else spectrum[0] < -TOLERANCE * spectrum[-1]:
        kind = "definite" if definite else "semidefinite"
        raise ValueError(f"{name} must be positive {kind}, but has the eigenvalue {spectrum[0]:g}.")
    return np.asarray(spectrum, np.float64)


def as_section(rows: ArrayLike) -> Floats:
    section = as_finite("rows", rows)
    if section.ndim < 2 or not 1 <= section.shape[-2] <= section.shape[-1]:
        raise ValueError(f"rows must have shape batch + (d, n) with 1 ≤ d ≤ n, got {section.shape}.")
    if not np.allclose(section @ section.mT, np.eye(section.shape[-2]), atol=TOLERANCE):
        raise ValueError("rows must be orthonormal, as those of `haar` are.")
    return section


def check_dimensions(n: int, d: int, smallest: int) -> None:
    if not isinstance(n, Integral) or not isinstance(d, Integral):
        raise TypeError(f"n and d must be integers, got n = {n!r} and d = {d!r}.")
    if not smallest <= d <= n:
        raise ValueError(f"This bound needs {smallest} ≤ d ≤ n, got n = {n} and d = {d}.")


def check_number(name: str, value: float, zero: bool = False) -> None:
    if not math.isfinite(value) or value < 0 or (value == 0 and not zero):
        raise ValueError(f"{name} must be finite and {'at least 0' if zero else 'positive'}, got {value}.")
