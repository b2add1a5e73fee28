"""The paper's constraint for graph semi-supervised learning."""

import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax import Array

from ..geometry.constraint import Constraint, last_point_on_ray
from ..geometry.geometry import Geometry
from ..geometry.metric import Metric
from ..inputs import checks, labels
from ..inputs.layout import Layout
from ..linalg.conversion import as_operator
from ..linalg.lifted import Lifted
from ..linalg.operators import Operator, probe, seems_semidefinite
from ..linalg.products import times_transpose
from ..linalg.rows import Rows
from ..linalg.sparse import Sparse, canonical_csr
from ..linalg.vectors import eps
from ..runtime.causes import Cause, first_cause
from ..runtime.trees import cast, replaced
from ..sublevel.multiplier_search import search_multiplier
from ..sublevel.oracle import searched_oracle
from ..sublevel.support_search import Support
from .base import ConvexSet
from .smooth_set import SmoothSet

# A normalised Laplacian is semidefinite only to the rounding of its entries, perhaps in float32.
_ROUNDING_OF_ENTRIES = 1e-5
# Enough LOBPCG steps to catch a gross error of sign, such as an adjacency matrix given for the Laplacian.
_SEARCH_STEPS = 30
# A small cache: a sparse product costs less than the quartic term's P·∇²h·Pᵀ, and more rows save no steps.
_CACHE_ROWS = 12


def _require_semidefinite(matrix: Any) -> None:
    """Raise if a sparse matrix shows negative curvature. It runs once, on the host, not in each solve."""
    matrix = canonical_csr(matrix, float)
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
        labels.remember(self, labels.of_square(laplacian, "laplacian"))
        self.mu = checks.positive(mu, "mu")
        self.gamma = checks.non_negative(gamma, "gamma")
        self.beta4 = checks.non_negative(beta4, "beta4")
        self.level = checks.positive(level, "level")

    def conformed_to(self, layout: Layout) -> ConvexSet:
        layout.require_real("GraphEnergy", "write the energy as a SublevelSet, with flat=False")
        weights = cast(replaced(self, laplacian=None), layout.dtype)
        return replaced(weights, laplacian=self.laplacian.conformed_to(layout.flat, "laplacian"))

    def constraint_functions(self, like: Array) -> tuple[Constraint, ...]:
        diagonal = self.laplacian.stored_diagonal()
        return (_Energy(self, probe(self.laplacian, like)[0] if diagonal is None else diagonal),)

    def build_geometry(self, start: Array) -> Geometry:
        (energy,), origin = self.constraint_functions(start), jnp.zeros_like(start)

        def search(g: Array, warm_start: Array, is_enough: Callable[[Array, Array], Array]) -> Support:
            on_ray = last_point_on_ray(energy, origin, -g, jnp.inf)
            return search_multiplier(energy, g, origin, warm_start, on_ray, self.mu, is_enough)

        signs = (self.mu > 0) & (self.gamma >= 0) & (self.beta4 >= 0) & (self.level > 0)
        in_range = signs & jnp.isfinite(self.mu + self.gamma + self.beta4 + self.level)
        is_checked = isinstance(self.laplacian, Sparse)  # The constructor checks a sparse Laplacian.
        return Geometry(
            constraints=(energy,),
            depths=(self.level,),
            oracle=searched_oracle(energy, origin, search),
            metric=Metric.from_images(),
            fault=first_cause(
                (~in_range, Cause.GRAPH_WEIGHTS),
                (not is_checked and ~seems_semidefinite(self.laplacian, start), Cause.LAPLACIAN),
            ),
            cache_rows=_CACHE_ROWS,
        )


class _Energy(Constraint):
    """The energy minus τ. A row's image is its product with M = μI + γL, which is also the metric."""

    graph: GraphEnergy
    diagonal: Array
    """The diagonal of L, or its mean."""

    def image(self, rows: Rows) -> Array:
        return self.graph.mu * rows.dense + self.graph.gamma * self.graph.laplacian.apply(rows)

    def value(self, point: Lifted) -> Array:
        u = point.vector
        return jnp.sum(u * (point.set_image / 2 + self.graph.beta4 / 4 * u**3)) - self.graph.level

    def gradient(self, point: Lifted) -> Array:
        return point.set_image + self.graph.beta4 * point.vector**3

    def hessian_operator(self, x: Array) -> Callable[[Array], Array]:
        return lambda vector: self.image(Rows(vector)) + 3 * self.graph.beta4 * x**2 * vector

    def curvature(self, point: Lifted, block: Lifted, gram: Array) -> Array:
        return gram + times_transpose(3 * self.graph.beta4 * point.vector**2 * block.vector, block.vector)

    def strong_convexity(self) -> Array:
        return self.graph.mu

    def rounding(self, point: Lifted) -> Array:
        # For a smooth u the terms of uᵀLu cancel almost wholly, so their size is added to the error.
        cancelling = self.graph.gamma * jnp.sum(jnp.abs(self.diagonal) * point.vector**2) / 2
        return super().rounding(point) + eps(point.vector) * (2 * self.graph.level + cancelling)
