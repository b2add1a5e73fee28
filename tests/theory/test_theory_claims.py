"""Seeded tests of the paper's claims, in NumPy alone so that they do not depend on the solver."""

import numpy as np
import pytest
from numpy_reference import haar_rows, section_lmo

from rsfw_jax import theory

ANGLES = [1e-3, 0.3, np.pi / 2, 2.5, np.pi]
SEMI_AXES = [(1.0, 1.0), (2.0, 1.0), (3.0, 0.3)]


def mean_and_margin(samples):
    """The sample mean and four standard errors."""
    return samples.mean(), 4 * samples.std() / np.sqrt(samples.size)


def pair_at(angle, n):
    first, second = np.eye(n)[:2]
    return first, np.cos(angle) * first + np.sin(angle) * second


def point_at(generator, metric, depth):
    """A point with xᵀMx = depth² for a diagonal M."""
    direction = generator.standard_normal(len(metric))
    return depth * direction / np.linalg.norm(direction) / np.sqrt(metric)


def circle(count):
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.stack([np.cos(angles), np.sin(angles)], axis=-1)


def largest_strong_convexity(support_points, normals):
    """The largest β for which the paper's balls around chords stay behind every tangent line."""
    heights = np.vecdot(support_points, normals)
    first, second = (support_points[index] for index in np.triu_indices(len(normals), 1))
    squared_chords = np.sum((first - second) ** 2, axis=-1)
    ratios = []
    for weight in (1e-3, 0.1, 0.5):
        clearance = np.min(heights - (weight * first + (1 - weight) * second) @ normals.T, axis=-1)
        ratios.append(np.min(clearance / (weight * (1 - weight) * squared_chords)))
    return min(ratios)


@pytest.mark.parametrize("semi_axes", SEMI_AXES)
@pytest.mark.parametrize("epsilon", [0.0, 0.7])
def test_strong_convexity_meets_the_definition_and_is_sharp(semi_axes, epsilon):
    axes = np.array(semi_axes)
    normals = circle(120) / axes
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
    measured = largest_strong_convexity(circle(120) * axes + epsilon * normals, normals)
    ellipse = theory.ellipsoid_constants(axes**-2).strong_convexity
    claimed = theory.parallel_body_strong_convexity(ellipse, epsilon)
    assert claimed * (1 - 1e-6) <= measured <= claimed * 1.01


@pytest.mark.parametrize("semi_axes", SEMI_AXES)
def test_rolling_radius_is_the_largest_that_fits_everywhere(semi_axes):
    axes = np.array(semi_axes)
    boundary, normals = circle(720) * axes, circle(720) / axes
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)

    def protrusion(radius):
        return np.max((boundary - radius * normals) @ normals.T + radius - np.vecdot(boundary, normals))

    radius = theory.ellipsoid_constants(axes**-2).rolling_radius
    assert protrusion(radius) < 1e-12
    assert protrusion(1.05 * radius) > 1e-6


@pytest.mark.parametrize(("n", "d"), [(8, 3), (12, 10), (30, 6)])
def test_expected_efficiency_lies_in_its_interval(n, d):
    rows = haar_rows(np.random.default_rng(n), n, d, (12_000,))
    lower, upper = theory.efficiency_interval(n, d)
    for angle in ANGLES:
        mean, margin = mean_and_margin(theory.boundary_efficiency(rows, *pair_at(angle, n)))
        assert margin < (upper - lower) / 10, "too few samples to notice a violation"
        assert lower <= mean - margin <= upper
        # The extremes are (d - 1)/(n - 1) as the angle closes and d/n when it is straight.
        assert mean + margin >= (d - 1) / (n - 1)
        if angle in (ANGLES[0], ANGLES[-1]):
            assert mean == pytest.approx(upper if angle == np.pi else (d - 1) / (n - 1), abs=margin)


@pytest.mark.parametrize(("n", "d"), [(3, 2), (40, 2), (40, 3)])
def test_determinant_bound_holds_where_the_interval_says_nothing(n, d):
    rows = haar_rows(np.random.default_rng(d), n, d, (2_000,))
    for angle in ANGLES:
        mean, margin = mean_and_margin(theory.boundary_efficiency(rows, *pair_at(angle, n)))
        assert mean - margin >= theory.determinant_bound(n, d)


@pytest.mark.parametrize("angle", ANGLES)
def test_interior_efficiency_has_both_lower_bounds(angle):
    rows = haar_rows(np.random.default_rng(0), 10, 3, (500,))
    u, v = pair_at(angle, 10)
    floor = np.minimum(np.linalg.norm(rows @ u, axis=-1), theory.boundary_efficiency(rows, u, v))
    for depth in (0.0, 0.5, 0.99):
        efficiency = theory.interior_efficiency(rows, u, depth * v)
        assert np.all(efficiency >= theory.boundary_efficiency(rows, u, depth * v))
        assert np.all(efficiency >= floor - 1e-12)


