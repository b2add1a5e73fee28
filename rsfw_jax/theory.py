"""The computable constants and bounds of Poirion, Pokutta and Takeda's analysis.

These are diagnostics: they take concrete NumPy or JAX arrays, compute with NumPy in float64, and cannot be
traced. `rows` is a section P with orthonormal rows, of shape `batch + (d, n)`, and results have shape
`batch`. A `metric` M or `hessian` Q is a dense symmetric matrix or, if 1-D, its diagonal.
"""

import math
from numbers import Integral
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

__all__ = [
    "Geometry",
    "ball_geometry",
    "boundary_efficiency",
    "compressed_curvature",
    "compression_error",
    "curvature_improvement",
    "determinant_bound",
    "efficiency_interval",
    "ellipsoid_geometry",
    "finite_sum_bound",
    "interior_efficiency",
    "open_loop_bound",
    "oracle_quality",
    "parallel_body_strong_convexity",
    "section_strong_convexity",
]

_Array = NDArray[np.float64]
_TOLERANCE = 1e-4  # Admits inputs that were computed in float32.


def interior_efficiency(rows: ArrayLike, u: ArrayLike, v: ArrayLike) -> _Array:
    """γ(P; u, v): the share of the unit ball's Frank-Wolfe gap that the section keeps.

    `u` is the unit gradient and `v` leads from the iterate to the centre, with ‖v‖ ≤ 1 and ⟨u, v⟩ < 1.
    """
    seen_u, seen_v, slack, full_gap = _ball_terms(rows, u, v)
    section_radius = np.sqrt(slack + np.vecdot(seen_v, seen_v))
    return (np.linalg.norm(seen_u, axis=-1) * section_radius - np.vecdot(seen_u, seen_v)) / full_gap


def boundary_efficiency(rows: ArrayLike, u: ArrayLike, v: ArrayLike) -> _Array:
    """Γ(P; u, v) = (‖Pu‖ ‖Pv‖ - ⟨Pu, Pv⟩) / (1 - ⟨u, v⟩): at most γ, and equal to it when ‖v‖ = 1."""
    seen_u, seen_v, _, full_gap = _ball_terms(rows, u, v)
    lengths = np.linalg.norm(seen_u, axis=-1) * np.linalg.norm(seen_v, axis=-1)
    return (lengths - np.vecdot(seen_u, seen_v)) / full_gap


def efficiency_interval(n: int, d: int) -> tuple[float, float]:
    """(c_{n,d}, d/n), which holds E[Γ] for Haar sections with d ≥ 3. c_{n,3} is not positive once n ≥ 9."""
    _check_dimensions(n, d, smallest=3)
    return (d * (n - 1) - 4 * (n - d)) / (n * (n - 1)), d / n


def determinant_bound(n: int, d: int) -> float:
    """(d - 1) / (96 (n - 1)), a lower bound on E[Γ] that is positive for every d ≥ 2."""
    _check_dimensions(n, d, smallest=2)
    return (d - 1) / (96 * (n - 1))


class Geometry(NamedTuple):
    """A set's strong convexity β_C, the radius R_min of a ball that rolls inside it, and its diameter D."""

    strong_convexity: float
    rolling_radius: float
    diameter: float

    @property
    def comparison_factor(self) -> float:
        """κ_unif = min(2 β_C R_min, R_min / D): the share of the gap that an inscribed ball keeps."""
        for name, value in self._asdict().items():
            _check_number(name, value)
        return self.rolling_radius * min(2 * self.strong_convexity, 1 / self.diameter)


def ball_geometry(radius: float) -> Geometry:
    """The constants of a Euclidean ball."""
    return ellipsoid_geometry([1.0], radius)


def ellipsoid_geometry(metric: ArrayLike, radius: float = 1.0) -> Geometry:
    """The sharp constants of (x - c)ᵀM(x - c) ≤ radius². Only M's extreme eigenvalues matter."""
    _check_number("radius", radius)
    spectrum = _spectrum(_symmetric("metric", metric), "metric", definite=True)
    longest, shortest = float(radius / np.sqrt(spectrum[0])), float(radius / np.sqrt(spectrum[-1]))
    return Geometry(shortest / (2 * longest**2), shortest**2 / longest, 2 * longest)


def parallel_body_strong_convexity(strong_convexity: float, epsilon: float) -> float:
    """β_C / (1 + 2 ε β_C), the strong convexity of C + εB."""
    _check_number("strong_convexity", strong_convexity)
    _check_number("epsilon", epsilon, zero=True)
    return strong_convexity / (1 + 2 * epsilon * strong_convexity)


