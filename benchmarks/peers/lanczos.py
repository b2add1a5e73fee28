"""The generalised Lanczos trust-region method (Gould, Lucidi, Roma and Toint, 1999), in NumPy.

It minimises ½xᵀHx + gᵀx over ‖x‖ ≤ R. The basis is stored, so that no second pass is needed, and is not
reorthogonalised. Like any method confined to g's Krylov space, it misses the optimum in the hard case.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, eigh_tridiagonal, lapack
from scipy.optimize import brentq

MOST_PRODUCTS = 20_000
CHECK_INTERVAL = 1.1
"""The tridiagonal problem is solved whenever the basis has grown by this factor."""
BREAKDOWN = 1e-14
"""An off-diagonal entry this small beside the diagonal means that the Krylov space is invariant."""
LENGTH_RTOL = 1e-10
MOST_NEWTON_STEPS = 30
POLE_MARGIN = 1e-10
"""Newton's method restarts this far, relatively, beyond the lowest eigenvalue's pole."""


class Answer(NamedTuple):
    x: np.ndarray
    multiplier: float
    products: int


def solve_diagonal(eigenvalues, linear, radius):
    """The multiplier and the minimiser when H is diagonal, with ascending entries."""
    if eigenvalues[0] > 0 and np.linalg.norm(linear / eigenvalues) <= radius:
        return 0.0, -linear / eigenvalues
    pole = max(-eigenvalues[0], 0.0)
    shifted = eigenvalues + pole

    def slack(beyond):
        return radius / np.linalg.norm(linear / (shifted + beyond)) - 1

    most = 2 * np.linalg.norm(linear) / radius
    least = np.finfo(float).eps ** 2 * most
    if slack(least) < 0:
        beyond = brentq(slack, least, most, xtol=least, maxiter=500)
        return pole + beyond, -linear / (shifted + beyond)
    x = -linear / (shifted + least)
    if pole > 0:  # The hard case: the lowest eigenvector makes up the length.
        x[0] = np.copysign(np.sqrt(max(radius**2 - x[1:] @ x[1:], 0.0)), x[0])
    return pole, x


def _solve_tridiagonal(diagonal, off_diagonal, gradient_norm, radius, multiplier):
    """Newton's method on the secular equation, at O(k) a step, from the last multiplier: a lower bound."""
    if len(diagonal) == 1:
        return solve_diagonal(diagonal, np.array([gradient_norm]), radius)
    downhill = np.zeros(len(diagonal))
    downhill[0] = -gradient_norm
    for step in range(MOST_NEWTON_STEPS):
        *factor, indefinite = lapack.dpttrf(diagonal + multiplier, off_diagonal)
        if indefinite:
            if step > 0:
                break
            lowest = eigh_tridiagonal(diagonal, off_diagonal, True, "i", (0, 0), check_finite=False)[0]
            multiplier = abs(lowest) * (1 + POLE_MARGIN)
            continue
        h = lapack.dpttrs(*factor, downhill)[0]
        length = blas.dnrm2(h)
        if abs(length - radius) <= LENGTH_RTOL * radius or (multiplier == 0 and length < radius):
            return multiplier, h
        change = (length / radius - 1) * length**2 / (h @ lapack.dpttrs(*factor, h)[0])
        multiplier = max(multiplier + change, 0.0)
    # Close to the hard case only the eigenvectors resolve the root.
    eigenvalues, vectors = eigh_tridiagonal(diagonal, off_diagonal, check_finite=False)
    multiplier, h = solve_diagonal(eigenvalues, gradient_norm * vectors[0], radius)
    return multiplier, vectors @ h


def lanczos(product, gradient, radius, rtol):
    """Stops when the Frank-Wolfe gap, which the recurrence gives for free, is at most rtol·|f|."""
    gradient_norm = blas.dnrm2(gradient)
    basis, diagonal, off_diagonal = [gradient / gradient_norm], [], []
    multiplier, next_check = 0.0, 1
    for count in range(1, MOST_PRODUCTS + 1):
        residual = product(basis[-1])
        if off_diagonal:
            residual = blas.daxpy(basis[-2], residual, a=-off_diagonal[-1])
        diagonal.append(blas.ddot(residual, basis[-1]))
        residual = blas.daxpy(basis[-1], residual, a=-diagonal[-1])
        norm = blas.ddot(residual, residual) ** 0.5
        exhausted = norm <= BREAKDOWN * abs(diagonal[-1]) or count == MOST_PRODUCTS
        if exhausted or count >= next_check:
            next_check = int(CHECK_INTERVAL * count) + 1
            multiplier, h = _solve_tridiagonal(
                np.array(diagonal), np.array(off_diagonal), gradient_norm, radius, multiplier
            )
            length = blas.dnrm2(h)
            value = (gradient_norm * h[0] - multiplier * length**2) / 2
            # R(‖∇f‖ − ν‖x‖), written without the cancellation.
            inward, sideways = multiplier * length, abs(norm * h[-1])
            gap = sideways and radius * sideways**2 / (np.hypot(inward, sideways) + inward)
            if exhausted or gap <= rtol * abs(value):
                break
        off_diagonal.append(norm)
        basis.append(blas.dscal(1 / norm, residual))
    x = np.zeros(len(gradient))
    for weight, vector in zip(h, basis, strict=True):
        x = blas.daxpy(vector, x, a=weight)
    length = blas.dnrm2(x)
    if multiplier > 0 or length > radius:  # Lost orthogonality leaves the length slightly off.
        x *= radius / length
    return Answer(x, multiplier, count)
