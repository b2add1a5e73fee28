"""The regions of a section, against closed forms and cvxpy."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import LEAST_SQUARES, METRIC, N, in_ellipsoid, least_squares, solve_conic

import rsfw_jax as rsfw
from rsfw_jax import extend
from rsfw_jax.geometry.ellipsoid_region import EllipsoidRegion


@jax.jit
def trust_region(gram, normal, slack, slopes, hessian):
    return EllipsoidRegion.from_gram(gram, normal, slack).minimize(slopes, hessian)


@pytest.mark.parametrize(
    ("curvatures", "slopes", "minimum"),
    [
        ([-2, 1, 3], [0, 1, 0], -1 - 1 / 6),  # The hard case: no slope along the lowest axis.
        ([-2, 1, 3], [0, 0, 0], -1),
        ([-2, 1, 3], [1, 0, 0], -2),
        ([0, 0, 2], [0, 0, 1], -0.25),
        ([0, 0, 0], [3, 4, 0], -5),
        ([1, 2, 4], [0.5, 0, 1], -0.25),
        ([0, 0, 0], [0, 0, 0], 0),
    ],
)
def test_trust_region_with_dependent_and_zero_rows(curvatures, slopes, minimum):
    rows = np.array([[1, 2, 0], [0, 0, 0], [0, 1, 1], [1, 3, 1], [1, 0, 3]], float)
    x, hessian, slopes = np.array([0.3, -0.2, 0.5]), np.diag(curvatures), np.array(slopes, float)
    step = trust_region(
        rows @ rows.T, rows @ x, (1 - x @ x) / 2, rows @ (slopes + hessian @ x), rows @ hessian @ rows.T
    )
    y = x + np.asarray(step) @ rows
    assert y @ y <= 1 + 1e-12
    assert slopes @ y + y @ hessian @ y / 2 == pytest.approx(minimum, abs=1e-9)


class Offset(extend.Constraint):
    """Σ(x − center)^power ≤ 1, which has no images."""

    center: jax.Array
    power: int

    def value(self, point):
        return jnp.sum((point.vector - self.center) ** self.power) - 1


class Energy(extend.Constraint):
    """xᵀ·METRIC·x ≤ 4, read off its image."""

    def image(self, rows):
        return rows.times(jnp.asarray(METRIC, rows.dense.dtype))

    def value(self, point):
        return point.vector @ point.set_image - 4


class Lens(extend.SmoothSet):
    """Three constraints at once, with no certificate."""

    shift: jax.Array

    def constraint_functions(self, like):
        return Offset(self.shift, 2), Offset(-self.shift, 4), Energy()

    def build_geometry(self, start):
        functions, origin = self.constraint_functions(start), jnp.zeros_like(start)

        def pull_inside(x):
            return functools.reduce(lambda x, each: extend.pull_along_ray(each, origin, x), functions, x)

        oracle = extend.Oracle(
            None, lambda point, *_: jnp.inf + point.vector[0], pull_inside, extend.Cause.NONE
        )
        return extend.Geometry(constraints=functions, center=origin, oracle=oracle)


SHIFT = 0.8 * np.eye(N)[0]


def in_lens(s):
    return [cp.norm(s - SHIFT) <= 1, cp.norm(s + SHIFT, 4) <= 1, *in_ellipsoid(s, METRIC, 2.0)]


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(np.float64, 1e-6), pytest.param(np.float32, 2e-3, marks=pytest.mark.slow)]
)
def test_a_section_under_several_constraints_matches_cvxpy(dtype, tolerance):
    generator, s, x, most_binding = np.random.default_rng(0), cp.Variable(N), np.zeros(N), 0
    for count in (1, 2, 4, N, 3, N):
        g, rows = generator.normal(size=N), generator.normal(size=(count, N))
        constraints = in_lens(s)
        expected = solve_conic(g @ s, [*constraints, s == x + cp.Variable(count) @ rows])
        most_binding = max(most_binding, sum(each.dual_value > 1e-4 for each in constraints))
        padded = np.vstack([rows, np.zeros((N - count, N))])
        x = np.asarray(Lens(SHIFT).section_lmo(x.astype(dtype), g, padded))
        assert g @ x == pytest.approx(expected, abs=tolerance)
        assert Lens(SHIFT).contains(x)
    assert most_binding == 3


@pytest.mark.slow
def test_the_iteration_runs_on_several_constraints():
    s = cp.Variable(N)
    solution = rsfw.minimize(LEAST_SQUARES, np.zeros(N), Lens(SHIFT), max_steps=30)
    assert solution.status == rsfw.Status.UNCERTIFIED
    assert solution.value == pytest.approx(solve_conic(least_squares(s), in_lens(s)), abs=1e-7)
