"""Convex functions in extended precision, with a bound on the rounding of each value. No JAX here.

Each function has `measure(x, eps)`, which gives its value and how far arithmetic of precision `eps` could
be from it; `gradient(x)`; and `root(x)`, a float64 matrix R with RᵀR near enough to the Hessian for
Newton's method to converge.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

WIDE = np.longdouble
WIDE_EPS = float(np.finfo(WIDE).eps)
TINY = WIDE(1e-300)  # stands for the edge of a domain
STEEPEST = 1e100  # curvatures are cut here, so that their squares fit in float64


def wide(array):
    return np.asarray(array, WIDE)


class Loss(NamedTuple):
    value: Callable
    slope: Callable
    curvature: Callable
    positive_domain: bool = False
    size: Callable | None = None  # the sum of its terms' magnitudes, where they cancel


def sigmoid(r):
    return np.exp(-np.logaddexp(0, -r))


LOSSES = {
    "squares": Loss(lambda r: r * r, lambda r: 2 * r, lambda r: 2 + 0 * r),
    "quartic": Loss(lambda r: (r * r) ** 2, lambda r: 4 * r * r * r, lambda r: 12 * r * r),
    "logistic": Loss(lambda r: np.logaddexp(0, r), sigmoid, lambda r: sigmoid(r) * sigmoid(-r)),
    "log": Loss(lambda r: -np.log(r), lambda r: -1 / r, lambda r: 1 / (r * r), True),
    "entropy": Loss(
        lambda r: r * np.log(r) - r + 1, np.log, lambda r: 1 / r, True, lambda r: r * abs(np.log(r)) + r + 1
    ),
}


class Function:
    def __call__(self, x):
        return self.measure(x, WIDE_EPS)[0]

    def defined(self, x, eps):
        """Whether `x` is in the domain by more than rounding."""
        return True


class Separable(Function):
    """weight · Σ loss(design @ x − targets). `size` bounds the terms that are summed to give `design`."""

    def __init__(self, loss, design, targets, weight=1.0, size=None):
        self.loss, self.weight = LOSSES[loss], WIDE(weight)
        self.design, self.targets = wide(design), wide(targets)
        self.size = abs(self.design) if size is None else size

    def scores(self, x, eps):
        return self.design @ x - self.targets, eps * (self.size @ abs(x) + abs(self.targets))

    def defined(self, x, eps):
        scores, blur = self.scores(x, eps)
        return not self.loss.positive_domain or bool(np.all(scores > blur))

    def measure(self, x, eps):
        scores, blur = self.scores(x, eps)
        spread = np.stack([scores, scores - blur, scores + blur])
        if self.loss.positive_domain:
            if np.any(spread[2] < 0):
                return WIDE(np.inf), 0.0
            spread = np.maximum(spread, TINY)
        values = self.loss.value(spread)
        size = self.loss.size(spread[0]) if self.loss.size else abs(values[0])
        rounding = abs(values[1:] - values[0]).max(0).sum() + eps * size.sum()
        return self.weight * values[0].sum(), self.weight * rounding

    def gradient(self, x):
        return self.weight * self.loss.slope(self.design @ x - self.targets) @ self.design

    def root(self, x):
        curvature = np.minimum(self.weight * self.loss.curvature(self.design @ x - self.targets), STEEPEST)
        return (np.sqrt(curvature)[:, None] * self.design).astype(float)


class Form(Function):
    """(x − center)ᵀ·matrix·(x − center), where `factor`ᵀ`factor` is near `matrix`."""

    def __init__(self, matrix, center, factor, size=None):
        self.matrix, self.center, self.factor = wide(matrix), wide(center), np.asarray(factor, float)
        self.size = abs(self.matrix) if size is None else size

    def measure(self, x, eps):
        offset, blur = x - self.center, eps * abs(x)
        image, reach = self.matrix @ offset, abs(offset)
        rounding = eps * reach @ self.size @ reach + 2 * abs(image) @ blur + blur @ self.size @ blur
        return offset @ image, rounding

    def gradient(self, x):
        return 2 * self.matrix @ (x - self.center)

    def root(self, x):
        return np.sqrt(2) * self.factor


class Linear(Function):
    """slope · (x − anchor)."""

    def __init__(self, slope, anchor):
        self.slope, self.anchor = wide(slope), wide(anchor)

    def measure(self, x, eps):
        return self.slope @ (x - self.anchor), eps * abs(self.slope) @ abs(x - self.anchor)

    def gradient(self, x):
        return self.slope

    def root(self, x):
        return np.zeros((0, len(x)))


class LpNorm(Function):
    """‖x‖_p. Its `root` is wrong along the gradient, where the constraint fixes Newton's step anyway."""

    def __init__(self, p):
        self.p = WIDE(p)

    def measure(self, x, eps):
        norm = np.sum(abs(x) ** self.p) ** (1 / self.p)
        return norm, 2 * eps * norm

    def gradient(self, x):
        return np.sign(x) * (abs(x) / self(x)) ** (self.p - 1)

    def root(self, x):
        norm = self(x)
        curvature = (self.p - 1) * np.maximum(abs(x) / norm, TINY) ** (self.p - 2) / norm
        return np.diag(np.sqrt(np.minimum(curvature, STEEPEST)).astype(float))


class BoxDistance(Function):
    """The squared distance to the box from `lower` to `upper`."""

    def __init__(self, lower, upper):
        self.lower, self.upper = wide(lower), wide(upper)

    def measure(self, x, eps):
        beyond = np.maximum(self.lower - x, x - self.upper)
        value = np.sum(np.maximum(beyond, 0) ** 2)
        return value, np.sum(np.maximum(beyond + eps * abs(x), 0) ** 2) - value + eps * value

    def gradient(self, x):
        return 2 * (x - np.clip(x, self.lower, self.upper))

    def root(self, x):
        return np.diag(np.sqrt(2) * (self.gradient(x) != 0))


class Sum(Function):
    def __init__(self, *terms):
        self.terms = terms

    def defined(self, x, eps):
        return all(term.defined(x, eps) for term in self.terms)

    def measure(self, x, eps):
        values, roundings = zip(*(term.measure(x, eps) for term in self.terms), strict=True)
        return sum(values), sum(roundings)

    def gradient(self, x):
        return sum(term.gradient(x) for term in self.terms)

    def root(self, x):
        return np.vstack([term.root(x) for term in self.terms])
