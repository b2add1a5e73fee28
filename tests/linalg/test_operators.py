"""Sparse products and conjugate gradients, against dense NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from cases import metric_with_condition

from rsfw_jax.linalg.conjugate_gradients import conjugate_gradients
from rsfw_jax.linalg.products import with_split_products
from rsfw_jax.linalg.sparse import Sparse


def test_sparse_product_with_a_hub_and_an_empty_row():
    generator = np.random.default_rng(5)
    dense = generator.normal(size=(40, 40)) * (generator.random((40, 40)) < 0.05)
    dense[3] = 1.0
    dense += dense.T
    dense[7], dense[:, 7] = 0, 0
    operator, rows = Sparse(scipy.sparse.coo_array(dense), "matrix"), generator.normal(size=(3, 40))
    np.testing.assert_allclose(jax.jit(operator.__call__)(rows), rows @ dense, atol=1e-12)


@pytest.mark.parametrize("iterations", [1, 3, 10, 25])
def test_conjugate_gradients_bracket_the_energy(iterations):
    generator = np.random.default_rng(6)
    matrix, right = metric_with_condition(generator, 1e4, 30), generator.normal(size=30)
    state, length = conjugate_gradients(
        lambda v: matrix @ v, right, lambda state: state.iterations >= iterations
    )
    exact = right @ np.linalg.solve(matrix, right) / length**2
    assert state.energy < exact <= state.energy + state.error_bound(1.0) <= state.energy + state.error_bound()


def test_products_from_the_left_are_split_wherever_a_function_has_them():
    generator = np.random.default_rng(0)
    matrix, left, right = generator.normal(size=(2048, 256)), *map(generator.random, (2048, 256))

    def function(left, right, matrix):
        return left @ matrix, jnp.dot(matrix.T, left), jax.grad(lambda x: left @ (matrix @ x) ** 2)(right)

    tuned = jax.jit(with_split_products(function))
    expected = left @ matrix, left @ matrix, 2 * left * (matrix @ right) @ matrix
    np.testing.assert_allclose(tuned(left, right, matrix), expected, atol=1e-9)
    assert "64x32x256" in tuned.lower(left, right, matrix).as_text()
