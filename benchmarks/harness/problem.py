"""A problem of the suite, and the referee that judges every answer in float64, off the clock."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

CERTIFIED = "certified"
"""The goal of our default stop: a Frank-Wolfe gap of at most RTOL·max(|f|, f₀ − f). Any other goal is a
relative error (f − f*)/(f₀ − f*), written as a string such as "1e-3"."""
RTOL = 1e-6
NONCONVEX_SLACK = 100
"""Without convexity a gap does not bound f − f*. An answer this many tolerances above f* is a wrong one."""
REFERENCE_RTOL = 1e-7
"""The reference must know f* well within the tightest goal."""


class Reference(NamedTuple):
    """A lower bound on the optimal value that is as good as equal to it, and the multiplier there."""

    value: float | np.ndarray
    multiplier: float | np.ndarray


class BallReferee:
    """Values and gaps of min f(b) over ‖b‖ ≤ radius, from b = 0. Leading axes of b are separate problems."""

    def __init__(self, value_and_gradient, shape, radius):
        self.value_and_gradient, self.radius = value_and_gradient, radius
        self.initial = value_and_gradient(np.zeros(shape))[0]

    def __call__(self, point):
        """The value and the relative gap, after scaling the point into the ball."""
        value, gap = self.value_and_gap(self._inside(point))
        return value, gap / self.scale(value)

    def value_and_gap(self, point):
        value, gradient = self.value_and_gradient(point)
        return value, self._gap(point, gradient)

    def error_bound(self, point, steps=200):
        """A bound on f(point) − f* for a convex f, at least as tight as the gap there.

        f − gap is below f* at any point. This takes the best of those that Barzilai-Borwein steps visit.
        """
        value, gradient = self.value_and_gradient(point)
        first, lowest = value, -np.inf
        size = 1e-6 * self.radius / np.linalg.norm(gradient, axis=-1, keepdims=True)
        for _ in range(steps):
            lowest = np.fmax(lowest, value - self._gap(point, gradient))
            moved = self._inside(point - size * gradient)
            value, new_gradient = self.value_and_gradient(moved)
            step, change = moved - point, new_gradient - gradient
            overlap, squared = np.vecdot(step, change)[..., None], np.vecdot(change, change)[..., None]
            size = np.divide(overlap, squared, out=size, where=overlap > 0)
            point, gradient = moved, new_gradient
        return first - lowest

    def _gap(self, point, gradient):
        return np.vecdot(gradient, point) + self.radius * np.linalg.norm(gradient, axis=-1)

    def _inside(self, point):
        return point * (self.radius / np.maximum(np.linalg.norm(point, axis=-1, keepdims=True), self.radius))

    def scale(self, value):
        return np.maximum(np.maximum(abs(value), self.initial - value), np.finfo(float).tiny)

    def reference(self, point):
        """f − gap bounds a convex f's optimum from below, whoever found the point."""
        point = np.asarray(point, float)
        value, gap = self.value_and_gap(point)
        worst = np.max(abs(gap) / self.scale(value))
        if not worst <= REFERENCE_RTOL:
            raise ArithmeticError(f"the reference point has a relative gap of {worst:.1e}")
        pull = -np.vecdot(self.value_and_gradient(point)[1], point)
        binds = np.linalg.norm(point, axis=-1) > (1 - RTOL) * self.radius
        return Reference(value - gap, np.maximum(pull, 0) * binds / self.radius**2)


class Verdict(NamedTuple):
    """Relative figures, of the worst lane if there are several. A referee may have no gap to give."""

    error: float
    gap: float | None
    near_optimum: bool

    def meets(self, goal):
        return self.gap <= RTOL and self.near_optimum if goal == CERTIFIED else self.error <= float(goal)


@dataclasses.dataclass
class Problem:
    referee: Callable
    """Maps an answer to its value and relative gap. It has `initial`, which is f₀, and `scale(value)`."""
    find_reference: Callable[[], Reference]
    ours: list
    peers: Callable[[Reference], list]
    """The likeliest winner comes first, since the best time so far limits the others'."""
    goals: tuple[str, ...] = (CERTIFIED,)
    rival: str = ""
    """Part of the names of the peers that a target mentions. Quicker peers never cut these short."""
    local: bool = False
    """Whether any stationary point will do, because nobody can know the global optimum."""

    @functools.cached_property
    def reference(self):
        return self.find_reference()

    def judge(self, answer):
        value, gap = self.referee(np.asarray(answer, float))
        excess = value - self.reference.value
        tolerance = RTOL * self.referee.scale(value)
        if not self.local and np.any(excess < -tolerance):
            raise ArithmeticError("a feasible answer is below the reference optimum")
        return Verdict(
            float(np.max(excess / (self.referee.initial - self.reference.value))),
            None if gap is None else float(np.max(gap)),
            self.local or bool(np.all(excess <= NONCONVEX_SLACK * tolerance)),
        )
