"""Every form of a design against the dense matrix that it stands for, in NumPy."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial
from jax.experimental import sparse

import rsfw_jax as rsfw
from rsfw_jax.designs import blocks
from rsfw_jax.designs.base import Stored, WithOnes, as_design
from rsfw_jax.designs.conversion import checked_design
from rsfw_jax.designs.fourier import cosine_of_turns
from rsfw_jax.designs.sampling import approximate_gram, factor_of_sampled_gram, forward_on_sample
from rsfw_jax.experiments import RandomFourierFeatures
from rsfw_jax.inputs.layout import flatten
from rsfw_jax.runtime.devices import platforms

GENERATOR = np.random.default_rng(0)
INPUTS = GENERATOR.normal(size=(101, 3))
# One long row, one long column, and some that are empty.
SPARSE = GENERATOR.normal(size=(101, 40)) * (GENERATOR.random((101, 40)) < 0.05)
SPARSE[3], SPARSE[:, 5], SPARSE[7], SPARSE[:, 9] = 1, 2, 0, 0


def dense(features):
    angles = np.asarray(features.inputs, float) @ np.asarray(features.directions, float) / features.bandwidth
    phases = 2 * np.pi * np.asarray(features.phases, float)
    return (2 / features.num_features) ** 0.5 * np.cos(np.asarray(angles) + phases)


@pytest.fixture
def small_blocks(monkeypatch):
    """Blocks of 16 rows, which do not divide the 101."""
    monkeypatch.setattr(platforms, "CPU", platforms.CPU._replace(feature_block=1))


def products(design):
    design = as_design(checked_design(design, lambda: 101)).conformed_to(flatten(np.zeros(40), "x")[1])
    right, left = np.cos(np.arange(240.0)).reshape(2, 3, 40), np.sin(np.arange(606.0)).reshape(2, 3, 101)
    return (
        (right, left),
        (design.forward(right), design.forward(right[0, 0])),
        (design.adjoint(left), design.adjoint(left[0, 0])),
        (design.normal(right[0, 0], left[0, 0]), design.column_squares(left[0])),
    )


FORMS = {
    "csr": lambda: scipy.sparse.csr_array(SPARSE),
    "coo matrix with repeats": lambda: scipy.sparse.coo_matrix(
        (np.tile(SPARSE[SPARSE != 0] / 2, 2), np.tile(np.nonzero(SPARSE), 2)), SPARSE.shape
    ),
    "padded BCOO": lambda: sparse.BCOO.fromdense(SPARSE, nse=600),
    "traced BCOO": lambda: sparse.BCOO.fromdense(SPARSE, nse=600),
    "BCSR": lambda: sparse.BCSR.fromdense(SPARSE),
    "lineax": lambda: lineax.MatrixLinearOperator(jnp.asarray(SPARSE)),
    "function": lambda: lambda x: (SPARSE @ x)[:, None],
    "fourier": lambda: rsfw.FourierFeatures(INPUTS, 40, bandwidth=0.7),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.usefixtures("small_blocks")
def test_products_are_the_dense_ones(form):
    design = FORMS[form]()
    matrix = dense(design) if form == "fourier" else SPARSE
    found = jax.jit(products)(design) if form == "traced BCOO" else jax.jit(lambda: products(design))()
    (right, left), forward, adjoint, (normal, squares) = jax.device_get(found)
    for ours, expected in ((forward, right @ matrix.T), (adjoint, left @ matrix)):
        np.testing.assert_allclose(ours[0], expected, atol=1e-12)
        np.testing.assert_allclose(ours[1], expected[0, 0], atol=1e-12)
    np.testing.assert_allclose(normal, (left[0, 0] * (matrix @ right[0, 0])) @ matrix, atol=1e-11)
    if form not in ("lineax", "function"):
        np.testing.assert_allclose(squares, left[0] @ matrix**2, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_cosine_and_its_derivative_are_right_to_rounding(dtype):
    turns = np.r_[np.linspace(-1, 1, 4001), GENERATOR.normal(size=500) * 1e4].astype(dtype)
    angles, roundoff = 2 * np.pi * (turns.astype(np.longdouble) % 1), np.finfo(dtype).eps
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(cosine_of_turns)))(turns)
    assert np.max(np.abs(np.asarray(values) - np.cos(angles))) < 3 * roundoff
    assert np.max(np.abs(np.asarray(slopes) / (2 * np.pi) + np.sin(angles))[:4001]) < 6 * roundoff


def test_features_approximate_the_kernel_and_one_key_gives_one_map():
    features = rsfw.FourierFeatures(INPUTS, 20_000, bandwidth=3**0.5, key=5)
    rows = np.eye(101) @ features
    kernel = np.exp(-scipy.spatial.distance.cdist(INPUTS, INPUTS, "sqeuclidean") / 6)
    assert np.max(np.abs(rows @ rows.T - kernel)) < 5 / 20_000**0.5
    np.testing.assert_allclose(rows, RandomFourierFeatures(5, 3, 20_000, dtype=float)(INPUTS), atol=1e-14)
    single = rsfw.FourierFeatures(INPUTS[:7].astype(np.float32), 20_000, bandwidth=3**0.5, key=5)
    scores = single @ rows[:2].T.astype(np.float32)
    assert scores.dtype == np.float32
    np.testing.assert_allclose(scores, rows[:7] @ rows[:2].T, atol=1e-5)


@pytest.mark.usefixtures("small_blocks")
def test_a_sum_over_very_many_blocks_keeps_its_digits():
    ones = jnp.ones((1_000_000, 1), jnp.float32)
    total = blocks.sum_blocks(lambda inputs, weights: weights @ inputs, ones, 0.1 * ones[:, 0], 1)
    np.testing.assert_allclose(total, 1e5, rtol=1e-6)


def test_neither_a_product_nor_its_derivatives_hold_the_features():
    def curvature(inputs, bandwidth, weights):
        def energy(weights, bandwidth):
            return jnp.sum((rsfw.FourierFeatures(inputs, 2048, bandwidth=bandwidth) @ weights) ** 4)

        return jax.grad(lambda bandwidth: jnp.sum(jax.grad(energy)(weights, bandwidth)))(bandwidth)

    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in ((200_000, 3), (), (2048,))]
    temporaries = jax.jit(curvature).lower(*shapes).compile().memory_analysis().temp_size_in_bytes
    assert temporaries < 0.05 * 200_000 * 2048 * 4


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: rsfw.FourierFeatures(INPUTS, 8, bandwidth=0.0), ValueError, "bandwidth must be positive"),
        (lambda: rsfw.FourierFeatures(INPUTS[:, 0], 8, bandwidth=1), ValueError, "inputs must be a matrix"),
        (lambda: rsfw.FourierFeatures(INPUTS[:0], 8, bandwidth=1), ValueError, "must have rows"),
        (lambda: rsfw.FourierFeatures(INPUTS, 8, bandwidth=1) @ np.ones(9), ValueError, r"\(101, 8\)"),
        (lambda: checked_design(scipy.sparse.csr_array(SPARSE * np.nan), int), ValueError, "NaN"),
        (lambda: checked_design(scipy.sparse.csr_array(SPARSE * 1j), int), TypeError, "must be real"),
        (
            lambda: checked_design(scipy.sparse.linalg.aslinearoperator(SPARSE), int),
            TypeError,
            "JAX function",
        ),
    ],
)
def test_bad_input_is_named(make, error, words):
    with pytest.raises(error, match=words):
        make()


def condition(approximation, matrix):
    ratios = np.linalg.eigvals(np.linalg.solve(approximation, matrix)).real
    return ratios.max() / ratios.min()


def test_a_sampled_factor_is_exact_for_the_samples_weights_and_preconditions_the_whole():
    matrix, weights = GENERATOR.normal(size=(6000, 400)) * np.geomspace(1, 1e6, 400), GENERATOR.random(6000)
    design, vector = WithOnes(Stored(jnp.asarray(matrix[:, :-1]))), GENERATOR.normal(size=400)
    matrix[:, -1] = 1
    factor = np.asarray(jax.jit(factor_of_sampled_gram)(design, weights, 2.0))
    sampled = np.asarray(jax.jit(forward_on_sample)(design, weights, np.eye(400)[-1]))  # The column of ones.
    assert np.mean(sampled > 0) < 0.5
    assert condition(factor.T @ factor, matrix.T * sampled @ matrix + 2 * np.eye(400)) < 1 + 1e-6
    assert condition(factor.T @ factor, matrix.T * weights @ matrix + 2 * np.eye(400)) < 15
    scores = jax.jit(forward_on_sample)(design, weights, vector)
    np.testing.assert_allclose(scores, sampled * (matrix @ vector), rtol=1e-8)


def test_a_wide_factor_leaves_single_precision_where_that_would_not_do():
    basis = np.linalg.qr(GENERATOR.normal(size=(512, 512))).Q
    for matrix in (basis, np.geomspace(1, 1e-5, 512)[:, None] * basis, 1e-30 * basis, 1e30 * basis):
        factor = np.asarray(jax.jit(factor_of_sampled_gram)(Stored(matrix), np.ones(512), 0.0))
        assert condition(factor.T @ factor, matrix.T @ matrix) < 1.01


@pytest.mark.parametrize("width", [40, 300])
def test_a_rough_gram_matrix_has_the_steep_axes_whatever_the_columns_scales(width):
    steep = 10 * GENERATOR.normal(size=(9000, 5)) @ GENERATOR.normal(size=(5, width))
    matrix = (steep + GENERATOR.normal(size=(9000, width))) * np.geomspace(1e-4, 1e4, width)
    rough, exact = jax.jit(approximate_gram)(Stored(matrix), np.ones(9000)), matrix.T @ matrix
    whole = np.asarray(rough.rows.T @ rough.rows + jnp.diag(rough.diagonal))
    assert condition(np.diag(np.diag(exact)), exact) > 1e4
    assert condition(whole, exact) < 10
    assert condition(np.linalg.inv(jax.jit(type(rough).inverse)(rough)), whole) < 1.01
