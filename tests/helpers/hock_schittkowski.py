"""Problems from Hock and Schittkowski, Test Examples for Nonlinear Programming Codes (1981).

Each is a function, a set, the book's start, which may be infeasible, and the book's optimal value.
"""

import jax.numpy as jnp
import numpy as np

import rsfw_jax as rsfw

GENEROUS = 1e3


def hs21():
    region = rsfw.Bounds([2.0, -50.0], 50.0) & rsfw.LinearInequality([-10.0, 1.0], -10.0)
    return lambda x: 0.01 * x[0] ** 2 + x[1] ** 2 - 100, region, [-1.0, -1.0], -99.96


def hs35():
    hessian, linear = np.array([[4.0, 2, 2], [2, 4, 0], [2, 0, 2]]), np.array([8.0, 6, 4])
    region = rsfw.Bounds(0.0) & rsfw.LinearInequality([1.0, 1.0, 2.0], 3.0)
    return lambda x: 9 - linear @ x + x @ hessian @ x / 2, region, [0.5] * 3, 1 / 9


def hs65():
    def fun(x):
        return (x[0] - x[1]) ** 2 + (x[0] + x[1] - 10) ** 2 / 9 + (x[2] - 5) ** 2

    half_widths = np.array([4.5, 4.5, 5.0])
    return fun, rsfw.Ball(48**0.5) & rsfw.Bounds(-half_widths, half_widths), [-5.0, 5.0, 0.0], 0.9535288567


def hs76():
    hessian = np.array([[2.0, 0, -1, 0], [0, 1, 0, 0], [-1, 0, 2, 1], [0, 0, 1, 1]])
    linear, rows = np.array([-1.0, -3, 1, -1]), [[1.0, 2, 1, 1], [3, 1, 2, -1], [0, -1, -4, 0]]
    region = rsfw.Bounds(0.0) & rsfw.LinearInequality(rows, [5.0, 4.0, -1.5])
    return lambda x: x @ hessian @ x / 2 + linear @ x, region, [0.5] * 4, -4.681818181


def hs113():
    weights, targets = np.array([1.0, 4, 1, 2, 5, 7, 2, 1]), np.array([10.0, 5, 3, 1, 0, 11, 10, 7])

    def fun(x):
        head = x[0] ** 2 + x[1] ** 2 + x[0] * x[1] - 14 * x[0] - 16 * x[1]
        return head + jnp.sum(weights * (x[2:] - targets) ** 2) + 45

    rows = [
        [4.0, 5, 0, 0, 0, 0, -3, 9, 0, 0],
        [10, -8, 0, 0, 0, 0, -17, 2, 0, 0],
        [-8, 2, 0, 0, 0, 0, 0, 0, 5, -2],
    ]
    region = rsfw.Intersection(
        rsfw.LinearInequality(rows, [105.0, 0.0, 12.0]),
        rsfw.SublevelSet(lambda x: 3 * (x[0] - 2) ** 2 + 4 * (x[1] - 3) ** 2 + 2 * x[2] ** 2 - 7 * x[3], 120),
        rsfw.SublevelSet(lambda x: 5 * x[0] ** 2 + 8 * x[1] + (x[2] - 6) ** 2 - 2 * x[3], 40),
        rsfw.SublevelSet(lambda x: (x[0] - 8) ** 2 / 2 + 2 * (x[1] - 4) ** 2 + 3 * x[4] ** 2 - x[5], 30),
        rsfw.SublevelSet(
            lambda x: x[0] ** 2 + 2 * (x[1] - 2) ** 2 - 2 * x[0] * x[1] + 14 * x[4] - 6 * x[5], 0
        ),
        rsfw.SublevelSet(lambda x: -3 * x[0] + 6 * x[1] + 12 * (x[8] - 8) ** 2 - 7 * x[9], 0),
        rsfw.Bounds(-GENEROUS, GENEROUS),
    )
    return fun, region, [2.0, 3, 5, 5, 1, 2, 7, 3, 6, 10], 24.3062091


def hs118():
    linear, quadratic = np.tile([2.3, 1.7, 2.2], 5), np.tile([1e-4, 1e-4, 1.5e-4], 5)
    changes, totals = np.eye(15)[3:] - np.eye(15)[:-3], np.kron(np.eye(5), np.ones(3))
    region = rsfw.Intersection(
        rsfw.Bounds([8.0, 43, 3] + [0.0] * 12, [21.0, 57, 16] + [90.0, 120, 60] * 4),
        rsfw.LinearInequality(changes, np.tile([6.0, 7, 6], 4)),
        rsfw.LinearInequality(-changes, 7.0),
        rsfw.LinearInequality(-totals, [-60.0, -50, -70, -85, -100]),
    )
    start = [20.0, 55, 15] + [20.0, 60, 20] * 4
    return lambda x: jnp.sum(linear * x + quadratic * x**2), region, start, 664.82045


PROBLEMS = {problem.__name__: problem for problem in (hs21, hs35, hs65, hs76, hs113, hs118)}