@pytest.mark.parametrize("condition", [1.0, 2.0, 100.0])
@pytest.mark.parametrize("depth", [0.0, 0.9, 1.0])
def test_section_oracle_is_an_approximate_oracle(condition, depth):
    generator = np.random.default_rng(1)
    n, d = 20, 8
    metric, rows = np.geomspace(1, condition, n), haar_rows(generator, n, d, (1_000,))
    beta0 = theory.oracle_quality(theory.ellipsoid_constants(metric), n, d)
    x, noise = point_at(generator, metric, depth), generator.standard_normal(n)
    # The second gradient makes a boundary point nearly optimal, where sections keep the least.
    for g in (noise, 1e-3 * noise - metric * x):
        full_gap = (x - section_lmo(metric, 1.0, None, x, g, np.eye(n))) @ g
        mean, margin = mean_and_margin((x - section_lmo(metric, 1.0, None, x, g, rows)) @ g)
        assert mean - margin >= beta0 * full_gap > 0


@pytest.mark.parametrize("batched", [False, True])
def test_open_loop_and_finite_sum_bounds_hold(batched):
    """Minimise the mean of ½‖x - tᵢ‖² over the unit ball."""
    generator = np.random.default_rng(2)
    n, d, a_mb, steps = 10, 6, 500.0, np.arange(200)
    targets = 0.5 + generator.standard_normal((50, n))
    target, ball = targets.mean(axis=0), theory.ball_constants(1.0)
    beta0 = theory.oracle_quality(ball, n, d)
    errors = np.empty((5, len(steps)))
    for run in errors:
        x = np.zeros(n)
        for step, rows in enumerate(haar_rows(generator, n, d, steps.shape)):
            run[step] = (np.sum((x - target) ** 2) - (np.linalg.norm(target) - 1) ** 2) / 2
            batch = generator.choice(targets, int(np.ceil((step + 2 / beta0) ** 2 / a_mb)))
            g = x - (batch.mean(axis=0) if batched else target)
            x = x + 2 / (beta0 * step + 2) * (section_lmo(np.ones(n), 1.0, None, x, g, rows) - x)
    problem = {"initial_error": errors[0, 0], "lipschitz": 1.0, "diameter": ball.diameter, "beta0": beta0}
    if batched:
        deviation = np.sqrt(targets.var(axis=0).sum())
        bound = theory.finite_sum_bound(steps, **problem, gradient_deviation=deviation, a_mb=a_mb)
    else:
        bound = theory.open_loop_bound(steps, **problem)
    assert np.all(errors.mean(axis=0) <= bound)
    # Both bounds are so loose that a run could meet them while barely moving, so ask for progress as well.
    assert errors[:, -1].mean() < errors[0, 0] / 10


@pytest.mark.parametrize("condition", [1.0, 50.0])
@pytest.mark.parametrize("depth", [0.5, 1.0])
def test_short_step_descends_as_promised_on_ellipsoidal_sections(condition, depth):
    generator = np.random.default_rng(3)
    n = 20
    metric, rows = np.geomspace(1, condition, n), haar_rows(generator, n, 4, (1_000,))
    hessian = generator.permutation(np.geomspace(1, condition, n))
    x, g = point_at(generator, metric, depth), 0.3 * generator.standard_normal(n)
    direction = section_lmo(metric, 1.0, None, x, g, rows) - x
    gap, curvature = -direction @ g, theory.compressed_curvature(rows, hessian)
    size = gap / (curvature * np.vecdot(direction, direction))
    decrease = size * gap - size**2 / 2 * (direction**2 @ hessian)
    coefficient = theory.section_strong_convexity(rows, metric, x) / (2 * curvature)
    promised = coefficient * np.linalg.norm(rows @ g, axis=-1) * gap
    short = size < 1
    assert short.sum() > 100
    assert np.all(decrease[short] >= promised[short] * (1 - 1e-9))
    if condition == depth == 1:
        np.testing.assert_allclose(decrease[short], promised[short], rtol=1e-6)
    assert np.all(theory.curvature_improvement(rows, metric, hessian, x) >= 1 - 1e-9)


def test_compressed_spectra_concentrate_at_the_mean_eigenvalue():
    generator = np.random.default_rng(4)
    d, deviations, constants = 4, [], []
    for n in (50, 200, 800):
        spectrum, rows = np.geomspace(1, 100, n), haar_rows(generator, n, d, (300,))
        compressed = np.linalg.eigvalsh(rows * spectrum @ rows.mT)
        mean, margin = mean_and_margin(compressed.mean(axis=-1))
        assert mean == pytest.approx(spectrum.mean(), abs=margin)
        deviation = np.quantile(np.abs(compressed - spectrum.mean()).max(axis=-1), 0.9)
        deviations.append(deviation / spectrum.mean())
        constants.append(deviation / theory.compression_error(spectrum, d, 0.1, constant=1.0))
    assert deviations[-1] < min(0.25, deviations[0] / 3)
    # The paper's constant is unknown, but one value has to serve at every n.
    assert max(constants) < 2 * min(constants)
