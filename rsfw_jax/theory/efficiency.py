"""The share of a ball's Frank-Wolfe gap that a section keeps."""

import math

import numpy as np
from numpy.typing import ArrayLike

from .inputs import (
    TOLERANCE,
    Floats,
    as_section,
    as_vector,
    check_dimensions,
)


def interior_efficiency(rows: ArrayLike, u: ArrayLike, v: ArrayLike) -> Floats:
    """γ(P; u, v): the share of the unit ball's Frank-Wolfe gap that the section keeps.

    `u` is the unit gradient and `v` leads from the iterate to the centre, with ‖v‖ ≤ 1 and ⟨u, v⟩ < 1.
    """
    seen_u, seen_v, slack, full_gap = _ball_terms(rows, u, v)
    section_radius = np.sqrt(slack + np.vecdot(seen_v, seen_v))
    return (np.linalg.norm(seen_u, axis=-1) * section_radius - np.vecdot(seen_u, seen_v)) / full_gap


def boundary_efficiency(rows: ArrayLike, u: ArrayLike, v: ArrayLike) -> Floats:
    """Γ(P; u, v) = (‖Pu‖ ‖Pv‖ - ⟨Pu, Pv⟩) / (1 - ⟨u, v⟩): at most γ, and equal to it when ‖v‖ = 1."""
    seen_u, seen_v, _, full_gap = _ball_terms(rows, u, v)
    lengths = np.linalg.norm(seen_u, axis=-1) * np.linalg.norm(seen_v, axis=-1)
    return (lengths - np.vecdot(seen_u, seen_v)) / full_gap


def efficiency_interval(n: int, d: int) -> tuple[float, float]:
    """(c_{n,d}, d/n), which holds E[Γ] for Haar sections with d ≥ 3. c_{n,3} is not positive once n ≥ 9."""
    check_dimensions(n, d, smallest=3)
    return (d * (n - 1) - 4 * (n - d)) / (n * (n - 1)), d / n


def determinant_bound(n: int, d: int) -> float:
    """(d - 1) / (96 (n - 1)), a lower bound on E[Γ] that is positive for every d ≥ 2."""
    check_dimensions(n, d, smallest=2)
    return (d - 1) / (96 * (n - 1))


def _ball_terms(rows: ArrayLike, u: ArrayLike, v: ArrayLike) -> tuple[Floats, Floats, float, float]:
    """Pu, Pv, 1 - ‖v‖² and 1 - ⟨u, v⟩, with rounding in the lengths of u and v removed."""
    section = as_section(rows)
    gradient, inward = as_vector("u", u, section.shape[-1]), as_vector("v", v, section.shape[-1])
    gradient_length, inward_length = math.sqrt(gradient @ gradient), math.sqrt(inward @ inward)
    if abs(gradient_length - 1) > TOLERANCE:
        raise ValueError(f"u must be a unit vector, but its norm is {gradient_length:g}.")
    if inward_length > 1 + TOLERANCE:
        raise ValueError(f"v must lie in the unit ball, but its norm is {inward_length:g}.")
    gradient, inward = gradient / gradient_length, inward / max(inward_length, 1.0)
    full_gap = float(1 - gradient @ inward)
    if full_gap < 1e-14:
        raise ValueError("u equals v to working precision, so the full gap is zero and has no ratio.")
    return section @ gradient, section @ inward, max(1 - inward_length**2, 0.0), full_gap
