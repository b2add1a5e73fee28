"""A set for each part of the variable."""

import jax.numpy as jnp
import numpy as np
import pytest

import rsfw_jax as rsfw


def test_a_product_pairs_each_set_with_its_part():
    ball = rsfw.Ball(1.0)
    product = rsfw.Product({"layer": ball, "bias": None})
    variable = {"layer": (np.ones(2), np.ones(3)), "bias": np.zeros(1)}
    (free, bias), (constraint, layer) = product.parts(variable)
    assert free is None and constraint is ball and bias is variable["bias"] and layer is variable["layer"]
    assert product.assemble([1, 2]) == {"bias": 1, "layer": 2}
    with pytest.raises(ValueError, match="prefix of the variable's structure"):
        product.parts({"layer": np.ones(2)})
    with pytest.raises(TypeError, match=r"sets\['layer'\] has type float"):
        rsfw.Product({"layer": 1.0})


class UnitRows(rsfw.ConvexSet):
    """Matrices whose rows have lengths of at most 1."""

    keeps_shape = True

    def lmo(self, g):
        return -g / jnp.linalg.norm(g, axis=1, keepdims=True)

    def project(self, x):
        return x / jnp.maximum(jnp.linalg.norm(x, axis=1, keepdims=True), 1)


def test_the_oracles_hand_a_set_that_keeps_shape_its_part_in_that_shape():
    product = rsfw.Product({"w": UnitRows()})
    outside, boundary = np.array([[3.0, 4.0], [0.0, 2.0]]), np.array([[0.6, 0.8], [0.0, 1.0]])
    np.testing.assert_allclose(product.lmo({"w": outside})["w"], -boundary, atol=1e-6)
    np.testing.assert_allclose(product.pull_inside({"w": outside})["w"], boundary, atol=1e-6)
    assert product.contains({"w": boundary}) and not product.contains({"w": outside})
