"""Projected gradient methods on a ball: FISTA with restarts in NumPy, and jaxopt's."""

import functools
import warnings

import jax
import numpy as np
from harness.methods import Iterative, SelfStopping

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # It announces that it is no longer maintained.
    import jaxopt

STEP_GROWTH = 1.1
"""The step is lengthened at every turn, so that it follows the local curvature."""
VALUE_ROUNDING = 1e-14
JAXOPT_MOST_STEPS = 5000


def _fista(value, value_and_gradient, size, radius, report):
    """Backtracking, and the gradient restart of O'Donoghue and Candès. A trial point costs a value only."""
    x = ahead = np.zeros(size)
    momentum, step = 1.0, None
    while True:
        height, gradient = value_and_gradient(ahead)
        step = STEP_GROWTH * step if step else radius / np.linalg.norm(gradient)
        while True:
            trial = ahead - step * gradient
            trial *= radius / max(np.linalg.norm(trial), radius)
            move = trial - ahead
            model = height + gradient @ move + move @ move / (2 * step)
            if value(trial) <= model + VALUE_ROUNDING * abs(height):
                break
            step /= 2
        if move @ (trial - x) < 0:
            momentum = 1.0
        momentum, previous = (1 + np.sqrt(1 + 4 * momentum**2)) / 2, momentum
        x, ahead = trial, trial + (previous - 1) / momentum * (trial - x)
        report(x)


def fista(objective, size, radius, scale=1.0):
    """In the variables b = x/scale, in which the set is a ball."""

    def value_and_gradient(b):
        value, gradient, _ = objective(scale * b)
        return value, scale * gradient

    def value(b):
        return objective(scale * b, value_only=True)

    return Iterative(
        "FISTA with restarts", functools.partial(_fista, value, value_and_gradient, size, radius)
    )


def jaxopt_solve(fun, x0, radius, args, tolerance, *, accelerated):
    solver = jaxopt.ProjectedGradient(
        fun,
        jaxopt.projection.projection_l2_ball,
        tol=tolerance,
        maxiter=JAXOPT_MOST_STEPS,
        acceleration=accelerated,
        implicit_diff=False,
        unroll=False,
    )
    return solver.run(x0, radius, *args).params


def jaxopt_batch(fun, x0, radius, lanes):
    """With and without acceleration, under `vmap` over the arguments `lanes`."""

    def peer(name, accelerated):
        def solve(args, tolerance):
            return jaxopt_solve(fun, x0, radius, args, tolerance, accelerated=accelerated)

        return SelfStopping(name, functools.partial(jax.jit(jax.vmap(solve, (0, None))), lanes))

    return [peer("jaxopt projected gradient", False), peer("jaxopt accelerated", True)]
