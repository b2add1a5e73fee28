"""The random samplers, and products with structured rows."""

import jax
import numpy as np
import pytest
import scipy.stats

import rsfw_jax as rsfw
from rsfw_jax.linalg.products import times, times_transpose

N, D, SAMPLES = 12, 4, 4000


@pytest.fixture(scope="module")
def samples():
    return np.asarray(rsfw.haar(0, N, D, (SAMPLES,)))


def follows_the_beta_law(rows):
    direction = np.arange(N) / np.linalg.norm(np.arange(N))
    kept = np.sum((rows @ direction) ** 2, axis=-1)
    return scipy.stats.kstest(kept, scipy.stats.beta(D / 2, (N - D) / 2).cdf).pvalue > 0.01


def test_haar_rows_are_orthonormal(samples):
    assert samples.shape == (SAMPLES, D, N)
    np.testing.assert_allclose(samples @ samples.mT, np.broadcast_to(np.eye(D), (SAMPLES, D, D)), atol=1e-13)


def test_haar_projections_follow_the_beta_law(samples):
    assert follows_the_beta_law(samples)


def test_haar_has_no_sign_bias(samples):
    assert np.abs(np.mean(np.sign(samples), axis=0)).max() < 4 / np.sqrt(SAMPLES)


def test_the_spans_that_the_loop_draws_are_haar():
    keys = jax.random.split(jax.random.key(1), SAMPLES)
    rows = jax.jit(jax.vmap(lambda key: rsfw.Haar(D).draw_rows(key, N, np.float64).dense))(keys)
    assert follows_the_beta_law(np.linalg.qr(np.asarray(rows).mT).Q.mT)


@pytest.mark.parametrize(
    ("family", "nonzeros"),
    [(rsfw.SparseSign(4), N), (rsfw.SparseSign(5), N), (rsfw.SparseSign(N - 1), N), (rsfw.Coordinates(5), 5)],
)
def test_structured_products_equal_dense_ones(family, nonzeros):
    matrix = np.random.default_rng(0).normal(size=(N, 3))

    @jax.jit
    def draw(key, matrix):
        rows = family.draw_rows(key, N, np.float64)
        return rows.dense, rows.times(matrix)

    for seed in range(12):
        dense, product = map(np.asarray, draw(jax.random.key(seed), matrix))
        assert np.count_nonzero(dense) == nonzeros
        assert np.linalg.matrix_rank(dense) == family.d
        np.testing.assert_allclose(product, dense @ matrix, atol=1e-13)


def test_sparse_signs_do_not_stall_where_the_normal_lies_within_one_run():
    objective = rsfw.Quadratic(np.ones(8), -3 * np.eye(8)[0])
    solution = rsfw.minimize(objective, np.zeros(8), rsfw.Ball(1.0), sections=rsfw.SparseSign(4))
    assert solution.value == pytest.approx(-2.5, abs=1e-5)


@pytest.mark.parametrize("shape", [(), (3,), (2, 3)])
def test_blocked_products_on_a_large_matrix(shape):
    generator = np.random.default_rng(0)
    matrix, rows = generator.normal(size=(1200, 500)), generator.normal(size=(*shape, 1200))

    def kernel(rows, matrix):
        return times_transpose(times(rows, matrix), matrix)

    function = jax.vmap(kernel, (0, None)) if len(shape) == 2 else kernel
    np.testing.assert_allclose(jax.jit(function)(rows, matrix), rows @ matrix @ matrix.T, atol=1e-9)


def test_haar_refuses_more_rows_than_dimensions():
    with pytest.raises(ValueError, match="d must be at most n"):
        rsfw.haar(0, 3, 4)
