"""Inputs on which solvers report a false success or a silent NaN.

The objective takes its data as arguments, so each method is compiled once per dtype for all cases.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from cases import LAPLACIAN, METRIC, N, bowl, bowl_args, rotation

import rsfw_jax as rsfw
from rsfw_jax import Status

E1, RAMP = np.eye(N)[0], np.arange(1.0, N + 1)


def guarded_bowl(x, hessian, target, linear, valid_radius):
    """The bowl, but NaN beyond `valid_radius`."""
    return bowl(x, hessian, target, linear) + 0 * jnp.sqrt(
        1 - jnp.sum((jax.lax.stop_gradient(x) / valid_radius) ** 2)
    )


def squared_length(radius, x):
    return jnp.sum((x / radius) ** 2)


def onto_ball(radius, x):
    return x * jax.lax.rsqrt(jnp.maximum(squared_length(radius, x), 1))


def ball_vertex(radius, g):
    g = g / jnp.maximum(jnp.max(jnp.abs(g)), 1e-35)
    return -radius * g / jnp.maximum(jnp.linalg.norm(g), 1)


def bound(function, radius):
    return jax.tree_util.Partial(function, radius)


# Each is the ball of the given radius.
BALLS = {
    "ball": rsfw.Ball,
    "sublevel": lambda radius: rsfw.SublevelSet(bound(squared_length, radius), 1.0),
    "lp": lambda radius: rsfw.LpBall(2.0, radius),
    "graph": lambda radius: rsfw.GraphEnergy(LAPLACIAN, 2.0, 0.0, 0.0, radius**2),
    "parallel": lambda radius: rsfw.ParallelBody(
        bound(onto_ball, radius / 2), bound(ball_vertex, radius / 2), radius / 2
    ),
}
METHODS = {
    "default": {},
    "haar": {"sections": rsfw.Haar(3)},
    "backtracking": {"sections": rsfw.Coordinates(4), "step": rsfw.Backtracking()},
    "full": {"sections": rsfw.Full(), "step": rsfw.Directional()},
}
QUICK = [
    ("ball", "default", "float64"),
    ("ball", "default", "float32"),
    ("ball", "haar", "float64"),
    ("ball", "backtracking", "float32"),
    ("sublevel", "default", "float32"),
]
SLOW = [
    ("ball", "haar", "float32"),
    ("ball", "backtracking", "float64"),
    ("ball", "full", "float32"),
    ("sublevel", "default", "float64"),
    ("sublevel", "haar", "float32"),
    ("lp", "default", "float32"),
    ("graph", "default", "float32"),
    ("parallel", "default", "float32"),
]


class Solver:
    def __init__(self, kind, method, dtype):
        self.ball, self.options, self.dtype = BALLS[kind], METHODS[method], np.dtype(dtype)
        self.eps = float(np.finfo(dtype).eps)
        self.rtol = 1e-6 if dtype == "float64" else 1e-4

    def __call__(self, x0=0.0, radius=1.0, valid_radius=None, rtol=None, **data):
        valid_radius = radius * (1 + 100 * self.eps) if valid_radius is None else valid_radius
        args = (*bowl_args(self.dtype, **data), self.dtype.type(valid_radius))
        x0, ball = (np.zeros(N) + x0).astype(self.dtype), self.ball(self.dtype.type(radius))
        return rsfw.minimize(guarded_bowl, x0, ball, args=args, rtol=rtol, max_steps=20_000, **self.options)

    def assert_optimal(self, solution, optimum, scale=1.0):
        assert solution.success, str(solution.status)
        assert solution.x.dtype == solution.value.dtype == self.dtype
        assert (
            -200 * self.eps * scale <= float(solution.value) - optimum <= solution.gap + 4 * self.eps * scale
        )


@pytest.fixture(
    params=[*QUICK, *(pytest.param(case, marks=pytest.mark.exhaustive) for case in SLOW)], ids="-".join
)
def solve(request):
    return Solver(*request.param)


@pytest.mark.parametrize(
    "case",
    [{"hessian": 0.0}, {}, {"x0": E1 / 2, "target": E1 / 2}, {"x0": E1, "target": 3 * E1}],
    ids=["constant", "zero gradient", "inside", "on the boundary"],
)
def test_a_start_at_the_optimum_succeeds_at_once(solve, case):
    solution = solve(**case)
    assert solution.success
    assert solution.num_steps == 0
    assert all(np.isfinite(field).all() for field in (solution.x, solution.gap, solution.multiplier))


@pytest.mark.parametrize("roundings", [0, 4])
def test_a_start_on_the_boundary_or_just_outside_progresses(solve, roundings):
    solve.assert_optimal(solve(x0=(1 + roundings * solve.eps) * E1, target=-3 * np.eye(N)[1]), 2.0, 5)


@pytest.mark.parametrize("x0", [1.01 * E1, np.nan * E1])
def test_a_start_outside_names_pull_inside(solve, x0):
    with pytest.raises(ValueError, match="pull_inside"):
        solve(x0=x0)


def test_a_linear_objective_that_is_zero_at_the_start(solve):
    solution = solve(hessian=0.0, linear=RAMP)
    solve.assert_optimal(solution, -np.linalg.norm(RAMP), 20)
    assert solution.multiplier > 0


def test_an_interior_optimum_of_zero(solve):
    solution = solve(hessian=METRIC, target=RAMP / 30)
    solve.assert_optimal(solution, 0.0)
    assert solution.multiplier == 0


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_non_finite_data(solve, bad):
    solution = solve(linear=np.where(E1, bad, 1.0))
    assert solution.status == Status.NONFINITE
    assert solution.gap == np.inf
    assert not solution.x.any()


def test_nan_in_mid_run_keeps_the_last_good_iterate(solve):
    solution = solve(hessian=METRIC, target=RAMP / 16, valid_radius=0.87)
    assert solution.status == Status.NONFINITE
    assert np.linalg.norm(solution.x) <= 0.87
    assert solution.value == pytest.approx(
        bowl(np.asarray(solution.x), METRIC, RAMP / 16, 0 * RAMP), rel=1e-4
    )


def test_an_unreachable_tolerance_stops_promptly_at_the_optimum(solve):
    solution = solve(target=RAMP, rtol=1e-30)
    assert solution.status == Status.PRECISION_LIMIT
    assert solution.num_steps < 1000
    assert solution.value == pytest.approx((np.linalg.norm(RAMP) - 1) ** 2 / 2, rel=100 * solve.eps)


@pytest.mark.parametrize(("height", "width"), [(1e-8, 1), (1e8, 1), (1, 1e-8), (1, 1e8)])
def test_scale_does_not_change_the_relative_accuracy(solve, height, width):
    plain = solve(hessian=METRIC, target=RAMP / 10)
    scaled = solve(hessian=height / width**2 * METRIC, target=width * RAMP / 10, radius=width)
    assert plain.success
    assert scaled.success, str(scaled.status)
    assert scaled.value / height == pytest.approx(
        plain.value, abs=solve.rtol * bowl(RAMP / 10, METRIC, 0, 0 * RAMP)
    )


def test_without_convexity_a_success_is_a_stationary_point(solve):
    hessian, linear = np.diag(RAMP - 4), RAMP / 100
    solution = solve(hessian=hessian, linear=linear)
    x = np.asarray(solution.x, float)
    g = hessian @ x + linear
    assert solution.success
    assert g @ x + np.linalg.norm(g) <= solution.gap


def test_sections_that_offer_nothing_give_zero_steps_and_the_run_goes_on():
    """At ±e₁ the section along any other coordinate is a single point."""
    args = bowl_args(np.float64, 0.0, linear=np.eye(N)[1] + E1)
    options = {"args": args, "sections": rsfw.Coordinates(1), "history": True, "max_steps": 60, "key": 1}
    solution = rsfw.minimize(bowl, E1, rsfw.Ball(1.0), **options)
    assert solution.history.step_size[0] == 0
    assert np.count_nonzero(solution.history.section_gap > 1e-12) == 1
    assert solution.value == pytest.approx(-1)
    assert not solution.success  # Single coordinates cannot follow the boundary any further.
    assert solution.gap >= np.sqrt(2) - 1


def test_too_small_a_lipschitz_constant_is_no_success():
    options = {
        "args": bowl_args(np.float64, target=E1 / 2),
        "sections": rsfw.Haar(3),
        "step": rsfw.ShortStep(0.01),
    }
    solution = rsfw.minimize(bowl, np.zeros(N), rsfw.Ball(1.0), **options)
    assert solution.status == Status.MAX_STEPS
    assert solution.gap >= solution.value > 0.01


def test_bad_lanes_fail_alone():
    @jax.jit
    @jax.vmap
    def lanes(x0, metric, radius, target):
        return rsfw.minimize(
            bowl, x0, rsfw.Ellipsoid(metric, radius), args=(jnp.eye(N), target, jnp.zeros(N))
        )

    good, basis = (np.zeros(N), np.eye(N), 1.0, 3 * E1), rotation(np.random.default_rng(0))
    faults = [
        (0, np.zeros(N), "SUCCESS"),
        (0, 2 * E1, "INFEASIBLE_START"),
        (1, basis * (RAMP - 2.5) @ basis.T, "INVALID_SET"),
        (1, basis * (RAMP - 1) @ basis.T, "INVALID_SET"),
        (1, np.eye(N) + np.tri(N).T / 10, "INVALID_SET"),
        (1, np.nan * np.eye(N), "INVALID_SET"),
        (2, -1.0, "INVALID_SET"),
        (2, 0.0, "INVALID_SET"),
        (3, np.nan * E1, "NONFINITE"),
    ]
    inputs = [[fault if place == index else good[index] for place, fault, _ in faults] for index in range(4)]
    solutions = lanes(*map(np.array, inputs))
    assert solutions.status.name == [name for *_, name in faults]
    assert solutions.success.tolist() == [True] + [False] * 8
    assert np.isfinite(solutions.x).all()
    np.testing.assert_allclose(solutions.x[0], E1, atol=1e-12)


def product(matrix, vector):
    return matrix @ vector


def quadratic_form(matrix, vector):
    return vector @ matrix @ vector


FORMS = {
    "diagonal": lambda matrix, radius: rsfw.Ellipsoid(np.diag(matrix), radius),
    "dense": rsfw.Ellipsoid,
    "sparse": lambda matrix, radius: rsfw.Ellipsoid(scipy.sparse.csr_array(matrix), radius),
    "function": lambda matrix, radius: rsfw.Ellipsoid(bound(product, matrix), radius),
    "sublevel": lambda matrix, radius: rsfw.SublevelSet(bound(quadratic_form, matrix), radius**2),
}


@pytest.fixture(params=FORMS)
def form(request):
    def solve(matrix, radius):
        constraint = FORMS[request.param](matrix.astype(np.float32), radius)
        return rsfw.minimize(
            bowl, np.zeros(N, np.float32), constraint, args=bowl_args(np.float32, 0.0, linear=RAMP)
        )

    return solve


@pytest.mark.parametrize("scale", [1.0, 1e-8, 1e8])
@pytest.mark.parametrize("diagonal", [np.ones(N), np.geomspace(1, 1e4, N)], ids=["ball", "thin"])
def test_one_set_in_every_form_has_one_optimum(form, diagonal, scale):
    solution, optimum = (
        form(scale * np.diag(diagonal), 2 * scale**0.5),
        -2 * np.sqrt(RAMP @ (RAMP / diagonal)),
    )
    assert solution.success, str(solution.status)
    assert 1e-5 * optimum <= solution.value - optimum <= solution.gap


@pytest.mark.parametrize("lowest", [0.0, -1.0], ids=["singular", "indefinite"])
def test_a_metric_that_leaves_the_set_unbounded_is_no_success(form, lowest):
    try:
        solution = form(np.diag(np.where(E1, lowest, RAMP)), 1.0)
    except ValueError as error:
        message = str(error)
    else:
        assert not solution.success
        assert np.isfinite(solution.x).all()
        message = str(solution.status)
    assert "bounded" in message or "positive definite" in message


@pytest.mark.parametrize("level", [-1.0, 0.0])
def test_a_sublevel_set_without_interior_is_refused(level):
    constraint = rsfw.SublevelSet(bound(quadratic_form, np.eye(N, dtype=np.float32)), level)
    with pytest.raises(ValueError, match="points strictly inside"):
        rsfw.minimize(bowl, np.zeros(N, np.float32), constraint, args=bowl_args(np.float32))


def test_a_sparse_metric_that_is_not_symmetric_is_refused():
    with pytest.raises(ValueError, match="not symmetric"):
        rsfw.Ellipsoid(scipy.sparse.csr_array(np.tri(N)))
