"""The theory's functions against closed forms and independent NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from numpy_reference import haar_rows, section_lmo

from rsfw_jax import theory

PROBLEM = {"initial_error": 1.0, "lipschitz": 3.0, "diameter": 2.0, "beta0": 0.5}
PLANE = np.eye(3)[:2]
E1, E2, E3 = np.eye(3)


def unit(vector):
    return vector / np.linalg.norm(vector)


def test_reference_oracle_agrees_with_a_general_solver():
    generator = np.random.default_rng(0)
    factor, rows = generator.standard_normal((6, 6)), generator.standard_normal((3, 6))
    metric = factor @ factor.T + np.eye(6)
    center, g = generator.standard_normal((2, 6))
    x = center + 0.1

    def slack(coordinates):
        offset = x + coordinates @ rows - center
        return 4 - offset @ metric @ offset

    best = scipy.optimize.minimize(
        lambda w: w @ rows @ g, np.zeros(3), constraints={"type": "ineq", "fun": slack}, tol=1e-12
    )
    assert_allclose(section_lmo(metric, 2.0, center, x, g, rows), x + best.x @ rows, atol=1e-5)
    assert_allclose(section_lmo(metric, 2.0, center, x, np.zeros(6), rows), x)


@pytest.mark.parametrize("depth", [0.0, 0.6, 1.0])
def test_interior_efficiency_is_the_share_of_the_balls_gap(depth):
    generator = np.random.default_rng(1)
    u, v = unit(generator.standard_normal(9)), depth * unit(generator.standard_normal(9))
    rows = haar_rows(generator, 9, 3, (2, 5))
    section_gap = (-v - section_lmo(np.ones(9), 1.0, None, -v, u, rows)) @ u
    assert_allclose(theory.interior_efficiency(rows, u, v), section_gap / (1 - u @ v))
    if depth == 1:
        assert_allclose(theory.boundary_efficiency(rows, u, v), section_gap / (1 - u @ v))


def test_efficiencies_in_closed_form_from_float32_jax_arrays():
    rows, u, v = (jnp.asarray(array, jnp.float32) for array in (PLANE, E1, [0.0, 0.6, 0.6]))
    assert theory.boundary_efficiency(rows, u, v) == pytest.approx(0.6)
    assert theory.interior_efficiency(rows, u, v) == pytest.approx(0.8)


def test_efficiency_bounds_in_closed_form():
    assert theory.efficiency_interval(100, 10) == pytest.approx((0.1 - 360 / 9900, 0.1))
    assert theory.efficiency_interval(7, 7) == (1, 1)
    assert theory.efficiency_interval(9, 3)[0] == 0
    assert theory.determinant_bound(11, 3) == pytest.approx(1 / 480)


def test_geometry_in_closed_form():
    assert theory.ball_constants(2.0) == (0.25, 2.0, 4.0)
    assert theory.ball_constants(2.0).comparison_factor == 0.5
    rotation = haar_rows(np.random.default_rng(2), 3, 3)
    diagonal = np.array([4.0, 1.0, 16.0])  # At radius 4 the semi-axes are 2, 4 and 1.
    for metric in (diagonal, rotation.T * diagonal @ rotation):
        geometry = theory.ellipsoid_constants(metric, 4.0)
        assert geometry == pytest.approx((1 / 32, 1 / 4, 8))
        assert geometry.comparison_factor == pytest.approx(1 / 64)


def test_oracle_quality_takes_the_better_efficiency_bound():
    ball = theory.ball_constants(3.0)
    assert theory.oracle_quality(ball, 100, 10) == pytest.approx((0.1 - 360 / 9900) / 2)
    assert theory.oracle_quality(ball, 100, 3) == pytest.approx(1 / (96 * 99))
    assert theory.oracle_quality(ball, 100, 2) == pytest.approx(0.5 / (96 * 99))


def test_parallel_body_of_a_ball_is_a_larger_ball():
    widened = theory.parallel_body_strong_convexity(theory.ball_constants(2.0).strong_convexity, 0.5)
    assert widened == pytest.approx(theory.ball_constants(2.5).strong_convexity)


def test_rate_bounds_in_closed_form():
    assert_allclose(theory.open_loop_bound([0, 4], **PROBLEM), [96 / 4, 96 / 8])
    assert theory.open_loop_bound(0, **PROBLEM | {"initial_error": 100.0}) == 100
    assert theory.finite_sum_bound(4, **PROBLEM, gradient_deviation=0.5, a_mb=9.0) == (96 + 24) / 8


def test_section_constants_in_closed_form():
    metric, hessian, x = np.array([1.0, 4.0, 16.0]), np.array([2.0, 1.0, 10.0]), np.array([0.5, 0.1, 0.4])
    # The section is x₁² + 4x₂² ≤ 4 - 16 · 0.4² = 1.2².
    expected = theory.ellipsoid_constants([1.0, 4.0], 1.2).strong_convexity
    assert theory.section_strong_convexity(PLANE, metric, x, 2.0) == pytest.approx(expected)
    assert theory.compressed_curvature(PLANE, hessian) == 2
    assert theory.curvature_improvement(PLANE, metric, hessian, x, 2.0) == pytest.approx(expected / 2 * 160)
    assert theory.section_strong_convexity(PLANE, metric, E3 / 4) == np.inf


def test_section_constants_do_not_depend_on_coordinates():
    generator = np.random.default_rng(3)
    metric, hessian = generator.uniform(1, 9, (2, 8))
    x, rows, rotation = np.full(8, 0.1), haar_rows(generator, 8, 3, (4,)), haar_rows(generator, 8, 8)
    dense = [rotation.T * diagonal @ rotation for diagonal in (metric, hessian)]
    assert_allclose(
        theory.curvature_improvement(rows @ rotation, *dense, x @ rotation),
        [theory.curvature_improvement(section, metric, hessian, x) for section in rows],
    )


def test_compression_error_in_closed_form():
    error = theory.compression_error([0.0, 0.0, 2.0, 2.0], 2, 2 / np.e**2, constant=3.0)
    assert error == pytest.approx(3 * (2 * 2 + 1 * 4) / 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.boundary_efficiency(2 * PLANE, E1, E2), "orthonormal"),
        (lambda: theory.boundary_efficiency(PLANE.T, E1, E2), r"batch \+ \(d, n\)"),
        (lambda: theory.boundary_efficiency(PLANE, 2 * E1, E2), "unit vector"),
        (lambda: theory.boundary_efficiency(PLANE, E1, E1), "full gap is zero"),
        (lambda: theory.interior_efficiency(PLANE, E1, 2 * E2), "unit ball"),
        (lambda: theory.interior_efficiency(PLANE, E1, [0.0]), r"v must have shape \(3,\)"),
        (lambda: theory.efficiency_interval(10, 2), "3 ≤ d ≤ n"),
        (lambda: theory.determinant_bound(10, 2.5), "integers"),
        (lambda: theory.oracle_quality(theory.ball_constants(1.0), 10, 1), "2 ≤ d ≤ n"),
        (lambda: theory.oracle_quality(theory.SetConstants(0.0, 1.0, 2.0), 10, 4), "strong_convexity"),
        (lambda: theory.ball_constants(0.0), "radius"),
        (lambda: theory.ellipsoid_constants([1.0, 0.0]), "positive definite"),
        (lambda: theory.ellipsoid_constants([1.0, np.nan]), "NaN"),
        (lambda: theory.ellipsoid_constants([[1.0, 1.0], [0.0, 1.0]]), "symmetric"),
        (lambda: theory.ellipsoid_constants(PLANE), "square"),
        (lambda: theory.ellipsoid_constants(scipy.sparse.eye_array(3)), "dense"),
        (lambda: theory.parallel_body_strong_convexity(1.0, -1.0), "epsilon"),
        (lambda: theory.open_loop_bound(-1, **PROBLEM), "step"),
        (lambda: theory.open_loop_bound(1, **PROBLEM | {"beta0": -0.1}), "beta0"),
        (lambda: theory.finite_sum_bound(1, **PROBLEM, gradient_deviation=1.0, a_mb=0.0), "a_mb"),
        (lambda: theory.section_strong_convexity(PLANE, np.ones(3), 2 * E1), "outside"),
        (lambda: theory.compressed_curvature(PLANE, np.ones(4)), "size 3"),
        (lambda: theory.curvature_improvement(PLANE, np.ones(3), np.zeros(3), E1), "hessian is zero"),
        (lambda: theory.curvature_improvement(PLANE, np.ones(3), -E2, E1), "semidefinite"),
        (lambda: theory.compression_error(np.ones(3), 2, 1.0, constant=1.0), "failure_probability"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
