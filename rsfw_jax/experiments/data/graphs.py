"""Nearest-neighbour graphs."""

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from rsfw_jax.experiments import extras
from rsfw_jax.inputs import checks


def knn_laplacian(inputs: ArrayLike, num_neighbors: int) -> scipy.sparse.csr_array:
    """The normalised Laplacian I - D^(-1/2) A D^(-1/2) of the rows' nearest-neighbour graph.

    Two rows share an edge of weight 1 when either is among the other's `num_neighbors` nearest in Euclidean
    distance. A row is never its own neighbour, though a copy of it can be. The search is exact.
    """
    extras.require("sklearn", "The neighbour graph")
    from sklearn.neighbors import NearestNeighbors

    points = np.asarray(checks.dense(inputs, "inputs"), dtype=np.float64)
    checks.count(num_neighbors, "num_neighbors")
    if points.ndim != 2:
        raise ValueError(f"inputs must be a matrix with one point a row, got shape {points.shape}.")
    if num_neighbors >= len(points):
        raise ValueError(
            f"{num_neighbors} neighbours need more than {num_neighbors} points, got {len(points)}."
        )
    if not np.isfinite(points).all():
        raise ValueError(f"inputs has NaN or infinity in row {np.argwhere(~np.isfinite(points))[0, 0]}.")

    # Distances come from inner products, which lose digits far from the origin.
    search = NearestNeighbors(n_neighbors=num_neighbors).fit(points - points.mean(axis=0))
    directed = scipy.sparse.csr_array(search.kneighbors_graph())
    adjacency = directed.maximum(directed.T)
    scaling = scipy.sparse.diags_array(adjacency.sum(axis=1) ** -0.5)
    laplacian = scipy.sparse.csr_array(scipy.sparse.eye_array(len(points)) - scaling @ adjacency @ scaling)
    laplacian.sort_indices()
    return laplacian
