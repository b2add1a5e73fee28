"""What the problems on HIGGS share."""

import functools

import jax.numpy as jnp
import numpy as np

import rsfw_jax as rsfw
from rsfw_jax.experiments import RandomFourierFeatures, load_higgs

TIGHT_RTOL = 1e-10
TIGHT_STEPS = 200


@functools.lru_cache(maxsize=1)
def higgs_data(num_rows, num_features, dtype):
    """Random Fourier features, and labels ±1."""
    inputs, labels, *_ = load_higgs(num_rows, 1)
    features = RandomFourierFeatures(0, inputs.shape[1], num_features, dtype=dtype)(inputs)
    return features, jnp.asarray(labels, dtype)


def exact_products(features):
    """The referee's products, by NumPy in float64."""
    matrix = np.asarray(features, float)
    return (lambda w: matrix @ w), (lambda v: v @ matrix)


def tight_solution(objective, x0, constraint):
    """A point for the referee to certify. No peer gets this far in reasonable time."""
    return np.asarray(rsfw.minimize(objective, x0, constraint, rtol=TIGHT_RTOL, max_steps=TIGHT_STEPS).x)
