"""Weights, intercepts, classes and designs of every form, against scikit-learn and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression, Ridge

import rsfw_jax as rsfw
from rsfw_jax.objectives.free_intercept import best_intercept
from rsfw_jax.objectives.losses import make_loss

GENERATOR = np.random.default_rng(0)
DESIGN = GENERATOR.normal(size=(300, 12)) * (GENERATOR.random((300, 12)) < 0.4) + np.eye(12)[0] * 3
SCORES = DESIGN @ GENERATOR.normal(size=12) + GENERATOR.logistic(size=300)
SIGNS, WEIGHTS = np.sign(SCORES - np.quantile(SCORES, 0.8)), GENERATOR.exponential(size=300)
CLASSES = np.digitize(SCORES, np.quantile(SCORES, [0.2, 0.7]))
PAIR = np.zeros(12), 0.0


def free(radius):
    return rsfw.Product((rsfw.Ball(radius), None))


def logistic_peer(design, labels, weights, multiplier, **options):
    peer = LogisticRegression(C=1 / (multiplier * weights.sum()), solver="newton-cg", tol=1e-12, **options)
    return peer.fit(design, labels, weights)


def test_ten_classes_with_weights_and_a_free_intercept_match_scikit_learn():
    images, labels = load_digits(return_X_y=True)
    images, weights = images / 16, np.resize(WEIGHTS, len(labels))
    peer = logistic_peer(images, labels, weights, 1e-3)
    model = rsfw.LinearModel(images, labels, "multinomial", weights=weights, intercept=True)
    x0, best = (np.zeros((64, 10)), np.zeros(10)), (peer.coef_.T, peer.intercept_)
    solution = rsfw.minimize(model, x0, free(np.linalg.norm(peer.coef_)), rtol=1e-10)
    logs = scipy.special.log_softmax(images @ best[0] + best[1], axis=1)[np.arange(len(labels)), labels]
    assert solution.success and solution.num_steps < 15 and solution.multiplier[1] is None
    assert -1e-12 < solution.value + np.average(logs, weights=weights) <= solution.gap + 1e-12
    np.testing.assert_allclose(solution.multiplier[0], 1e-3, rtol=1e-4)
    np.testing.assert_allclose(solution.x[0], best[0], atol=1e-4)
    np.testing.assert_allclose(solution.x[1], best[1], atol=1e-3)
    np.testing.assert_allclose(model(solution.x), solution.value, rtol=1e-12)


def test_a_sparse_design_with_a_free_intercept_has_true_gaps_at_every_step():
    peer = logistic_peer(DESIGN, SIGNS, WEIGHTS, 0.02)
    model = rsfw.LinearModel(
        scipy.sparse.csr_array(DESIGN), SIGNS, "logistic", weights=WEIGHTS, intercept=True
    )
    best = np.average(np.logaddexp(0, -SIGNS * peer.decision_function(DESIGN)), weights=WEIGHTS)
    for steps in (0, 1, 2, 100):
        solution = rsfw.minimize(model, PAIR, free(np.linalg.norm(peer.coef_)), max_steps=steps)
        assert -1e-12 < solution.value - best <= solution.gap
    assert solution.success and solution.x[1].shape == ()
    np.testing.assert_allclose(solution.x[1], peer.intercept_[0], atol=1e-2)


def test_a_function_as_design_gives_weighted_ridge_regression():
    peer = Ridge(alpha=0.1 * WEIGHTS.sum()).fit(DESIGN, SCORES, WEIGHTS)

    def design(parts):
        return DESIGN[:, :4] @ parts["a"].ravel() + DESIGN[:, 4:] @ parts["b"]

    model = rsfw.LinearModel(design, SCORES, "squared", 0.1, weights=WEIGHTS, intercept=True)
    x0 = {"a": np.zeros((2, 2)), "b": np.zeros(8)}, np.zeros(1)
    solution = rsfw.minimize(model, x0, free(100.0), rtol=1e-10)
    assert solution.success
    found = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(solution.x)])
    np.testing.assert_allclose(found, np.r_[peer.coef_, peer.intercept_], atol=1e-7)


def test_a_function_that_is_not_linear_is_refused():
    model = rsfw.LinearModel(lambda x: DESIGN @ x + 1, SCORES, "squared")
    with pytest.raises(ValueError, match="must be linear"):
        rsfw.minimize(model, np.zeros(12), rsfw.Ball(1.0), sections=rsfw.Full(), step=0.1)


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_an_intercept_in_the_variable_is_not_penalised_and_keeps_the_contract(loss):
    shape, targets = ((12, 3), CLASSES) if loss == "multinomial" else ((12,), SIGNS)
    x = GENERATOR.normal(size=shape), GENERATOR.normal(size=shape[1:])
    model = rsfw.LinearModel(DESIGN, targets, loss, 0.3, weights=WEIGHTS, intercept=True)
    scores = DESIGN @ x[0] + x[1]
    if loss == "logistic":
        losses = np.logaddexp(0, -SIGNS * scores)
    else:
        losses = -scipy.special.log_softmax(scores, axis=1)[np.arange(300), CLASSES]
    np.testing.assert_allclose(model(x), np.average(losses, weights=WEIGHTS) + 0.15 * np.sum(x[0] ** 2))
    rsfw.testing.check_objective(model, x)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_best_intercept_balances_the_classes_at_any_scale_of_the_scores(dtype):
    scales = np.array([0, 1e-3, 1, 30, 1e3])[:, None, None]
    scores = (scales * (GENERATOR.normal(size=(4, 300)) + np.arange(4)[:, None])).astype(dtype)
    loss = make_loss("multinomial", CLASSES.astype(dtype), 300, "labels", WEIGHTS.astype(dtype))
    intercepts = np.asarray(jax.jit(jax.vmap(lambda each: best_intercept(loss, each)))(scores), float)
    chances = scipy.special.softmax(scores + intercepts[..., None], axis=1)
    # The last class has no samples.
    errors = np.average(chances - np.eye(4)[:, CLASSES], axis=2, weights=WEIGHTS)
    assert np.all(np.abs(errors) <= 10 * np.finfo(dtype).eps * (1 + scales[..., 0]))


def test_a_traced_bandwidth_out_of_range_fails_its_own_lane():
    def solve(bandwidth):
        features = rsfw.FourierFeatures(np.eye(3), 4, bandwidth=bandwidth)
        model = rsfw.LinearModel(features, np.ones(3), "squared")
        return rsfw.minimize(
            model, np.zeros(4), rsfw.Ball(0.1), sections=rsfw.Full(), step=rsfw.Directional()
        )

    status = jax.vmap(solve)(np.array([1.0, -1.0, 0.0])).status
    assert status.name == ["SUCCESS", "INVALID_SETTING", "INVALID_SETTING"] and "bandwidth" in str(status[1])


def test_derivatives_by_the_bandwidth_and_a_weight_match_differences():
    def fit(bandwidth, weight):
        features = rsfw.FourierFeatures(DESIGN[:, :3], 16, bandwidth=bandwidth)
        weights = jnp.where(SIGNS > 0, weight, 1.0)
        model = rsfw.LinearModel(features, SIGNS, "logistic", weights=weights, intercept=True)
        solution = rsfw.minimize(model, (np.zeros(16), 0.0), free(2.0), rtol=1e-13)
        return solution.value + jnp.sum(solution.x[0]) + solution.x[1]

    both, point = jax.jit(jax.value_and_grad(lambda point: fit(*point))), np.array([1.5, 2.0])
    differences = [(both(point + step)[0] - both(point - step)[0]) / 2e-4 for step in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(both(point)[1], differences, rtol=1e-4)


def test_features_that_are_never_stored_are_swept_and_checkpointed(tmp_path):
    inputs, signs = np.tile(DESIGN[:, :3], (8, 1)), np.tile(SIGNS, 8)

    def sweep(key):
        features = rsfw.FourierFeatures(inputs, 300, bandwidth=1.0, key=key)
        model = rsfw.LinearModel(features, signs, "logistic", intercept=True)
        return features, rsfw.sweep(model, (np.zeros(300), 0.0), free(8.0), seeds=2, checkpoint=tmp_path)

    features, solutions = sweep(0)
    stored = np.asarray(features @ np.eye(300))
    peer = logistic_peer(stored, signs, np.ones(len(signs)), float(solutions.multiplier[0][0]))
    assert np.all(solutions.success)
    np.testing.assert_allclose(solutions.x[0], np.tile(peer.coef_, (2, 1)), atol=1e-2)
    np.testing.assert_array_equal(sweep(0)[1].x[1], solutions.x[1])
    with pytest.raises(ValueError, match=r"fun\.design\.key"):
        sweep(1)


def test_the_cache_shrinks_so_that_memory_follows_the_inputs():
    def state_bytes(rows):
        def solve(inputs, labels):
            model = rsfw.LinearModel(rsfw.FourierFeatures(inputs, 512, bandwidth=1.0), labels, "logistic")
            return rsfw.minimize(model, jnp.zeros(512, np.float32), rsfw.Ball(1.0)).state

        shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in ((rows, 28), (rows,)))
        return sum(
            leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(jax.eval_shape(solve, *shapes))
        )

    assert state_bytes(11_000_000) < 0.4 * 11_000_000 * 28 * 4


@pytest.mark.parametrize(
    ("options", "x0", "words"),
    [
        ({"weights": -WEIGHTS}, PAIR[0], "not negative"),
        ({"weights": 0 * WEIGHTS}, PAIR[0], "not all zero"),
        ({"weights": WEIGHTS[1:]}, PAIR[0], "each of 300 rows"),
        ({"intercept": True}, np.zeros(13), r"pair \(coefficients, intercept\)"),
        ({"intercept": True}, {"w": np.zeros(12), "b": 0.0}, r"pair \(coefficients, intercept\)"),
        ({"intercept": True}, (np.zeros(11), 0.0), "size 12, but the variable has 11"),
        ({"loss": "multinomial", "targets": CLASSES}, np.zeros(36), r"shape \(p, classes\)"),
        ({"loss": "multinomial", "targets": CLASSES}, np.zeros((12, 2)), "classes 0 to 1.*include 2"),
        ({"loss": "multinomial"}, np.zeros((12, 2)), "include -1"),
        ({"design": lambda x: x}, PAIR[0], r"design must return shape \(300,\)"),
    ],
)
def test_bad_input_is_named(options, x0, words):
    with pytest.raises(ValueError, match=words):
        model = rsfw.LinearModel(**{"design": DESIGN, "targets": SIGNS, "loss": "logistic"} | options)
        rsfw.minimize(model, x0, rsfw.Ball(1.0))


def test_traced_weights_and_labels_that_are_wrong_fail_their_own_lanes():
    def solve(labels, weights):
        model = rsfw.LinearModel(DESIGN, labels, "multinomial", weights=weights)
        return rsfw.minimize(model, np.zeros((12, 3)), rsfw.Ball(1.0))

    solutions = jax.vmap(solve)(np.stack([CLASSES, CLASSES, CLASSES + 1]), WEIGHTS * np.c_[[1, -1, 1]])
    statuses = rsfw.Status.SUCCESS, rsfw.Status.INVALID_SETTING, rsfw.Status.NONFINITE
    assert solutions.status.code.tolist() == [status.code for status in statuses]
