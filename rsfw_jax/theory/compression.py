"""What a section does to the curvature of a quadratic and of an ellipsoid."""

import math

import numpy as np
from numpy.typing import ArrayLike

from .inputs import (
    TOLERANCE,
    Floats,
    as_section,
    as_spectrum,
    as_symmetric,
    as_vector,
    check_dimensions,
    check_number,
)
from .set_constants import ellipsoid_constants


def section_strong_convexity(rows: ArrayLike, metric: ArrayLike, x: ArrayLike, radius: float = 1.0) -> Floats:
    """β_sec, the strong convexity of the section through `x` of the ellipsoid xᵀMx ≤ radius².

    Subtract any centre from `x` first. The result is infinite where the section is a single point.
    """
    check_number("radius", radius)
    section = as_section(rows)
    matrix = as_symmetric("metric", metric, section.shape[-1])
    as_spectrum(matrix, "metric", definite=True)
    point = as_vector("x", x, section.shape[-1])
    normal = _times(point, matrix)
    slack = radius**2 - point @ normal
    if slack < -TOLERANCE * radius**2:
        raise ValueError(f"x is outside the ellipsoid: xᵀMx = {point @ normal:g} exceeds {radius**2:g}.")
    spectrum, basis = np.linalg.eigh(_times(section, matrix) @ section.mT)
    offset = np.einsum("...i,...ij->...j", section @ normal, basis)
    level = max(slack, 0.0) + np.sum(offset**2 / spectrum, axis=-1)
    with np.errstate(divide="ignore"):
        return spectrum[..., 0] / (2 * np.sqrt(level * spectrum[..., -1]))


def compressed_curvature(rows: ArrayLike, hessian: ArrayLike) -> Floats:
    """L_P = λ_max(P Q Pᵀ), the largest curvature of a quadratic within the section."""
    section = as_section(rows)
    compressed = _times(section, as_symmetric("hessian", hessian, section.shape[-1])) @ section.mT
    return np.linalg.eigvalsh(compressed).max(axis=-1)


def curvature_improvement(
    rows: ArrayLike, metric: ArrayLike, hessian: ArrayLike, x: ArrayLike, radius: float = 1.0
) -> Floats:
    """(β_sec / L_P) / (β_amb / L_amb): the measured gain in the short step's descent coefficient."""
    ambient_curvature = as_spectrum(as_symmetric("hessian", hessian), "hessian")[-1]
    if ambient_curvature == 0:
        raise ValueError("hessian is zero, so there is no curvature to improve on.")
    ambient = ellipsoid_constants(metric, radius).strong_convexity / ambient_curvature
    with np.errstate(divide="ignore"):
        return (
            section_strong_convexity(rows, metric, x, radius) / compressed_curvature(rows, hessian) / ambient
        )


def compression_error(matrix: ArrayLike, d: int, failure_probability: float, *, constant: float) -> float:
    """err_H(d, η): with probability 1 - η, the eigenvalues of P H Pᵀ are this close to tr(H)/n.

    `constant` is the paper's universal constant C, for which it gives no value.
    """
    spectrum = as_spectrum(as_symmetric("matrix", matrix), "matrix")
    check_dimensions(len(spectrum), d, smallest=1)
    check_number("constant", constant)
    if not 0 < failure_probability < 1:
        raise ValueError(f"failure_probability must lie strictly between 0 and 1, got {failure_probability}.")
    centred = spectrum - spectrum.mean()
    width = d + math.log(2 / failure_probability)
    spread = np.linalg.norm(centred) * math.sqrt(width) + np.abs(centred).max() * width
    return float(constant * spread / len(spectrum))


def _times(rows: Floats, matrix: Floats) -> Floats:
    return rows * matrix if matrix.ndim == 1 else rows @ matrix
