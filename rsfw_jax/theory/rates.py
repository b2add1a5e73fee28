"""The bounds on the expected error."""

import math

from numpy.typing import ArrayLike

from .efficiency import determinant_bound, efficiency_interval
from .inputs import (
    Floats,
    as_finite,
    check_number,
)
from .set_constants import SetConstants


def oracle_quality(constants: SetConstants, n: int, d: int) -> float:
    """β₀: a Haar section's expected gap is at least β₀ times the full gap.

    It is κ_unif times the larger of c_{n,d} and the determinant bound, so it is positive for every d ≥ 2.
    """
    efficiency = determinant_bound(n, d)
    if d >= 3:
        efficiency = max(efficiency, efficiency_interval(n, d)[0])
    return constants.comparison_factor * efficiency


def open_loop_bound(
    step_index: ArrayLike, *, initial_error: float, lipschitz: float, diameter: float, beta0: float
) -> Floats:
    """M / (k + 2/β₀), the bound on E[f(x_k) - f*] under the step sizes 2 / (β₀k + 2).

    `step_index` is k, a number or an array, and `initial_error` is f(x₀) - f*.
    """
    return _sublinear_bound(step_index, initial_error, lipschitz, diameter, beta0, noise=0.0)


def finite_sum_bound(
    step_index: ArrayLike,
    *,
    initial_error: float,
    lipschitz: float,
    diameter: float,
    beta0: float,
    gradient_deviation: float,
    a_mb: float,
) -> Floats:
    """M_fs / (k + 2/β₀), the open-loop bound with mini-batches of ⌈(k + 2/β₀)² / A_mb⌉ terms.

    `gradient_deviation` is σ_fs, the largest root mean square of ∇f_i - ∇f over the set.
    """
    check_number("gradient_deviation", gradient_deviation, zero=True)
    check_number("a_mb", a_mb)
    noise = gradient_deviation * math.sqrt(a_mb)
    return _sublinear_bound(step_index, initial_error, lipschitz, diameter, beta0, noise)


def _sublinear_bound(
    step_index: ArrayLike, initial_error: float, lipschitz: float, diameter: float, beta0: float, noise: float
) -> Floats:
    check_number("initial_error", initial_error, zero=True)
    check_number("lipschitz", lipschitz, zero=True)
    check_number("diameter", diameter)
    if not 0 < beta0 <= 1:
        raise ValueError(f"beta0 must lie in (0, 1], got {beta0}.")
    steps = as_finite("step_index", step_index)
    if (steps < 0).any():
        raise ValueError(f"step_index must not be negative, got {steps.min():g}.")
    per_step = 2 * lipschitz * (diameter / beta0) ** 2 + 4 * diameter * noise / beta0
    return max(2 * initial_error / beta0, per_step) / (steps + 2 / beta0)
