"""Gram matrices, sketches and hashed rows, against NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.stats

from rsfw_jax.linalg.conversion import as_operator
from rsfw_jax.linalg.gram import upper_gram
from rsfw_jax.linalg.nystrom import BLOCK, NystromSketch
from rsfw_jax.linalg.probes import quick_gaussian_rows, seed_words
from rsfw_jax.linalg.products import dots

GENERATOR = np.random.default_rng(0)


def condition(approximation, matrix):
    ratios = np.linalg.eigvals(np.linalg.solve(approximation, matrix)).real
    return ratios.max() / ratios.min()


@pytest.mark.parametrize("shape", [(7, 3), (2101, 530)])
def test_a_gram_matrix_in_blocks_and_bands(shape):
    matrix, weights = GENERATOR.normal(size=shape), GENERATOR.random(shape[0])
    np.testing.assert_allclose(
        np.triu(jax.jit(upper_gram)(matrix, weights)), np.triu(matrix.T * weights @ matrix), atol=1e-10
    )


@functools.partial(jax.jit, static_argnums=2)
def sketched_inverse(matrix, shift, room):
    sketch = NystromSketch.empty(room, matrix[0]).grown(matrix.dot, shift, room)
    return sketch.inverse(sketch.core(shift), shift)(jnp.eye(len(matrix))), sketch.blocks


@pytest.mark.parametrize("shift", [np.geomspace(1e-5, 1e-2, 700), 3e-3], ids=["diagonal", "number"])
@pytest.mark.parametrize(
    ("rank", "top", "blocks", "most"), [(20, 1e4, 2, 10), (200, 1e4, 4, 10), (700, 1e6, 6, 1.001)]
)
def test_a_sketch_grows_until_it_preconditions_a_matrix_with_a_ridge(rank, top, blocks, most, shift):
    axes = np.linalg.qr(GENERATOR.normal(size=(700, rank)))[0]
    matrix = axes * np.geomspace(top, 1, rank) @ axes.T + 1e-3 * np.eye(700)
    inverse, taken = sketched_inverse(matrix, shift, -(-700 // BLOCK))
    assert taken <= blocks
    assert condition(np.linalg.inv(inverse), matrix + shift * np.eye(700)) < most


def test_a_sketch_of_an_indefinite_matrix_is_still_positive_definite():
    matrix = jnp.diag(jnp.linspace(-1, 2, 300))[::-1] + jnp.diag(jnp.linspace(-1, 2, 300))[:, ::-1]
    assert np.linalg.eigvalsh(sketched_inverse(matrix, 0.1, 3)[0])[0] > 0


@pytest.mark.parametrize("size", [5, 1009, 5000, 40_009, 300_000])
def test_several_inner_products_in_float32(size):
    left, right = GENERATOR.random((2, size), np.float32)
    wide = left.astype(float)
    np.testing.assert_allclose(
        jax.jit(dots)((left, right), (left, left)), [wide @ right, wide @ wide], rtol=1e-5
    )


def test_hashed_rows_are_gaussian_and_independent_across_seeds_steps_and_places():
    def draw(seed, step):
        return quick_gaussian_rows(seed_words(jax.random.key(seed)), step, 2, jnp.zeros(4000))

    rows = np.asarray(
        jax.jit(jax.vmap(jax.vmap(draw, (None, 0)), (0, None)))(jnp.arange(8), jnp.arange(8))
    ).reshape(-1, 4000)
    assert scipy.stats.kstest(rows.ravel(), "norm").pvalue > 0.01
    correlations = np.corrcoef(np.vstack([rows, np.roll(rows, 1, axis=1)]))
    assert np.max(np.abs(correlations - np.eye(len(correlations)))) < 5 / 4000**0.5


@pytest.mark.parametrize("scattered", [0, 0.05])
def test_bands_and_scattered_entries_make_one_sparse_product(scattered):
    bands = scipy.sparse.diags_array(list(GENERATOR.normal(size=(3, 50))), offsets=[0, 1, 7], shape=(50, 57))
    half = bands.tocsr()[:, :50] + scipy.sparse.random_array((50, 50), density=scattered, rng=0)
    operator, dense, rows = (
        as_operator(half + half.T, "M"),
        (half + half.T).toarray(),
        GENERATOR.normal(size=(3, 50)),
    )
    assert len(operator.bands) == 4
    np.testing.assert_allclose(operator(jnp.asarray(rows)), rows @ dense, atol=1e-13)
    np.testing.assert_allclose(operator(jnp.asarray(rows[0])), rows[0] @ dense, atol=1e-13)
    np.testing.assert_array_equal(operator.triplets(), np.c_[*np.nonzero(dense), dense[dense != 0]])
    assert operator.eigenvalue_floor() <= np.linalg.eigvalsh(dense)[0]
