"""What the suite shares with the other scripts: the HIGGS objective, and simple timing."""

import os
import platform
import statistics
import time

import jax
import jax.numpy as jnp
import numpy as np

import rsfw_jax as rsfw
from rsfw_jax.experiments import RandomFourierFeatures, load_higgs

L2 = 0.02


def higgs_objective(num_rows, num_features, ridge, dtype):
    data = load_higgs(num_rows, 1)
    features = RandomFourierFeatures(0, data.train_inputs.shape[1], num_features, dtype=dtype)(
        data.train_inputs
    )
    return rsfw.KernelLogistic(rsfw.FeatureKernel(features, ridge), data.train_labels.astype(dtype), L2)


def plain_kernel_logistic(a, features, ridge, labels):
    """The objective as a user would write it without `KernelLogistic`."""
    scores = features @ (a @ features) + ridge * a
    return jnp.mean(jax.nn.softplus(-labels * scores)) + L2 / 2 * a @ scores


def timed(function):
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def median_seconds(function, repeats=3):
    """The median time of a function that is compiled already. A slow one is timed once."""
    times = [timed(function)[0]]
    while len(times) < repeats and times[0] < 2:
        times.append(timed(function)[0])
    return statistics.median(times)


def steps_to(values, optimum, error):
    """The first k with (f_k − f*)/(f_0 − f*) ≤ error, or None."""
    values = np.asarray(values, float)
    reached = np.flatnonzero(values - optimum <= error * (values[0] - optimum))
    return int(reached[0]) if len(reached) else None


def hardware():
    return (
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, {platform.machine()}, JAX {jax.__version__}"
    )
