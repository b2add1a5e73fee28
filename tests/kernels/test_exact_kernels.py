"""Kernels without stored features, against dense linear algebra and scikit-learn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.spatial
import scipy.special
from sklearn.linear_model import LogisticRegression

import rsfw_jax as rsfw

GENERATOR = np.random.default_rng(0)
# The labels are sorted, which is the worst order for the rounding of a product.
SIGNS = np.repeat([-1.0, 1.0], [500, 300])
INPUTS, NEW = (
    GENERATOR.normal(size=(800, 10)) + 0.3 * SIGNS[:, None] + 50,
    GENERATOR.normal(size=(9, 10)) + 50,
)
INPUTS = INPUTS.astype(np.float32).astype(float)


def gaussian(left, right, bandwidth=3.0):
    return np.exp(-scipy.spatial.distance.cdist(left, right, "sqeuclidean") / (2 * bandwidth**2))


KERNEL = gaussian(INPUTS, INPUTS)


def reference(kernel, multiplier):
    """The radius and the least loss for this multiplier, from a root of the kernel as features."""
    values, vectors = np.linalg.eigh(kernel)
    root = vectors * np.maximum(values, 0) ** 0.5
    peer = LogisticRegression(C=1 / (multiplier * 800), fit_intercept=False, solver="newton-cg", tol=1e-12)
    weights = peer.fit(root, SIGNS).coef_[0]
    return np.linalg.norm(weights), np.logaddexp(0, -SIGNS * (root @ weights)).mean()


def frank_wolfe_gap(kernel, a, radius):
    slopes = -SIGNS * scipy.special.expit(-SIGNS * (kernel @ a)) / 800
    return slopes @ kernel @ a + radius * np.sqrt(slopes @ kernel @ slopes)


@pytest.mark.parametrize("width", [2, 10])
def test_the_gaussian_kernel_and_its_predictions_are_the_dense_ones(width):
    inputs, new, rows = INPUTS[:, :width], NEW[:, :width], GENERATOR.normal(size=(2, 800))
    kernel = rsfw.GaussianKernel(inputs, 3.0, 0.5)
    np.testing.assert_allclose(kernel(rows), rows @ gaussian(inputs, inputs) + 0.5 * rows, atol=1e-11)
    scores = rsfw.KernelLogistic(kernel, SIGNS, 0.0).predict(rows[0], new)
    np.testing.assert_allclose(scores, gaussian(new, inputs) @ rows[0], atol=1e-11)


FOURIER = rsfw.FourierFeatures(INPUTS, 700, bandwidth=3.0)
KERNELS = {
    "gaussian": lambda: (rsfw.GaussianKernel(INPUTS, 3.0), KERNEL),
    "dense": lambda: (KERNEL, KERNEL),
    "function": lambda: (lambda vector: KERNEL @ vector, KERNEL),
    "fourier": lambda: (rsfw.FeatureKernel(FOURIER), np.asarray(FOURIER @ (np.eye(800) @ FOURIER).T)),
}


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        ("gaussian", np.float32),
        ("function", np.float64),
        ("fourier", np.float64),
        pytest.param("gaussian", np.float64, marks=pytest.mark.slow),
        pytest.param("dense", np.float32, marks=pytest.mark.slow),
    ],
)
def test_the_ball_of_any_kernel_is_solved_with_true_gaps(kind, dtype):
    kernel, matrix = KERNELS[kind]()
    objective = rsfw.KernelLogistic(kernel, SIGNS, 0.0)
    for multiplier in (1e-2, 1e-4):
        radius, best = reference(matrix, multiplier)
        for steps in (2, 5, 60):
            solution = rsfw.minimize(
                objective, np.zeros(800, dtype), objective.rkhs_ball(radius), max_steps=steps
            )
            a = np.asarray(solution.x, float)
            assert frank_wolfe_gap(matrix, a, radius) <= solution.gap + 1e-13  # The dense sums cancel.
            # The terms of aᵀKa cancel, and a product with K is only as exact as they are large.
            rounding = np.finfo(dtype).eps * np.abs(a) @ np.abs(matrix) @ np.abs(a)
            assert a.astype(np.longdouble) @ matrix @ a <= radius**2 + rounding
        assert solution.success
        assert abs(solution.value - best) <= solution.gap


@pytest.mark.slow
@pytest.mark.parametrize("sections", [rsfw.Guided(), rsfw.Haar(200), rsfw.Full()], ids=type)
def test_a_ball_with_a_ridge_and_a_plain_ball_work_with_every_family(sections):
    objective = rsfw.KernelLogistic(rsfw.GaussianKernel(INPUTS, 3.0, 0.1), SIGNS, 0.01)
    kernel = KERNEL + 0.1 * np.eye(800)
    for region, metric in (
        (objective.rkhs_ball(1.0, 0.5), kernel + 0.5 * np.eye(800)),
        (rsfw.Ball(0.01), None),
    ):
        solution = rsfw.minimize(objective, np.zeros(800), region, sections=sections, rtol=1e-4)
        a, metric = np.asarray(solution.x), np.eye(800) * 1e4 if metric is None else metric
        gradient = kernel @ (-SIGNS * scipy.special.expit(-SIGNS * (kernel @ a)) / 800 + 0.01 * a)
        assert solution.success and region.contains(a)
        assert gradient @ a + np.sqrt(gradient @ np.linalg.solve(metric, gradient)) <= solution.gap


def test_a_given_kernel_predicts_from_the_kernel_with_the_new_points():
    objective, a, cross = rsfw.KernelLogistic(KERNEL, SIGNS, 0.0), SIGNS / 10, gaussian(NEW, INPUTS)
    for given in (cross, lambda a: cross @ a):
        np.testing.assert_allclose(objective.predict(a, given), cross @ a)
    with pytest.raises(ValueError, match="between the new points and the 800 old ones"):
        objective.predict(a, NEW)


def test_a_matrix_that_is_no_kernel_is_refused():
    def solve(kernel):
        objective = rsfw.KernelLogistic(kernel, SIGNS[::40], 0.0)
        ball = objective.rkhs_ball()
        return rsfw.minimize(objective, jnp.zeros(20), ball, sections=rsfw.Full(), step=0.1).status

    small = KERNEL[:20, :20]
    for kernel in (small - np.eye(20), np.triu(small)):
        assert "symmetric and positive semidefinite" in str(jax.jit(solve)(kernel))
    with pytest.raises(TypeError, match="FeatureKernel"):
        rsfw.KernelLogistic(FOURIER, SIGNS, 0.0)
