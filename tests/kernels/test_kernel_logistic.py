"""Kernel-logistic regression and its ball, against dense NumPy and cvxpy."""

import re

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import solve_conic

import rsfw_jax as rsfw
from rsfw_jax.experiments import RandomFourierFeatures, load_higgs
from rsfw_jax.linalg.lifted import Lifted
from rsfw_jax.linalg.rows import Rows
from rsfw_jax.objectives.noise import measure_noise

SIZE, L2, RIDGE = 30, 0.02, 1e-3
_generator = np.random.default_rng(0)
FEATURES = _generator.normal(size=(SIZE, 6)) / 2
SIGNS = np.sign(FEATURES[:, 0] + _generator.normal(size=SIZE) / 2)
KERNEL = FEATURES @ FEATURES.T + RIDGE * np.eye(SIZE)
OBJECTIVE = rsfw.KernelLogistic(rsfw.FeatureKernel(FEATURES, RIDGE), SIGNS, L2)


def kernel_value(a):
    return np.mean(np.logaddexp(0, -SIGNS * (KERNEL @ a))) + L2 / 2 * a @ KERNEL @ a


def kernel_gradient(a):
    return KERNEL @ (-SIGNS / (1 + np.exp(SIGNS * (KERNEL @ a))) / SIZE + L2 * a)


def assert_certified_by_numpy(solution, metric, radius):
    a = np.asarray(solution.x, float)
    g = kernel_gradient(a)
    assert solution.success, str(solution.status)
    assert a @ metric @ a <= radius**2 * (1 + 1e-12)
    assert solution.value == pytest.approx(kernel_value(a), rel=1e-12)
    assert g @ a + radius * np.sqrt(g @ np.linalg.solve(metric, g)) <= solution.gap


@pytest.mark.parametrize("labels", [SIGNS, SIGNS > 0, (SIGNS > 0).astype(int), SIGNS[:, None], list(SIGNS)])
def test_kernel_logistic_reads_labels_in_any_form(labels):
    a = np.linspace(-0.1, 0.2, SIZE)
    value, gradient = jax.value_and_grad(rsfw.KernelLogistic(OBJECTIVE.kernel, labels, L2))(a)
    assert value == pytest.approx(kernel_value(a), rel=1e-13)
    np.testing.assert_allclose(gradient, kernel_gradient(a), atol=1e-13)


def test_prediction_on_new_points():
    a, new = np.linspace(-0.1, 0.2, SIZE), np.arange(12.0).reshape(2, 6)
    np.testing.assert_allclose(OBJECTIVE.predict(a, new), new @ FEATURES.T @ a)


@pytest.mark.parametrize(
    "sections", [rsfw.Guided(), rsfw.Haar(15), rsfw.Full()], ids=["guided", "haar", "full"]
)
@pytest.mark.parametrize("ridge", [1e-10, 1e-3, 2.0])
def test_rkhs_ball(sections, ridge):
    ball = OBJECTIVE.rkhs_ball(0.5, ridge)
    solution = rsfw.minimize(OBJECTIVE, np.zeros(SIZE), ball, sections=sections, max_steps=10**5)
    assert_certified_by_numpy(solution, KERNEL + ridge * np.eye(SIZE), 0.5)


@pytest.mark.parametrize("start", [0.0, 1e-3])
def test_nan_in_the_features_is_reported(start):
    features = np.where(np.arange(6) == 2, np.nan, FEATURES)
    objective = rsfw.KernelLogistic(rsfw.FeatureKernel(features, RIDGE), SIGNS, L2)
    solution = rsfw.minimize(objective, np.full(SIZE, start), objective.rkhs_ball(0.5, 1e-3))
    assert solution.status == rsfw.Status.NONFINITE
    assert np.all(solution.x == start)


def test_a_ball_passed_through_jit_is_still_shared_and_a_foreign_one_is_refused():
    @eqx.filter_jit
    def solve(objective, ball):
        return rsfw.minimize(objective, jnp.zeros(SIZE), ball)

    assert_certified_by_numpy(solve(OBJECTIVE, OBJECTIVE.rkhs_ball(0.5)), KERNEL, 0.5)
    other = rsfw.KernelLogistic(rsfw.FeatureKernel(2 * FEATURES, RIDGE), SIGNS, L2)
    assert solve(OBJECTIVE, other.rkhs_ball(0.5)).status == rsfw.Status.INVALID_SET


