"""Complex variables, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import rsfw_jax as rsfw
from rsfw_jax.testing import check_set

N = 4
RNG = np.random.default_rng(0)


def draw(*shape):
    return RNG.normal(size=shape) + 1j * RNG.normal(size=shape)


MATRIX, TARGET, CENTER, ROOT = draw(7, N), 3 * draw(7), draw(N) / 10, draw(N, N)
HERMITIAN = ROOT.conj().T @ ROOT + np.eye(N)
ZERO = np.zeros(N, complex)


def misfit(z, matrix, target):
    return jnp.sum(jnp.abs(matrix @ z - target) ** 2)


def ridge_solution(metric, radius, center):
    def offset(multiplier):
        normal = MATRIX.conj().T @ MATRIX + multiplier * metric
        return np.linalg.solve(normal, MATRIX.conj().T @ (TARGET - MATRIX @ center))

    def excess(multiplier):
        return np.vdot(offset(multiplier), metric @ offset(multiplier)).real - radius**2

    return center + offset(brentq(excess, 0, 1e4, xtol=1e-14))


@pytest.mark.parametrize(("dtype", "error"), [(np.complex128, 1e-3), (np.complex64, 2e-2)])
def test_least_squares_in_a_ball_with_a_complex_centre(dtype, error):
    args = MATRIX.astype(dtype), TARGET.astype(dtype)
    solution = rsfw.minimize(misfit, CENTER.astype(dtype), rsfw.Ball(0.5, CENTER), args=args)
    best = ridge_solution(np.eye(N), 0.5, CENTER)
    assert solution.success
    assert (solution.x.dtype, solution.value.dtype) == (dtype, np.finfo(dtype).dtype)
    np.testing.assert_allclose(solution.x, best, atol=error)
    excess = misfit(np.asarray(solution.x, complex), MATRIX, TARGET) - misfit(best, MATRIX, TARGET)
    assert excess <= solution.gap


def test_a_hermitian_metric():
    region = rsfw.Ellipsoid(lambda z: HERMITIAN @ z, 0.5, flat=False)
    solution = rsfw.minimize(misfit, ZERO, region, args=(MATRIX, TARGET), rtol=1e-10)
    np.testing.assert_allclose(solution.x, ridge_solution(HERMITIAN, 0.5, ZERO), atol=1e-5)


class Distance(rsfw.Objective):
    target: dict

    def __call__(self, x):
        return sum(jnp.sum(jnp.abs(x[name] - self.target[name]) ** 2) for name in x)


def test_a_sweep_of_an_objective_over_complex_and_real_leaves_resumes(tmp_path):
    target = {"a": np.array([[2j, 1], [0, -2]]), "b": np.array([4.0])}
    start = jax.tree.map(np.zeros_like, target)
    for _ in range(2):
        runs = rsfw.sweep(
            Distance(target), start, rsfw.Ball(1.0), seeds=2, sections=rsfw.Full(), checkpoint=tmp_path
        )
        for name in target:
            assert runs.x[name].dtype == target[name].dtype
            np.testing.assert_allclose(runs.x[name], np.stack([target[name] / 5] * 2), atol=1e-6)


def test_derivatives_by_complex_data_and_a_complex_centre():
    def score(z):
        return jnp.real(jnp.sum(z * ROOT[0]))

    def solved(target, center):
        region, start = rsfw.Ball(0.5, center), jax.lax.stop_gradient(center)
        return score(rsfw.minimize(misfit, start, region, args=(np.eye(N), target), sections=rsfw.Full()).x)

    def exact(target, center):
        return score(center + 0.5 * (target - center) / jnp.linalg.norm(target - center))

    found, wanted = (jax.grad(function, (0, 1))(TARGET[:N], CENTER) for function in (solved, exact))
    np.testing.assert_allclose(found, wanted, atol=1e-6)


def test_the_methods_of_a_set():
    ball, g = rsfw.Ball(2.0, CENTER), ROOT[1]
    direction = g / np.linalg.norm(g)
    np.testing.assert_allclose(ball.lmo(g), CENTER - 2 * direction)
    np.testing.assert_allclose(ball.pull_inside(CENTER + 5 * direction), CENTER + 2 * direction)
    assert ball.contains(CENTER + 1.99j * direction)
    assert not ball.contains(CENTER + 2.01j * direction)


@pytest.mark.slow
def test_a_complex_set_meets_the_contract():
    check_set(rsfw.Ellipsoid(lambda z: HERMITIAN @ z, 0.5, CENTER, flat=False), CENTER)


def test_each_real_part_is_followed_by_its_imaginary_part():
    region = rsfw.Ellipsoid(np.array([1.0, 4.0, 16.0, 64.0, 256.0]))
    assert region.lmo((np.array([-1j, 0]), 0.0))[0].tolist() == [0.5j, 0]
    assert region.lmo((np.array([0j, -1]), 0.0))[0].tolist() == [0, 0.25]


def test_a_real_centre_serves_a_complex_variable():
    np.testing.assert_allclose(rsfw.Ball(1.0, np.arange(N)).lmo(ZERO + 1j), np.arange(N) - 0.5j)


def test_a_finite_sum_keeps_its_complex_data():
    objective = rsfw.FiniteSum(lambda z, example: misfit(z, *example), (MATRIX, TARGET), 2)
    assert objective(CENTER.astype(np.complex64)) == pytest.approx(
        np.mean(abs(MATRIX @ CENTER - TARGET) ** 2), 1e-5
    )


def solve(fun, constraint=None, x0=ZERO):
    return rsfw.minimize(fun, x0, constraint or rsfw.Ball(1.0))


def first(z):
    return z[0].real


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: solve(rsfw.Quadratic(np.ones(2 * N), np.ones(2 * N))), TypeError, "Quadratic needs a real"),
        (lambda: rsfw.LinearModel(np.eye(N), np.ones(N), "squared")(ZERO), TypeError, "Model needs a real"),
        (lambda: solve(rsfw.LabeledSquaredLoss([0], [1.0])), TypeError, "Loss needs a real"),
        (
            lambda: solve(rsfw.KernelLogistic(rsfw.FeatureKernel(np.eye(N)), np.ones(N), 0.1)),
            TypeError,
            "KernelLogistic needs a real",
        ),
        (lambda: solve(first, rsfw.LpBall(3.0, 1.0)), TypeError, "LpBall needs a real"),
        (lambda: rsfw.optimizer(rsfw.Ball(1.0)).init(ZERO), TypeError, "optimizer needs a real"),
        (lambda: solve(lambda z: jnp.vdot(z, z)), TypeError, "jnp.real"),
        (lambda: solve(first, rsfw.Ellipsoid(np.ones(N))), ValueError, "an imaginary part for each"),
        (lambda: solve(first, rsfw.Ball(1.0, CENTER), np.zeros(N)), TypeError, "center is complex"),
        (lambda: solve(first, rsfw.Ball(1.0, CENTER), np.zeros(2 * N)), ValueError, "center has shapes"),
    ],
)
def test_what_needs_real_numbers_says_so(call, error, message):
    with pytest.raises(error, match=message):
        call()
