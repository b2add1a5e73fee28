"""Newton's method with residuals in extended precision, in variables z where x = center + axes @ z."""

import numpy as np
from scipy.linalg import cho_solve

from .extended import WIDE_EPS, wide

SAFETY = 4 * WIDE_EPS  # the precision that the referee claims for its own arithmetic
DAMPING = 1e-14  # of each column's norm: keeps the steps finite where the Hessian is singular


def inverse_hessian(f, h, multiplier, x, axes):
    """v -> (∇²f + multiplier·∇²h)⁻¹v, by QR of the roots so that the condition number is not squared."""
    root = np.vstack([f.root(x), np.sqrt(float(multiplier)) * h.root(x)]) @ axes
    norms = np.linalg.norm(root, axis=0)
    triangle = np.linalg.qr(np.vstack([root, np.diag(DAMPING * norms + 1e-30 * norms.max())]), mode="r")
    return lambda v: axes @ wide(cho_solve((triangle, False), (v @ axes).astype(float), check_finite=False))


def penalised_minimum(f, h, multiplier, x, axes):
    """The minimiser of f + multiplier·h, which is the optimum over the sublevel set of h through it."""
    value = f(x) + multiplier * h(x)
    for _ in range(40):
        gradient = f.gradient(x) + multiplier * h.gradient(x)
        step = -inverse_hessian(f, h, multiplier, x, axes)(gradient)
        if not -gradient @ step > 1e-12 * abs(value):
            break
        for size in 0.25 ** np.arange(10):
            trial = x + size * step
            if (lower := f(trial) + multiplier * h(trial)) < value:
                x, value = trial, lower
                break
        else:
            break
    return x


def surely_inside(h, level, x, eps=SAFETY):
    return h.defined(x, eps) and sum(h.measure(x, eps)) <= level


def attained(f, h, level, center, x):
    """An upper bound on f at a point near `x` that is surely feasible, and that point."""
    value, rounding = h.measure(x, SAFETY)
    if value + rounding > level:
        floor = h(center)  # h lies below its chord
        x = center + (x - center) * (level - 2 * rounding - floor) / (value - floor)
    if not (surely_inside(h, level, x) and f.defined(x, SAFETY)):
        return np.inf, x
    return sum(f.measure(x, SAFETY)), x


def best_point(f, h, level, center, axes, x, multiplier, resolution):
    """The best feasible point met by Newton's method on the optimality conditions, from `x`.

    Returns an upper bound on f there, and so on the optimum, whether or not the method converged.
    """
    best = attained(f, h, level, center, x)
    for _ in range(25):
        solve = inverse_hessian(f, h, multiplier, x, axes)
        normal, (value, rounding) = h.gradient(x), h.measure(x, SAFETY)
        residual = f.gradient(x) + multiplier * normal
        step, inward = -solve(residual), -solve(normal)
        excess = value + 2 * rounding - level
        change = np.fmax((excess + normal @ step) / -(normal @ inward), -multiplier)
        # Terms that vanish only at the optimum, unlike the change in f, in which they may cancel.
        remainder = abs(residual @ step) + abs((multiplier + change) * excess) + abs(change * excess)
        step = step + change * inward
        for size in 0.25 ** np.arange(6):
            if h.defined(x + size * step, SAFETY) and f.defined(x + size * step, SAFETY):
                break
        else:
            break
        x, multiplier = x + size * step, max(multiplier + change, multiplier / 100)
        if not (np.all(np.isfinite(x)) and np.isfinite(float(multiplier))):
            break
        found = attained(f, h, level, center, x)
        best = min(best, found, key=lambda pair: pair[0])
        if remainder <= resolution:
            break
    return best
