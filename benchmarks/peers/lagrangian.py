"""L-BFGS-B and Newton-CG on f + νh: given the multiplier ν, or inside a warm-started search for it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize
from harness.methods import Iterative

ARMIJO = 1e-4
VALUE_ROUNDING = 1e-14
"""Near the optimum a decrease is lost in rounding, and must not be demanded."""
MOST_CG_STEPS = 250
MOST_HALVINGS = 30
MOST_MULTIPLIERS = 60
SLOPES = (-2.0, -0.02)
"""Bounds on d log h / d log ν. The first holds on any ball; the second stops inexact solves causing leaps."""
LARGEST_LOG_STEP = np.log(100)


def lbfgs(function, start, reduction, report, memory=30):
    """Minimises until the gradient's norm has fallen by the factor `reduction`."""
    norms = []

    def value_and_gradient(x):
        value, gradient, _ = function(x)
        norms.append(np.linalg.norm(gradient))
        return value, gradient

    def callback(x):
        report(x)
        if norms[-1] <= reduction * norms[0]:
            raise StopIteration

    options = {"maxiter": 10**9, "maxfun": 10**9, "ftol": 0, "gtol": 0, "maxcor": memory}
    return scipy.optimize.minimize(
        value_and_gradient, start, method="L-BFGS-B", jac=True, callback=callback, options=options
    ).x


def _conjugate_gradients(product, right_side, rtol):
    x, residual, direction = np.zeros_like(right_side), right_side.copy(), right_side
    square = first = residual @ residual
    for _ in range(MOST_CG_STEPS):
        image = product(direction)
        size = square / (direction @ image)
        x += size * direction
        residual -= size * image
        square, previous = residual @ residual, square
        if square <= rtol**2 * first:
            break
        direction = residual + square / previous * direction
    return x


def newton_cg(function, start, reduction, report):
    """Line-search Newton-CG. SciPy's has absolute thresholds, which stop it early on a mean of losses."""
    x, (value, gradient, hessian) = start, function(start)
    norm = first = np.linalg.norm(gradient)
    while norm > reduction * first:
        step = _conjugate_gradients(hessian, -gradient, min(0.3, np.sqrt(norm / first)))
        for _ in range(MOST_HALVINGS):
            trial = function(x + step)
            if trial[0] <= value + ARMIJO * gradient @ step + VALUE_ROUNDING * abs(value):
                break
            step /= 2
        else:
            break
        x, (value, gradient, hessian) = x + step, trial
        norm = np.linalg.norm(gradient)
        report(x)
    return x


@dataclasses.dataclass
class Lagrangian:
    """Its solvers report pairs of an iterate and a multiplier."""

    objective: Callable
    constraint: Any
    size: int
    first_multiplier: Callable[[], float]
    """Where the search starts. Working it out is timed."""
    scaling: Callable | None = None
    """From ν to the diagonal s of the change of variables x = s·z."""
    to_referee: Callable = np.asarray

    def unscaled(self):
        return dataclasses.replace(self, scaling=None)

    def minimise(self, solver, multiplier, report, start=None, reduction=0.0):
        scale = self.scaling(multiplier) if self.scaling else 1.0

        def function(z):
            x = scale * z
            f, f_gradient, f_hessian = self.objective(x)
            h, h_gradient, h_hessian = self.constraint(x)

            def hessian(vector):
                vector = scale * vector
                return scale * (f_hessian(vector) + multiplier * h_hessian(vector))

            return f + multiplier * h, scale * (f_gradient + multiplier * h_gradient), hessian

        start = np.zeros(self.size) if start is None else start / scale
        return scale * solver(function, start, reduction, lambda z: report((scale * z, multiplier)))

    def search(self, solver, reduction, report):
        """The secant method on log h against log ν, around inexact solves.

        An overshoot halves the longest step allowed. A slope that cannot be right tightens the solves.
        """
        x, multiplier, slope, longest = None, self.first_multiplier(), -1.0, LARGEST_LOG_STEP
        step = previous = 0.0
        for _ in range(MOST_MULTIPLIERS):
            x = self.minimise(solver, multiplier, report, x, reduction)
            excess = np.log(self.constraint(x)[0] / self.constraint.level)
            if step:
                secant = (excess - previous) / step
                if SLOPES[0] <= secant <= SLOPES[1]:
                    slope = secant
                else:
                    reduction /= 2
                longest = abs(step) / 2 if excess * previous < 0 else min(2 * longest, LARGEST_LOG_STEP)
            step, previous = np.clip(-excess / slope, -longest, longest), excess
            multiplier *= np.exp(step)

    def answer(self, iterate):
        """The better of the iterate and its image on the boundary, where the error is of second order."""
        x = iterate[0]
        factor = self.constraint.boundary_factor(x)
        keep = factor > 1 and self.objective(x)[0] <= self.objective(factor * x)[0]
        return self.to_referee(x if keep else factor * x)

    def given(self, name, solver, multiplier):
        return Iterative(name, functools.partial(self.minimise, solver, float(multiplier)), self.answer)

    def searching(self, name, solver, reduction=0.03):
        return Iterative(name, functools.partial(self.search, solver, reduction), self.answer)

    def peers(self, multiplier, solvers=(("L-BFGS-B", lbfgs), ("Newton-CG", newton_cg))):
        """Each solver, given the multiplier and searching for it, scaled and unscaled."""
        forms = {", scaled": self, ", unscaled": self.unscaled()} if self.scaling else {"": self}
        return [
            peer
            for label, form in forms.items()
            for name, solver in solvers
            for peer in (
                form.given(f"{name}{label}, given ν", solver, multiplier),
                form.searching(f"{name}{label}, searching", solver),
            )
        ]


def ball_multiplier_guess(objective, constraint, size):
    """A tenth of ‖∇f(0)‖/R in the dual norm, which bounds the multiplier of a convex f from above."""
    gradient = objective(np.zeros(size))[1]
    return 0.1 * np.sqrt(gradient @ (gradient / constraint.metric)) / constraint.radius
