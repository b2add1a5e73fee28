"""Small problems, each with its twin in cvxpy. They share shapes, so compiled programs are reused."""

import functools
import warnings

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import rsfw_jax as rsfw

N = 8
DTYPES = [np.float64, np.float32]


def rotation(generator, size=N):
    return np.linalg.qr(generator.normal(size=(size, size))).Q


def metric_with_condition(generator, condition, size=N):
    basis = rotation(generator, size)
    metric = basis * np.geomspace(1, condition, size) @ basis.T
    return (metric + metric.T) / 2


def solve_conic(objective, constraints):
    problem = cp.Problem(cp.Minimize(objective), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(solver="CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        except cp.SolverError:
            problem.solve(solver="SCS", eps=1e-9)
    assert problem.status in ("optimal", "optimal_inaccurate")
    return problem.value


_generator = np.random.default_rng(0)
METRIC = metric_with_condition(_generator, 30.0)
CENTER = 0.05 * _generator.normal(size=N)
DESIGN, TARGETS = _generator.normal(size=(20, N)), 3 * _generator.normal(size=20)
LAPLACIAN = scipy.sparse.csr_array(
    scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(N, N))
)
LEAST_SQUARES = rsfw.LinearModel(DESIGN, TARGETS, "squared")


def least_squares(x):
    return cp.sum_squares(DESIGN @ x - TARGETS) / (2 * len(TARGETS))


def in_ellipsoid(x, metric, radius=1.0, center=0.0):
    return [cp.norm(np.linalg.cholesky(metric).T @ (x - center)) <= radius]


def skewed_bowl(x):
    return jnp.sum(jnp.exp(x) + jnp.exp(-2 * x) + x**4)


def project_on_box(x):
    return jnp.clip(x, -0.2, 0.2)


def corner_of_box(g):
    return -0.2 * jnp.sign(g)


def near_box(x):
    core = cp.Variable(N)
    return [cp.abs(core) <= 0.2, cp.norm(x - core) <= 0.1]


def graph_energy(x):
    return (
        0.01 / 2 * cp.sum_squares(x) + 0.5 / 2 * cp.quad_form(x, LAPLACIAN.toarray()) + 2 / 4 * cp.sum(x**4)
    )


SETS = {
    "ellipsoid": (rsfw.Ellipsoid(METRIC, 1.5, CENTER), lambda x: in_ellipsoid(x, METRIC, 1.5, CENTER)),
    "sublevel": (
        rsfw.SublevelSet(skewed_bowl, 17.0),
        lambda x: [cp.sum(cp.exp(x) + cp.exp(-2 * x) + x**4) <= 17],
    ),
    "graph": (rsfw.GraphEnergy(LAPLACIAN, 0.01, 0.5, 2.0, 0.3), lambda x: [graph_energy(x) <= 0.3]),
    "lp": (rsfw.LpBall(4.0, 0.5), lambda x: [cp.norm(x, 4) <= 0.5]),
    "lp1.25": (rsfw.LpBall(1.25, 1.0), lambda x: [cp.norm(x, 1.25) <= 1]),
    "parallel": (rsfw.ParallelBody(project_on_box, corner_of_box, 0.1), near_box),
}


@functools.cache
def least_squares_optimum(name):
    x = cp.Variable(N)
    return solve_conic(least_squares(x), SETS[name][1](x))


def bowl(x, hessian, target, linear):
    """One plain function, and so one compilation, for every quadratic or linear test problem."""
    return (x - target) @ hessian @ (x - target) / 2 + linear @ x


def bowl_args(dtype, hessian=1.0, target=0.0, linear=0.0, size=N):
    hessian = hessian * np.eye(size) if np.ndim(hessian) == 0 else hessian
    return tuple(
        np.asarray(array, dtype) for array in (hessian, np.zeros(size) + target, np.zeros(size) + linear)
    )
