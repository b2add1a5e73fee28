"""The paper's constraint for graph semi-supervised learning."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax import Array

from ..linalg import checks
from ..linalg.arrays import cast, eps
from ..linalg.conversion import as_operator
from ..linalg.layout import Layout
from ..linalg.lifted import Lifted
from ..linalg.operators import MatrixFree, Operator, probe, seems_definite
from ..linalg.products import times_transpose
from ..linalg.rows import Rows
from ..linalg.sparse import Sparse
from .multiplier_search import search_multiplier
from .smooth_set import SmoothSet
from .sublevel import SublevelGeometry
from .support_search import Support

_ROUNDING_OF_ENTRIES = 1e-5
_SEARCH_STEPS = 30


def _require_semidefinite(matrix: Any) -> None:
    """Look for negative curvature in a sparse matrix, on the host, so that no solve pays for the search."""
    matrix = scipy.sparse.csr_array(matrix, dtype=float)
    entries, diagonal = matrix.tocoo(), matrix.diagonal()
    minors = (1 + _ROUNDING_OF_ENTRIES) * diagonal[entries.row] * diagonal[entries.col] - entries.data**2
    if np.any(diagonal < 0) or np.any(minors < 0) or _lowest_curvature(matrix) < -_ROUNDING_OF_ENTRIES:
        raise ValueError("laplacian must be positive semidefinite, like D − A; is this the adjacency matrix?")


def _lowest_curvature(matrix: Any) -> float:
    """An estimate from above of the lowest eigenvalue, as a share of the largest diagonal entry."""
    largest = matrix.diagonal().max()
    if largest == 0:
        return 0.0
    start = np.random.default_rng(0).random((matrix.shape[0], 1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It need not converge.
        return scipy.sparse.linalg.lobpcg(matrix / largest, start, largest=False, maxiter=_SEARCH_STEPS)[0][0]


class GraphEnergy(SmoothSet):
    """C_G: the points with ½μ‖u‖² + ½γ·uᵀLu + ¼β₄·Σuᵢ⁴ ≤ τ.

    `laplacian` L is symmetric positive semidefinite, usually a SciPy sparse matrix. `mu` μ must be
    positive: the certificate rests on it. `gamma` is γ, `beta4` is β₄ and `level` is τ.
    """

    laplacian: Operator
    mu: Array
    gamma: Array
    beta4: Array
    level: Array

    def __init__(self, laplacian: Any, mu: Any, gamma: Any, beta4: Any, level: Any) -> None:
        self.laplacian = as_operator(laplacian, "laplacian")
        if scipy.sparse.issparse(laplacian):
            _require_semidefinite(laplacian)
        self.mu = checks.positive(mu, "mu")
        self.gamma = checks.non_negative(gamma, "gamma")
        self.beta4 = checks.non_negative(beta4, "beta4")
        self.level = checks.positive(level, "level")

    def _geometry(self, layout: Layout) -> "GraphGeometry":
        layout.require_real("GraphEnergy", "write the energy as a SublevelSet, with flat=False")
        level, mu, gamma, beta4 = cast((self.level, self.mu, self.gamma, self.beta4), layout.dtype)
        return GraphGeometry(level, self.laplacian.conform(layout.flat, "laplacian"), mu, gamma, beta4)


class GraphGeometry(SublevelGeometry):
    """The metric is the quadratic part M = μI + γL, so a section's Gram matrix compresses it once."""

    laplacian: Operator
    mu: Array
    gamma: Array
    beta4: Array
    is_convex: Array | bool = True
    # A sparse product is cheap beside compressing the quartic term, and a longer memory saves no steps.
    cache_rows = 12

    def prepared(self, start: Array, for_vertices: bool) -> Self:
        if isinstance(self.laplacian, Sparse):  # It was checked when the set was made.
            return self
        mean, symmetric = probe(self.laplacian, start)
        # A Laplacian is singular, and curvature at the level of rounding has no sign.
        margin = jnp.where(mean == 0, 1, eps(start) ** 0.5 * jnp.abs(mean))
        raised = MatrixFree(lambda vector: self.laplacian(vector) + margin * vector)
        return dataclasses.replace(self, is_convex=symmetric & seems_definite(raised, lambda row: row, start))

    def is_valid(self) -> Array:
        signs = (self.mu > 0) & (self.gamma >= 0) & (self.beta4 >= 0) & (self.level > 0)
        return signs & self.is_convex & jnp.isfinite(self.mu + self.gamma + self.beta4 + self.level)

    def _search(
        self, downhill: Array, warm_start: Array, is_enough: Callable[[Array, Array], Array]
    ) -> Support:
        on_ray = self.from_center_to_boundary(-downhill, jnp.inf)
        return search_multiplier(
            self, downhill, jnp.zeros_like(downhill), warm_start, on_ray, self.mu, is_enough
        )

    def depth(self) -> Array:
        return self.level

    def typical_bend(self) -> Array:
        return jnp.ones_like(self.level)

    def image(self, rows: Rows) -> Array:
        return self.mu * rows.dense + self.gamma * self.laplacian.apply(rows)

    def overlap(self, rows: Array, block: Lifted) -> Array:
        return times_transpose(rows, block.set_image)

    def excess(self, point: Lifted) -> Array:
        u = point.vector
        return jnp.sum(u * (point.set_image / 2 + self.beta4 / 4 * u**3)) - self.level

    def normal(self, point: Lifted) -> Array:
        return point.set_image + self.beta4 * point.vector**3

    def hessian_at(self, x: Array) -> Callable[[Array], Array]:
        return lambda vector: self.image(Rows(vector)) + 3 * self.beta4 * x**2 * vector

    def bend(self, point: Lifted, block: Lifted, gram: Array) -> Array:
        return gram + times_transpose(3 * self.beta4 * point.vector**2 * block.vector, block.vector)