def oracle_quality(geometry: Geometry, n: int, d: int) -> float:
    """β₀: a Haar section's expected gap is at least β₀ times the full gap.

    It is κ_unif times the larger of c_{n,d} and the determinant bound, so it is positive for every d ≥ 2.
    """
    efficiency = determinant_bound(n, d)
    if d >= 3:
        efficiency = max(efficiency, efficiency_interval(n, d)[0])
    return geometry.comparison_factor * efficiency


def open_loop_bound(
    step: ArrayLike, *, initial_error: float, lipschitz: float, diameter: float, beta0: float
) -> _Array:
    """M / (k + 2/β₀), the bound on E[f(x_k) - f*] under the step sizes 2 / (β₀k + 2).

    `step` is k, a number or an array, and `initial_error` is f(x₀) - f*.
    """
    return _sublinear_bound(step, initial_error, lipschitz, diameter, beta0, noise=0.0)


def finite_sum_bound(
    step: ArrayLike,
    *,
    initial_error: float,
    lipschitz: float,
    diameter: float,
    beta0: float,
    gradient_deviation: float,
    a_mb: float,
) -> _Array:
    """M_fs / (k + 2/β₀), the open-loop bound with mini-batches of ⌈(k + 2/β₀)² / A_mb⌉ terms.

    `gradient_deviation` is σ_fs, the largest root mean square of ∇f_i - ∇f over the set.
    """
    _check_number("gradient_deviation", gradient_deviation, zero=True)
    _check_number("a_mb", a_mb)
    noise = gradient_deviation * math.sqrt(a_mb)
    return _sublinear_bound(step, initial_error, lipschitz, diameter, beta0, noise)


def section_strong_convexity(rows: ArrayLike, metric: ArrayLike, x: ArrayLike, radius: float = 1.0) -> _Array:
    """β_sec, the strong convexity of the section through `x` of the ellipsoid xᵀMx ≤ radius².

    Subtract any centre from `x` first. The result is infinite where the section is a single point.
    """
    _check_number("radius", radius)
    section = _section(rows)
    matrix = _symmetric("metric", metric, section.shape[-1])
    _spectrum(matrix, "metric", definite=True)
    point = _vector("x", x, section.shape[-1])
    normal = _times(point, matrix)
    slack = radius**2 - point @ normal
    if slack < -_TOLERANCE * radius**2:
        raise ValueError(f"x is outside the ellipsoid: xᵀMx = {point @ normal:g} exceeds {radius**2:g}.")
    spectrum, basis = np.linalg.eigh(_times(section, matrix) @ section.mT)
    offset = np.einsum("...i,...ij->...j", section @ normal, basis)
    level = max(slack, 0.0) + np.sum(offset**2 / spectrum, axis=-1)
    with np.errstate(divide="ignore"):
        return spectrum[..., 0] / (2 * np.sqrt(level * spectrum[..., -1]))


def compressed_curvature(rows: ArrayLike, hessian: ArrayLike) -> _Array:
    """L_P = λ_max(P Q Pᵀ), the largest curvature of a quadratic within the section."""
    section = _section(rows)
    compressed = _times(section, _symmetric("hessian", hessian, section.shape[-1])) @ section.mT
    return np.linalg.eigvalsh(compressed).max(axis=-1)


def curvature_improvement(
    rows: ArrayLike, metric: ArrayLike, hessian: ArrayLike, x: ArrayLike, radius: float = 1.0
) -> _Array:
    """(β_sec / L_P) / (β_amb / L_amb): the measured gain in the short step's descent coefficient."""
    ambient_curvature = _spectrum(_symmetric("hessian", hessian), "hessian")[-1]
    if ambient_curvature == 0:
        raise ValueError("hessian is zero, so there is no curvature to improve on.")
    ambient = ellipsoid_geometry(metric, radius).strong_convexity / ambient_curvature
    with np.errstate(divide="ignore"):
        return (
            section_strong_convexity(rows, metric, x, radius) / compressed_curvature(rows, hessian) / ambient
        )


def compression_error(matrix: ArrayLike, d: int, failure_probability: float, *, constant: float) -> float:
    """err_H(d, η): with probability 1 - η, the eigenvalues of P H Pᵀ are this close to tr(H)/n.

    `constant` is the paper's universal constant C, for which it gives no value.
    """
    spectrum = _spectrum(_symmetric("matrix", matrix), "matrix")
    _check_dimensions(len(spectrum), d, smallest=1)
    _check_number("constant", constant)
    if not 0 < failure_probability < 1:
        raise ValueError(f"failure_probability must lie strictly between 0 and 1, got {failure_probability}.")
    centred = spectrum - spectrum.mean()
    width = d + math.log(2 / failure_probability)
    spread = np.linalg.norm(centred) * math.sqrt(width) + np.abs(centred).max() * width
    return float(constant * spread / len(spectrum))