def test_the_ball_of_another_kernel_is_an_ordinary_ellipsoid():
    other = rsfw.KernelLogistic(rsfw.FeatureKernel(2 * FEATURES, 0.1), SIGNS, L2)
    solution = rsfw.minimize(OBJECTIVE, np.zeros(SIZE), other.rkhs_ball(0.5))
    assert_certified_by_numpy(solution, 4 * FEATURES @ FEATURES.T + 0.1 * np.eye(SIZE), 0.5)


@pytest.mark.parametrize("ridge", [0.0, 1e-8])
def test_a_cache_larger_than_the_kernels_rank_in_float32(ridge):
    objective = rsfw.KernelLogistic(rsfw.FeatureKernel(FEATURES, ridge), SIGNS, L2)
    w = cp.Variable(6)
    for radius in (0.5, 50.0):
        loss = cp.mean(cp.logistic(-cp.multiply(SIGNS, FEATURES @ w))) + L2 / 2 * cp.sum_squares(w)
        solution = rsfw.minimize(objective, np.zeros(SIZE, np.float32), objective.rkhs_ball(radius), rtol=0)
        assert solution.value == pytest.approx(solve_conic(loss, [cp.norm(w) <= radius]), abs=2e-6)
        assert solution.gap < 1e-4


def test_a_start_can_be_pulled_into_a_ball_without_a_ridge():
    ball = rsfw.KernelLogistic(rsfw.FeatureKernel(FEATURES), SIGNS, L2).rkhs_ball(0.5)
    np.testing.assert_allclose(ball.pull_inside(SIGNS), 0.5 * SIGNS / np.linalg.norm(SIGNS @ FEATURES))


def test_a_haar_step_multiplies_the_block_with_the_features_once():
    def solve(objective):
        options = {"sections": rsfw.Haar(7), "step": rsfw.ShortStep(1.0)}
        return rsfw.minimize(objective, jnp.zeros(SIZE), objective.rkhs_ball(), **options).x

    lowered = eqx.filter_jit(solve).lower(OBJECTIVE).lowered
    products = re.findall(r"= f64\[([\d,]*)\]\S* dot\(", lowered.compile().as_text())
    # The gradient's partials ride along as an eighth row.
    assert products.count("8,6") + products.count("6,8") == 1
    assert not {"7,6", "6,7", "7,30", "30,7", "8,30", "30,8"} & set(products)
    assert "30x30" not in lowered.as_text()
    assert "6x30" not in lowered.as_text()


def test_float32_certificate_on_real_higgs(data_folder):
    data = load_higgs(2000, 1, source=data_folder)
    feature_map = RandomFourierFeatures(0, 28, 512)
    features = feature_map(data.train_inputs)
    objective = rsfw.KernelLogistic(rsfw.FeatureKernel(features, 1e-8), data.train_labels, L2)
    for radius in (1.0, 0.3):
        solution = rsfw.minimize(objective, np.zeros(2000, np.float32), objective.rkhs_ball(radius))
        a, wide, labels = np.asarray(solution.x, float), np.asarray(features, float), data.train_labels
        partials = -labels / (1 + np.exp(labels * (wide @ (a @ wide)))) / 2000 + L2 * a
        assert solution.success
        assert (partials @ wide) @ (a @ wide) + radius * np.linalg.norm(partials @ wide) <= solution.gap


def test_a_model_of_real_higgs_beats_the_constant_predictor(data_folder):
    data, feature_map = load_higgs(4096, 4000, source=data_folder), RandomFourierFeatures(0, 28, 512)
    kernel = rsfw.FeatureKernel(feature_map(data.train_inputs), 1e-8)
    objective = rsfw.KernelLogistic(kernel, data.train_labels, 0.0)
    solution = rsfw.minimize(objective, np.zeros(4096, np.float32), objective.rkhs_ball(20.0))
    scores = objective.predict(solution.x, feature_map(data.test_inputs))
    constant = max(np.mean(data.test_labels == label) for label in (-1, 1))
    assert solution.success
    # The standard error of an accuracy on 4,000 rows is 0.008.
    assert np.mean(np.sign(scores) == data.test_labels) > constant + 0.08


