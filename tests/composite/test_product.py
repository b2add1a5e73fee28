"""A set for each part of the variable."""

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
