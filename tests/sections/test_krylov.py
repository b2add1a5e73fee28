"""The default sections where products are cheap, against dense solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import brentq

import rsfw_jax as rsfw
from rsfw_jax.linalg.orthonormal import orthonormal_rows

SIZE = 400


def trust_region_minimum(hessian, linear, metric, radius):
    """By the secular equation, for a problem whose solution is on the boundary and is not the hard case."""
    curvatures, axes = np.linalg.eigh(hessian / np.sqrt(np.outer(metric, metric)))
    slopes, least = linear / np.sqrt(metric) @ axes, max(-curvatures[0], 0)

    def step(extra):
        return -slopes / (curvatures + least + extra)

    best = step(brentq(lambda extra: np.linalg.norm(step(extra)) - radius, 1e-13, 1e9, xtol=1e-30))
    return best @ (curvatures * best / 2 + slopes)


@pytest.mark.parametrize(
    ("shift", "radius"), [(0.0, 1.0), (0.0, 1000.0), (-0.01, 300.0), (-1.0, 30.0), (-3.0, 100.0)]
)
@pytest.mark.parametrize("condition", [1.0, 1e3])
def test_sparse_trust_region_problems_take_few_steps_to_their_global_minimum(shift, radius, condition):
    """A cache gains one Krylov vector with each step, and needs hundreds on the second of these."""
    hessian = scipy.sparse.diags_array(
        [-1, 2 + shift, -1], offsets=[-1, 0, 1], shape=(SIZE, SIZE), dtype=float
    )
    linear, metric = 1 + np.random.default_rng(0).normal(size=SIZE), np.geomspace(1, condition, SIZE)
    solution = rsfw.minimize(rsfw.Quadratic(hessian, linear), np.zeros(SIZE), rsfw.Ellipsoid(metric, radius))
    assert solution.success
    assert solution.num_steps <= 30
    assert solution.value == pytest.approx(
        trust_region_minimum(hessian.toarray(), linear, metric, radius), rel=3e-6
    )
    assert shift < 0 or not solution.nonconvex


def test_the_memory_follows_the_cost_of_a_product():
    def rows_kept(samples, **options):
        def solve(design):
            objective = rsfw.LinearModel(design, jnp.ones(samples), "squared")
            return rsfw.minimize(objective, jnp.zeros(1000), rsfw.Ball(1.0), sections=rsfw.Guided(**options))

        state = jax.eval_shape(solve, jax.ShapeDtypeStruct((samples, 1000), float)).state
        return max(leaf.shape[0] if leaf.shape[1:] == (samples,) else 0 for leaf in jax.tree.leaves(state))

    assert (rows_kept(100), rows_kept(20_000), rows_kept(100, cache=20)) == (0, 32, 20)


def test_a_repeated_long_row_does_not_cost_the_others():
    """The Gram matrix of equal entries is off by many roundings, all of one sign."""
    for value in np.linspace(0.1, 1, 10):
        rows = np.stack([np.full(5000, value), np.full(5000, value / 3), np.arange(5000) % 2])
        basis = np.asarray(orthonormal_rows(rows))
        np.testing.assert_allclose(rows @ np.linalg.pinv(basis, 1e-6) @ basis, rows, atol=1e-6)