def test_a_barely_binding_diagonal_ellipsoid_is_certified_in_few_steps(data_folder):
    """All 300 eigenvalues of ΦΦᵀ matter here, and the cache cannot hold them."""
    data, diagonal = load_higgs(4096, 1, source=data_folder), np.geomspace(1, 1e4, 4096)
    features = np.asarray(RandomFourierFeatures(0, 28, 300, dtype=np.float64)(data.train_inputs))
    objective, labels = (
        rsfw.KernelLogistic(rsfw.FeatureKernel(features, 1e-3), data.train_labels, L2),
        data.train_labels,
    )
    solution = rsfw.minimize(objective, np.zeros(4096), rsfw.Ellipsoid(diagonal), max_steps=25)

    def kernel(vector):
        return features @ (vector @ features) + 1e-3 * vector

    a = np.asarray(solution.x)
    g = kernel(-labels / (1 + np.exp(labels * kernel(a))) / 4096 + L2 * a)
    assert solution.success
    assert g @ a + np.sqrt(g @ (g / diagonal)) <= solution.gap + 1e-14


def test_the_low_rank_preconditioner_cuts_the_steps_over_a_plain_ball(monkeypatch):
    """From n = 4,096 it joins in, here with a scalar metric."""
    generator = np.random.default_rng(1)
    features = generator.normal(size=(4096, 200)) * np.geomspace(0.1, 1e-3, 200)
    signs = np.sign(features @ generator.normal(size=200) + generator.normal(size=4096))
    objective = rsfw.KernelLogistic(rsfw.FeatureKernel(features, RIDGE), signs, L2)
    problem, sections = (objective, np.zeros(4096), rsfw.Ball(1.0)), rsfw.Guided(sketch=0)
    solution = rsfw.minimize(*problem, sections=sections)
    a = np.asarray(solution.x)
    partials = -signs / (1 + np.exp(signs * (features @ (a @ features) + RIDGE * a))) / 4096 + L2 * a
    g = features @ (partials @ features) + RIDGE * partials
    assert solution.success
    assert g @ a + np.linalg.norm(g) <= solution.gap + 1e-14
    monkeypatch.setattr(rsfw.KernelLogistic, "factor_hessian", lambda *_: None)
    jax.clear_caches()
    without = rsfw.minimize(*problem, sections=sections, max_steps=5 * int(solution.num_steps))
    assert without.status == rsfw.Status.MAX_STEPS


def well_conditioned_problem():
    """Features whose first row is zero, labels, and the unregularised optimum by Newton's method."""
    generator = np.random.default_rng(2)
    features = generator.normal(size=(4000, 300)) / 17
    signs = np.sign(features @ generator.normal(size=300) + generator.normal(size=4000))
    features[0], weights = 0, np.zeros(300)
    for _ in range(12):
        wrong = 1 / (1 + np.exp(signs * (features @ weights)))
        weights += np.linalg.solve((features.T * wrong * (1 - wrong)) @ features, (signs * wrong) @ features)
    return features, signs, np.mean(np.logaddexp(0, -signs * (features @ weights)))


@pytest.mark.parametrize("ball", [lambda objective: objective.rkhs_ball(300.0), lambda _: rsfw.Ball(100.0)])
def test_a_singular_kernel_in_a_ball_that_does_not_bind_is_certified_in_float32(ball):
    features, signs, optimum = well_conditioned_problem()
    objective = rsfw.KernelLogistic(rsfw.FeatureKernel(features.astype(np.float32)), signs, 0.0)
    solution = rsfw.minimize(objective, np.zeros(4000, np.float32), ball(objective), max_steps=30)
    assert solution.success and solution.x.dtype == np.float32
    assert -1e-6 < solution.value - optimum <= solution.gap


def test_the_noise_is_the_same_whether_its_slopes_come_from_images_or_from_gradients():
    """Nothing cancels here, so f changes by more than its noise, and wrong slopes would show."""
    x = jnp.asarray(10 * FEATURES[:, 0])
    point = Lifted(x, OBJECTIVE.image(Rows(x)))
    evaluation = OBJECTIVE.evaluate(point)
    by_images, by_gradients = (
        measure_noise(OBJECTIVE, point, evaluation, gradient, 0 * x)
        for gradient in (None, jnp.asarray(kernel_gradient(np.asarray(x))))
    )
    assert by_images.gradient is None and by_images.value > 0
    np.testing.assert_allclose(by_images.value, by_gradients.value, rtol=0.5)
    np.testing.assert_allclose(by_images.partials, by_gradients.partials, rtol=1e-9)
