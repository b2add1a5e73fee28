"""Random Fourier features."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from rsfw_jax.experiments import RandomFourierFeatures

INPUTS = np.random.default_rng(0).standard_normal((10, 5))


def test_inner_products_approximate_the_gaussian_kernel():
    features = np.asarray(RandomFourierFeatures(0, 5, 20_000)(INPUTS))
    assert_allclose(features @ features.T, np.exp(-cdist(INPUTS, INPUTS, "sqeuclidean") / 10), atol=0.03)


def test_the_bandwidth_is_that_of_the_kernel():
    features = np.asarray(RandomFourierFeatures(0, 5, 20_000, bandwidth=1.5)(INPUTS))
    assert_allclose(features @ features.T, np.exp(-cdist(INPUTS, INPUTS, "sqeuclidean") / 4.5), atol=0.03)
    with pytest.raises(ValueError, match="bandwidth must be positive"):
        RandomFourierFeatures(0, 5, 64, bandwidth=0.0)


def test_both_precisions_give_the_same_map():
    single = RandomFourierFeatures(3, 5, 64)(INPUTS)
    double = RandomFourierFeatures(3, 5, 64, dtype=jnp.float64)(INPUTS)
    assert (single.dtype, double.dtype) == (jnp.float32, jnp.float64)
    assert_allclose(single, double, atol=1e-6)


def test_every_kind_of_key_gives_the_same_map():
    expected = RandomFourierFeatures(3, 5, 64)(INPUTS)
    for key in (np.int64(3), jax.random.key(3), jax.random.PRNGKey(3)):
        assert_array_equal(RandomFourierFeatures(key, 5, 64)(INPUTS), expected)
    assert not np.allclose(RandomFourierFeatures(4, 5, 64)(INPUTS), expected)


def test_a_large_matrix_is_built_in_place_at_full_precision():
    features = RandomFourierFeatures(0, 28, 8_192)
    lowered = jax.jit(lambda features, rows: features(rows)).lower(
        features, jax.ShapeDtypeStruct((50_000, 28), jnp.float32)
    )
    assert "HIGHEST" in lowered.as_text()
    memory = lowered.compile().memory_analysis()
    assert memory.temp_size_in_bytes < 0.1 * memory.output_size_in_bytes


def test_bad_input_is_named():
    with pytest.raises(ValueError, match=r"rows of 5 numbers, got shape \(5, 10\)"):
        RandomFourierFeatures(0, 5, 64)(INPUTS.T)
    with pytest.raises(ValueError, match="num_features"):
        RandomFourierFeatures(0, 5, 0)
    with pytest.raises(TypeError, match="key"):
        RandomFourierFeatures(0.5, 5, 64)
    with pytest.raises(TypeError, match="floating-point"):
        RandomFourierFeatures(0, 5, 64, dtype=jnp.int32)
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        RandomFourierFeatures(0, 5, 64, dtype=jnp.float64)
