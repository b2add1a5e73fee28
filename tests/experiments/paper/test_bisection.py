"""The paper's full oracle on the graph."""

import jax
import numpy as np
import pytest
import scipy.optimize

import rsfw_jax as rsfw
from rsfw_jax.experiments import knn_laplacian
from rsfw_jax.experiments.paper.bisection import lowest_point

GENERATOR = np.random.default_rng(0)
LAPLACIAN = knn_laplacian(GENERATOR.normal(size=(40, 3)), 4)
QUADRATIC = 1e-6 * np.eye(40) + 0.05 * LAPLACIAN.toarray()
GRADIENT = np.append(GENERATOR.normal(size=8), np.zeros(32))
oracle = jax.jit(lowest_point)


def energy(s):
    return s @ QUADRATIC @ s / 2 + 0.01 / 4 * np.sum(s**4)


@pytest.mark.parametrize("level", [0.01, 1000.0])
def test_the_vertex_is_scipys_from_any_start_and_at_any_scale(level):
    inside = {
        "type": "ineq",
        "fun": lambda s: 1 - energy(s) / level,
        "jac": lambda s: -(QUADRATIC @ s + 0.01 * s**3) / level,
    }
    reference = scipy.optimize.minimize(
        lambda s: (GRADIENT @ s, GRADIENT), -GRADIENT / 10, jac=True, constraints=inside, method="SLSQP",
        options={"ftol": 1e-10, "maxiter": 1000},
    )  # fmt: skip
    assert energy(reference.x) == pytest.approx(level, rel=1e-7)
    graph = rsfw.GraphEnergy(LAPLACIAN, 1e-6, 0.05, 0.01, level)
    for scale, start in [(1, np.zeros(40)), (1e-12, reference.x), (1e6, -reference.x)]:
        vertex = np.asarray(oracle(graph, scale * GRADIENT, start))
        assert energy(vertex) == pytest.approx(level, rel=1e-12)
        assert GRADIENT @ vertex == pytest.approx(reference.fun, rel=1e-6)


def test_a_zero_gradient_keeps_the_last_vertex():
    graph, start = rsfw.GraphEnergy(LAPLACIAN, 1e-6, 0.05, 0.01, 1.0), np.full(40, 0.1)
    np.testing.assert_array_equal(oracle(graph, np.zeros(40), start), start)
