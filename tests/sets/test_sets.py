"""The sets' oracles, against cvxpy and against the contract."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import numpy_reference
import pytest
import scipy.sparse
from cases import CENTER, METRIC, SETS, N, in_ellipsoid, metric_with_condition, solve_conic

import rsfw_jax as rsfw


def padded(rows):
    return np.vstack([rows, np.zeros((N - len(rows), N))])


def assert_oracles_match_cvxpy(constraint, describe, inside, generator, dimensions, tolerance):
    s, g = cp.Variable(N), generator.normal(size=N)
    vertex = np.asarray(constraint.lmo(g))
    width = g @ (np.asarray(constraint.lmo(-g)) - vertex)
    assert abs(g @ vertex - solve_conic(g @ s, describe(s))) <= tolerance * width
    boundary = np.asarray(constraint.lmo(generator.normal(size=N)))
    for x in (inside, (inside + boundary) / 2, boundary):
        for d in dimensions:
            rows = generator.normal(size=(d, N))
            found = np.asarray(constraint.section_lmo(x, g, padded(rows)))
            expected = solve_conic(g @ s, [*describe(s), s == x + cp.Variable(d) @ rows])
            assert abs(g @ found - expected) <= tolerance * width, (d, g @ found, expected)


@pytest.mark.parametrize("condition", [1.0, 1e3, 1e6])
def test_ellipsoid_oracles_match_cvxpy(condition):
    generator = np.random.default_rng(1)
    metric = metric_with_condition(generator, condition)
    constraint = rsfw.Ellipsoid(metric, 2.0, CENTER)
    describe = lambda s: in_ellipsoid(s, metric, 2.0, CENTER)  # noqa: E731
    assert_oracles_match_cvxpy(constraint, describe, CENTER, generator, range(1, N + 1), 1e-7)


@pytest.mark.parametrize("name", [name for name in SETS if name != "ellipsoid"])
def test_curved_oracles_match_cvxpy(name):
    assert_oracles_match_cvxpy(*SETS[name], np.zeros(N), np.random.default_rng(2), (1, 2, 5, N), 2e-6)


@pytest.mark.parametrize("name", ["lp", "lp1.25"])
def test_lp_sections_through_zero_coordinates(name):
    constraint, describe = SETS[name]
    generator, s = np.random.default_rng(3), cp.Variable(N)
    x, g = float(constraint.radius) * np.eye(N)[0], generator.normal(size=N) * (np.arange(N) != 3)
    for rows in (generator.normal(size=(3, N)), np.eye(N)[:4], np.eye(N)):
        expected = solve_conic(g @ s, [*describe(s), s == x + cp.Variable(len(rows)) @ rows])
        assert g @ constraint.section_lmo(x, g, padded(rows)) == pytest.approx(expected, abs=2e-6)


def contract_cases():
    for name in SETS:
        yield pytest.param(name, np.float32, marks=[pytest.mark.slow] if name == "lp1.25" else [])
        yield pytest.param(name, np.float64, marks=pytest.mark.slow)


@pytest.mark.parametrize(("name", "dtype"), list(contract_cases()))
def test_contract(name, dtype):
    rsfw.testing.check_set(SETS[name][0], np.zeros(N, dtype))


class Interval(rsfw.ConvexSet):
    shrink: float

    def contains(self, x):
        return jnp.all(jnp.abs(x) <= 1 + 1e-9)

    def lmo(self, g):
        return -jnp.sign(g + 1e-30)

    def section_lmo(self, x, g, rows):
        return self.shrink * self.lmo(g)

    def pull_inside(self, x):
        return jnp.clip(x, -1, 1)


def test_contract_catches_an_inexact_section_oracle():
    rsfw.testing.check_set(Interval(1.0), np.zeros(1))
    with pytest.raises(AssertionError, match="section_lmo"):
        rsfw.testing.check_set(Interval(0.99), np.zeros(1))


ROOT = lineax.MatrixLinearOperator(np.linalg.cholesky(METRIC))
ITERATIVE_METRICS = {
    "sparse": scipy.sparse.csr_array(METRIC),
    "lineax product": ROOT @ ROOT.T,
    "lineax function": lineax.FunctionLinearOperator(
        lambda v: METRIC @ v, jax.ShapeDtypeStruct((N,), float), lineax.positive_semidefinite_tag
    ),
    "lineax Jacobian": lineax.JacobianLinearOperator(lambda x, _: METRIC @ x, jnp.zeros(N)),
}


@pytest.mark.parametrize("metric", ITERATIVE_METRICS.values(), ids=list(ITERATIVE_METRICS))
def test_iterative_full_oracle(metric):
    g = np.random.default_rng(4).normal(size=N)
    expected = numpy_reference.section_lmo(METRIC, 2.0, CENTER, CENTER, g, np.eye(N))
    np.testing.assert_allclose(rsfw.Ellipsoid(metric, 2.0, CENTER).lmo(g), expected, atol=1e-8)


def test_a_solve_with_lineax_operators_has_the_derivative_of_the_closed_form():
    g = np.arange(1.0, N + 1)

    def least(diagonal):
        objective = rsfw.Quadratic(0.0 * lineax.MatrixLinearOperator(jnp.eye(N)), g)
        region = rsfw.Ellipsoid(lineax.DiagonalLinearOperator(diagonal))
        return rsfw.minimize(objective, np.zeros(N), region, sections=rsfw.Full()).value

    value, gradient = jax.value_and_grad(least)(g)
    assert float(value) == pytest.approx(-np.sqrt(g.sum()))
    np.testing.assert_allclose(gradient, 0.5 / np.sqrt(g.sum()), rtol=1e-5)


def test_methods_keep_the_structure_of_a_pytree():
    pulled = rsfw.Ball(1.0).pull_inside({"b": np.array([[4.0]]), "a": np.array([3.0])})
    np.testing.assert_allclose([pulled["a"][0], pulled["b"][0, 0]], [0.6, 0.8])
