"""The nearest-neighbour Laplacian."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from rsfw_jax.experiments import knn_laplacian


@pytest.mark.parametrize(("dimension", "shift"), [(2, 0.0), (54, 0.0), (54, 1e8)])
def test_matches_a_dense_construction(dimension, shift):
    points = np.random.default_rng(0).standard_normal((60, dimension))
    adjacency = np.zeros((60, 60))
    np.put_along_axis(adjacency, np.argsort(cdist(points, points))[:, 1:5], 1.0, axis=1)
    adjacency = np.maximum(adjacency, adjacency.T)
    degrees = adjacency.sum(axis=1)
    laplacian = knn_laplacian(points + shift, 4)
    assert isinstance(laplacian, scipy.sparse.csr_array)
    assert_allclose(laplacian.toarray(), np.eye(60) - adjacency / np.sqrt(np.outer(degrees, degrees)))


@pytest.mark.parametrize("dimension", [2, 54])
def test_duplicate_points_make_no_self_loops(dimension):
    laplacian = knn_laplacian(np.repeat(np.eye(2, dimension), 10, axis=0), 3).toarray()
    assert_array_equal(np.diag(laplacian), 1)
    assert_array_equal(laplacian, laplacian.T)
    assert np.all(np.sum(laplacian < 0, axis=1) >= 3)
    assert not laplacian[:10, 10:].any()


@pytest.mark.parametrize(
    ("points", "neighbours", "message"),
    [
        (np.eye(3), 3, "more than 3 points"),
        (np.eye(3), 0, "at least 1"),
        (np.ones(3), 1, "one point a row"),
        ([[0.0], [np.nan], [1.0]], 1, "row 1"),
    ],
)
def test_bad_input_is_named(points, neighbours, message):
    with pytest.raises(ValueError, match=message):
        knn_laplacian(points, neighbours)
