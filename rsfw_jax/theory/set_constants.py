"""A set's geometric constants: its strong convexity, rolling radius and diameter."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .inputs import as_spectrum, as_symmetric, check_number


class SetConstants(NamedTuple):
    """A set's strong convexity β_C, the radius R_min of a ball that rolls inside it, and its diameter D."""

    strong_convexity: float
    rolling_radius: float
    diameter: float

    @property
    def comparison_factor(self) -> float:
        """κ_unif = min(2 β_C R_min, R_min / D): the share of the gap that an inscribed ball keeps."""
        for name, value in self._asdict().items():
            check_number(name, value)
        return self.rolling_radius * min(2 * self.strong_convexity, 1 / self.diameter)


def ball_constants(radius: float) -> SetConstants:
    """The constants of a Euclidean ball."""
    return ellipsoid_constants([1.0], radius)


def ellipsoid_constants(metric: ArrayLike, radius: float = 1.0) -> SetConstants:
    """The sharp constants of (x - c)ᵀM(x - c) ≤ radius². Only M's extreme eigenvalues matter."""
    check_number("radius", radius)
    spectrum = as_spectrum(as_symmetric("metric", metric), "metric", definite=True)
    longest, shortest = float(radius / np.sqrt(spectrum[0])), float(radius / np.sqrt(spectrum[-1]))
    return SetConstants(shortest / (2 * longest**2), shortest**2 / longest, 2 * longest)


def parallel_body_strong_convexity(strong_convexity: float, epsilon: float) -> float:
    """β_C / (1 + 2 ε β_C), the strong convexity of C + εB."""
    check_number("strong_convexity", strong_convexity)
    check_number("epsilon", epsilon, zero=True)
    return strong_convexity / (1 + 2 * epsilon * strong_convexity)
