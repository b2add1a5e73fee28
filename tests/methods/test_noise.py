"""Certificates where f and its gradient are noisy, or where JAX's slope is wrong, judged in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special

import rsfw_jax as rsfw

ROWS, COLUMNS = 400, 20
FREE_INTERCEPT = rsfw.Product((rsfw.Ball(1.0), None))
START = np.zeros(COLUMNS, np.float32), np.float32(0)


def regression(seed, of_columns, of_targets):
    random = np.random.default_rng(seed)
    design = random.normal(size=(ROWS, COLUMNS))
    targets = design @ random.normal(size=COLUMNS) / 2 + random.normal(size=ROWS) + of_targets
    design[:, :5] += of_columns
    return design.astype(np.float32), targets.astype(np.float32)


def least_squares_in_unit_ball(design, targets):
    """The least mean of ½(design·w + b − targets)² over ‖w‖ ≤ 1 and any b, by ridge regression."""
    design, targets = design - design.mean(0, dtype=float), targets - targets.mean(dtype=float)

    def ridge(penalty):
        return np.linalg.solve(design.T @ design + penalty * np.eye(COLUMNS), targets @ design)

    best = ridge(scipy.optimize.brentq(lambda penalty: np.linalg.norm(ridge(penalty)) - 1, 0, 1e6))
    return np.mean((design @ best - targets) ** 2) / 2


def assert_gap_is_true(solution, exact_value, best):
    assert float(solution.value) - float(solution.gap) <= best
    assert exact_value - best <= solution.gap
    assert best - float(solution.value) <= solution.gap


@pytest.mark.parametrize(
    ("form", "of_columns", "of_targets", "must_succeed"),
    [
        (np.asarray, 2e3, 0, True),
        (np.asarray, 1e6 / 3, 0, False),
        (np.asarray, 0, 1e5, True),
        (np.asarray, 0, 1e7, False),
        (scipy.sparse.csr_array, 200, 1e4, True),
        (scipy.sparse.csr_array, 2e3, 0, False),
        (scipy.sparse.csr_array, 1e5, 0, False),
    ],
)
def test_a_free_intercept_absorbs_offsets_and_its_gap_is_true(form, of_columns, of_targets, must_succeed):
    for seed in range(8):
        design, targets = regression(seed, of_columns, of_targets)
        model = rsfw.LinearModel(form(design), targets, "squared", intercept=True)
        solution = rsfw.minimize(model, START, FREE_INTERCEPT, max_steps=20)
        slopes, intercept = (np.asarray(part, float) for part in solution.x)
        exact = np.mean((design @ slopes + intercept - targets) ** 2) / 2
        assert_gap_is_true(solution, exact, least_squares_in_unit_ball(design, targets))
        assert solution.success or not must_succeed


@pytest.mark.slow
def test_offsets_leave_a_logistic_fit_as_it_is():
    design, targets = regression(0, 0, 0)
    design = np.round(design * 64) / 64  # The offset is then added exactly.
    plain, offset = (
        rsfw.minimize(rsfw.LinearModel(each, targets > 0, "logistic", intercept=True), START, FREE_INTERCEPT)
        for each in (design, design + np.float32(2000))
    )
    assert plain.success and offset.success
    scores = (design.astype(float) + 2000) @ np.asarray(offset.x[0], float) + float(offset.x[1])
    exact = np.mean(np.logaddexp(0, np.where(targets > 0, -scores, scores)))
    assert abs(exact - plain.value) <= plain.gap + offset.gap


def centred_after_the_product(slopes, design, targets):
    residuals = design @ slopes - targets
    return jnp.mean((residuals - jnp.mean(residuals)) ** 2) / 2


@pytest.mark.parametrize(("of_columns", "of_targets"), [(0, 0), (2e3, 0), (1e5, 0), (0, 1e4), (0, 1e5)])
def test_the_gap_of_a_plain_function_allows_for_its_noise(of_columns, of_targets):
    for seed in range(12):
        design, targets = regression(seed, of_columns, of_targets)
        solution = rsfw.minimize(
            centred_after_the_product, START[0], rsfw.Ball(1.0), args=(design, targets), max_steps=20
        )
        exact = np.var(design @ np.asarray(solution.x, float) - targets) / 2
        assert_gap_is_true(solution, exact, least_squares_in_unit_ball(design, targets))
        assert solution.success or of_columns + of_targets > 0


def test_a_noisy_objective_is_named_as_the_cause():
    data = regression(0, 1e5, 0)
    solution = rsfw.minimize(centred_after_the_product, START[0], rsfw.Ball(1.0), args=data, max_steps=20)
    assert solution.status == rsfw.Status.PRECISION_LIMIT and "centre the data" in str(solution.status)


def test_an_exact_minimiser_in_a_vast_ball_is_still_certified():
    target = np.float32([3, -1, 0.1, 0])
    solution = rsfw.minimize(lambda x: jnp.sum((x - target) ** 2), target, rsfw.Ball(1e6))
    assert solution.success and solution.gap == 0


def masked_entropy(x):
    return jnp.where(x > 0, x * jnp.log(jnp.where(x > 0, x, 1)), 0)


@pytest.mark.parametrize("entropy", [lambda x: -jax.scipy.special.entr(x), masked_entropy])
@pytest.mark.parametrize("sections", [rsfw.Guided(), rsfw.Full()], ids=type)
def test_a_zero_slope_on_the_edge_of_the_domain_certifies_nothing(entropy, sections):
    """x log x is least at 1/e, and JAX gives it a finite slope at 0."""
    solution = rsfw.minimize(lambda x: jnp.sum(entropy(x)), np.zeros(3), rsfw.Ball(1.0), sections=sections)
    assert not solution.value - solution.gap > -3 / np.e + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("spread", [10, 50])
def test_an_entropy_that_jams_on_a_simplex_gets_advice_that_works(spread):
    costs = spread * np.random.default_rng(0).normal(size=30).astype(np.float32)
    problem, best = (
        (free_energy, np.full(30, 1 / 30, np.float32)),
        -scipy.special.logsumexp(-np.float64(costs)),
    )
    alone = rsfw.minimize(*problem, rsfw.Simplex(), args=(costs,))
    assert not alone.success and "Simplex() & Bounds(0.0)" in str(alone.status)
    advised = rsfw.minimize(*problem, rsfw.Simplex() & rsfw.Bounds(0.0), args=(costs,))
    assert advised.success and abs(advised.value - best) <= advised.gap


def free_energy(x, costs):
    return costs @ x + jnp.sum(jax.scipy.special.xlogy(x, x))


@pytest.mark.slow
def test_an_entropy_on_the_simplex_is_solved_from_a_vertex():
    costs = np.float32([-1.5, 0.2, 0.4, 0.9, 0.1])
    simplex = rsfw.Bounds(0.0) & rsfw.LinearEquality(np.ones(5), 1.0)

    def fun(x):
        return costs @ x + jnp.sum(jax.scipy.special.rel_entr(x, jnp.ones_like(x)))

    vertex, best = np.float32([1, 0, 0, 0, 0]), -scipy.special.logsumexp(-costs.astype(float))
    unmoved, solved = (rsfw.minimize(fun, vertex, simplex, max_steps=steps) for steps in (0, 100))
    assert not unmoved.success and unmoved.value - unmoved.gap <= best
    assert solved.success and abs(solved.value - best) <= solved.gap


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_class_without_rows_or_weight_gives_the_infimum(dtype):
    random = np.random.default_rng(0)
    design = random.normal(size=(60, 3)).astype(dtype)
    labels = 2 * (design[:, 0] + random.logistic(size=60) > 0)

    def fit(labels, weights):
        model = rsfw.LinearModel(design, labels, "multinomial", weights=weights, intercept=True)
        return rsfw.minimize(model, (np.zeros((3, 3), dtype), np.zeros(3, dtype)), FREE_INTERCEPT)

    # Two classes are a logistic fit of the difference of their coefficients, whose norm is at most √2.
    best = scipy.optimize.minimize(
        lambda v: np.mean(np.logaddexp(0, (1 - labels[5:]) * (design[5:] @ v[:3] + v[3]))),
        np.zeros(4),
        constraints={"type": "ineq", "fun": lambda v: 2 - v[:3] @ v[:3]},
        tol=1e-13,
    ).fun
    weights = 1.0 * (np.arange(60) >= 5)
    for solution in (fit(labels, weights), fit(np.where(weights > 0, labels, 1), weights)):
        assert solution.success and abs(solution.value - best) <= solution.gap + 1e-10
    single = fit(np.ones(60, int), weights)
    assert single.success and single.value == 0 and np.argmax(single.x[1]) == 1


@pytest.mark.slow
@pytest.mark.parametrize("label", [0, 1])
def test_a_logistic_fit_of_one_class_gives_the_infimum(label):
    model = rsfw.LinearModel(regression(0, 0, 0)[0], np.full(ROWS, label), "logistic", 0.1, intercept=True)
    solution = rsfw.minimize(model, (np.full(COLUMNS, 0.1), 0.0), FREE_INTERCEPT)
    assert solution.success and solution.value <= solution.gap and (solution.x[1] > 0) == label