def _sublinear_bound(
    step: ArrayLike, initial_error: float, lipschitz: float, diameter: float, beta0: float, noise: float
) -> _Array:
    _check_number("initial_error", initial_error, zero=True)
    _check_number("lipschitz", lipschitz, zero=True)
    _check_number("diameter", diameter)
    if not 0 < beta0 <= 1:
        raise ValueError(f"beta0 must lie in (0, 1], got {beta0}.")
    steps = _finite("step", step)
    if (steps < 0).any():
        raise ValueError(f"step must not be negative, got {steps.min():g}.")
    per_step = 2 * lipschitz * (diameter / beta0) ** 2 + 4 * diameter * noise / beta0
    return max(2 * initial_error / beta0, per_step) / (steps + 2 / beta0)


def _ball_terms(rows: ArrayLike, u: ArrayLike, v: ArrayLike) -> tuple[_Array, _Array, float, float]:
    """Pu, Pv, 1 - ‖v‖² and 1 - ⟨u, v⟩, with rounding in the lengths of u and v removed."""
    section = _section(rows)
    gradient, inward = _vector("u", u, section.shape[-1]), _vector("v", v, section.shape[-1])
    gradient_length, inward_length = math.sqrt(gradient @ gradient), math.sqrt(inward @ inward)
    if abs(gradient_length - 1) > _TOLERANCE:
        raise ValueError(f"u must be a unit vector, but its norm is {gradient_length:g}.")
    if inward_length > 1 + _TOLERANCE:
        raise ValueError(f"v must lie in the unit ball, but its norm is {inward_length:g}.")
    gradient, inward = gradient / gradient_length, inward / max(inward_length, 1.0)
    full_gap = float(1 - gradient @ inward)
    if full_gap < 1e-14:
        raise ValueError("u equals v to working precision, so the full gap is zero and has no ratio.")
    return section @ gradient, section @ inward, max(1 - inward_length**2, 0.0), full_gap


def _times(rows: _Array, matrix: _Array) -> _Array:
    return rows * matrix if matrix.ndim == 1 else rows @ matrix


def _spectrum(matrix: _Array, name: str, definite: bool = False) -> _Array:
    """Ascending eigenvalues of a matrix that must be positive semidefinite, or `definite`."""
    spectrum = np.sort(matrix) if matrix.ndim == 1 else np.linalg.eigvalsh(matrix)
    if spectrum[0] <= 0 if definite else spectrum[0] < -_TOLERANCE * spectrum[-1]:
        kind = "definite" if definite else "semidefinite"
        raise ValueError(f"{name} must be positive {kind}, but has the eigenvalue {spectrum[0]:g}.")
    return np.asarray(spectrum, np.float64)


def _finite(name: str, value: ArrayLike) -> _Array:
    try:
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a concrete, dense array, got {type(value).__name__}.") from error
    if not np.isfinite(array).all():
        raise ValueError(f"{name} contains NaN or infinity.")
    return array


def _vector(name: str, value: ArrayLike, size: int) -> _Array:
    vector = _finite(name, value)
    if vector.shape != (size,):
        raise ValueError(f"{name} must have shape ({size},) to match rows, got {vector.shape}.")
    return vector


def _symmetric(name: str, value: ArrayLike, size: int | None = None) -> _Array:
    matrix = _finite(name, value)
    if matrix.ndim not in (1, 2) or matrix.size == 0 or matrix.shape[0] != matrix.shape[-1]:
        raise ValueError(f"{name} must be a square matrix or its diagonal, got shape {matrix.shape}.")
    if size not in (None, len(matrix)):
        raise ValueError(f"{name} must have size {size} to match rows, got shape {matrix.shape}.")
    if np.abs(matrix - matrix.T).max() > _TOLERANCE * np.abs(matrix).max():
        raise ValueError(f"{name} must be symmetric.")
    return matrix


def _section(rows: ArrayLike) -> _Array:
    section = _finite("rows", rows)
    if section.ndim < 2 or not 1 <= section.shape[-2] <= section.shape[-1]:
        raise ValueError(f"rows must have shape batch + (d, n) with 1 ≤ d ≤ n, got {section.shape}.")
    if not np.allclose(section @ section.mT, np.eye(section.shape[-2]), atol=_TOLERANCE):
        raise ValueError("rows must be orthonormal, as those of `haar` are.")
    return section


def _check_dimensions(n: int, d: int, smallest: int) -> None:
    if not isinstance(n, Integral) or not isinstance(d, Integral):
        raise TypeError(f"n and d must be integers, got n = {n!r} and d = {d!r}.")
    if not smallest <= d <= n:
        raise ValueError(f"This bound needs {smallest} ≤ d ≤ n, got n = {n} and d = {d}.")


def _check_number(name: str, value: float, zero: bool = False) -> None:
    if not math.isfinite(value) or value < 0 or (value == 0 and not zero):
        raise ValueError(f"{name} must be finite and {'at least 0' if zero else 'positive'}, got {value}.")
