"""Nearest-neighbour graphs."""

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from rsfw_jax.experiments.checks import require_count


def knn_laplacian(inputs: ArrayLike, neighbours: int) -> scipy.sparse.csr_array:
    """The normalised Laplacian I - D^(-1/2) A D^(-1/2) of the rows' nearest-neighbour graph.

    Two rows share an edge of weight 1 when either is among the other's `neighbours` nearest in Euclidean
    distance. A row is never its own neighbour, though a copy of it can be. The search is exact.
    """
    try:
        from sklearn.neighbors import NearestNeighbors
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "knn_laplacian needs scikit-learn: install rsfw-jax with its `experiments` extra."
        ) from error

    points = np.asarray(inputs, dtype=np.float64)
    require_count("neighbours", neighbours)
    if points.ndim != 2:
        raise ValueError(f"inputs must be a matrix with one point a row, got shape {points.shape}.")
    if neighbours >= len(points):
        raise ValueError(f"{neighbours} neighbours need more than {neighbours} points, got {len(points)}.")
    if not np.isfinite(points).all():
        raise ValueError(f"inputs has NaN or infinity in row {np.argwhere(~np.isfinite(points))[0, 0]}.")

    # Distances come from inner products, which lose digits far from the origin.
    search = NearestNeighbors(n_neighbors=neighbours).fit(points - points.mean(axis=0))
    directed = scipy.sparse.csr_array(search.kneighbors_graph())
    adjacency = directed.maximum(directed.T)
    scaling = scipy.sparse.diags_array(adjacency.sum(axis=1) ** -0.5)
    laplacian = scipy.sparse.csr_array(scipy.sparse.eye_array(len(points)) - scaling @ adjacency @ scaling)
    laplacian.sort_indices()
    return laplacian
