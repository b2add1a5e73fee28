"""Objectives and constraints in NumPy, with hand-written derivatives.

Calling one gives its value, its gradient, and a function for Hessian products at that point, which reuses
the scores that the value needed.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.special


def _logistic_loss(scores, labels):
    margins = labels * scores
    chance, count = scipy.special.expit(-margins), len(labels)
    return np.logaddexp(0, -margins).mean(), -labels * chance / count, chance * (1 - chance) / count


def linear_logistic(forward, backward, labels):
    def objective(weights, value_only=False):
        loss, slopes, curvatures = _logistic_loss(forward(weights), labels)
        if value_only:
            return loss
        return loss, backward(slopes), lambda vector: backward(curvatures * forward(vector))

    return objective


def kernel_logistic(forward, backward, ridge, labels, l2):
    def kernel(vector):
        return forward(backward(vector)) + ridge * vector

    def objective(a, value_only=False):
        scores = kernel(a)
        loss, slopes, curvatures = _logistic_loss(scores, labels)
        value = loss + l2 / 2 * a @ scores
        if value_only:
            return value
        return (
            value,
            kernel(slopes + l2 * a),
            lambda vector: kernel(curvatures * kernel(vector) + l2 * vector),
        )

    return objective


def labelled_squares(indices, labels, size):
    weights, targets = np.zeros(size), np.zeros(size)
    weights[indices], targets[indices] = 1 / len(indices), labels

    def objective(u):
        errors = u - targets
        gradient = weights * errors
        return gradient @ errors / 2, gradient, lambda vector: weights * vector

    return objective


@dataclasses.dataclass
class DiagonalEllipsoid:
    """½xᵀHx ≤ ½R². A scalar H of 1 makes it a ball."""

    metric: np.ndarray | float
    radius: float

    @property
    def level(self):
        return self.radius**2 / 2

    def __call__(self, x):
        normal = self.metric * x
        return x @ normal / 2, normal, lambda vector: self.metric * vector

    def boundary_factor(self, x):
        return self.radius / np.sqrt(x @ (self.metric * x))


@dataclasses.dataclass
class GraphEnergy:
    """½uᵀQu + ¼β₄Σu⁴ ≤ level, where `quadratic` multiplies by Q = μI + γL."""

    quadratic: Callable
    beta4: float
    level: float

    def __call__(self, u):
        image, weights = self.quadratic(u), self.beta4 * u * u
        cubes = weights * u
        return (
            u @ image / 2 + u @ cubes / 4,
            image + cubes,
            lambda vector: self.quadratic(vector) + 3 * weights * vector,
        )

    def boundary_factor(self, u):
        squares = u * u
        second, fourth = u @ self.quadratic(u) / 2, self.beta4 * squares @ squares / 4
        return np.sqrt(2 * self.level / (second + np.sqrt(second**2 + 4 * fourth * self.level)))
