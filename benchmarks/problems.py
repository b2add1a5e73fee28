"""The problems of the suite, each as we take it and as a peer is best served."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from common import L2, higgs_objective

import rsfw_jax as rsfw
from rsfw_jax.experiments import load_covertype
from rsfw_jax.linalg.products import times, times_transpose


@dataclasses.dataclass
class BallForm:
    """min f(b) over ‖b‖ ≤ radius: after a change of variables, projection and oracle are exact and free.

    The functions use the same tuned products as our solver, and no automatic differentiation.
    """

    value_and_gradient: Callable
    hessian_times: Callable
    data: Any
    size: int
    radius: float
    dtype: Any
    quadratic: dict | None = None
    """The data of a quadratic problem, which is small enough for a conic solver."""


@dataclasses.dataclass
class Problem:
    forms: dict[str, Callable[[], tuple]]
    """Ways to build (fun, args, constraint) from the data. Building is timed, as it is for a peer."""
    ball_form: Callable[[], BallForm]
    x0: jax.Array
    exact_gap: Callable[[np.ndarray], float]
    """The Frank-Wolfe gap, by NumPy in float64."""


def _kernel(data, vector):
    return times_transpose(times(vector, data["features"]), data["features"]) + data["ridge"] * vector


def _logistic(data, scores):
    margins = data["labels"] * scores
    chance = jax.nn.sigmoid(-margins)
    count = len(scores)
    return (
        jnp.mean(jax.nn.softplus(-margins)),
        -data["labels"] * chance / count,
        chance * (1 - chance) / count,
    )


def _scaled_value_and_gradient(b, data):
    a = data["scale"] * b
    scores = _kernel(data, a)
    loss, slopes, _ = _logistic(data, scores)
    return loss + L2 / 2 * a @ scores, data["scale"] * _kernel(data, slopes + L2 * a)


def _scaled_hessian_times(b, vector, data):
    weights = _logistic(data, _kernel(data, data["scale"] * b))[2]
    change = data["scale"] * vector
    return data["scale"] * _kernel(data, weights * _kernel(data, change) + L2 * change)


def _feature_value_and_gradient(w, data):
    loss, slopes, _ = _logistic(data, times_transpose(w, data["features"]))
    return loss + L2 / 2 * w @ w, times(slopes, data["features"]) + L2 * w


def _feature_hessian_times(w, vector, data):
    weights = _logistic(data, times_transpose(w, data["features"]))[2]
    return times(weights * times_transpose(vector, data["features"]), data["features"]) + L2 * vector


def _quadratic_value_and_gradient(b, data):
    image = data["hessian"] @ b
    return b @ (image / 2 + data["linear"]), image + data["linear"]


def _quadratic_hessian_times(b, vector, data):
    return data["hessian"] @ vector


def _whitened_value_and_gradient(b, data):
    x = jax.scipy.linalg.solve_triangular(data["upper"].T, b, lower=True, trans=1)
    value, gradient = _quadratic_value_and_gradient(x, data)
    return value, jax.scipy.linalg.solve_triangular(data["upper"].T, gradient, lower=True)


def _whitened_hessian_times(b, vector, data):
    return _whitened_value_and_gradient(vector, data | {"linear": 0.0})[1]


def _ball_form(value_and_gradient, hessian_times, data, size, radius, dtype, quadratic=None):
    data = jax.block_until_ready(data)
    return BallForm(value_and_gradient, hessian_times, data, size, radius, dtype, quadratic)


def plain_kernel_logistic(a, features, ridge, labels):
    """The objective as a user would write it without `KernelLogistic`."""
    scores = features @ (a @ features) + ridge * a
    return jnp.mean(jax.nn.softplus(-labels * scores)) + L2 / 2 * a @ scores


@functools.lru_cache(maxsize=1)
def _higgs(num_rows, num_features, ridge, dtype):
    objective = higgs_objective(num_rows, num_features, ridge, dtype)
    kernel = objective.kernel
    return objective, {"features": kernel.features, "ridge": kernel.ridge, "labels": objective.loss.targets}


def _exact_kernel(data, vector):
    """K·vector in float64, a block of Φ at a time."""
    blocks = np.array_split(np.asarray(data["features"]), 50)
    pieces = np.array_split(vector, 50)
    weights = sum(piece @ block.astype(float) for piece, block in zip(pieces, blocks, strict=True))
    return np.concatenate([block.astype(float) @ weights for block in blocks]) + float(data["ridge"]) * vector


def _exact_partials(data, a):
    labels = np.asarray(data["labels"], float)
    return -labels / (1 + np.exp(labels * _exact_kernel(data, a))) / len(a) + L2 * a


def higgs_diagonal(condition, radius, dtype, shrink):
    size = 20_000 // shrink
    objective, data = _higgs(size, 1024 // shrink, 1e-3, dtype)
    diagonal = np.geomspace(1, condition, size).astype(dtype)
    constraint = rsfw.Ellipsoid(diagonal, radius)

    def exact_gap(a):
        gradient = _exact_kernel(data, _exact_partials(data, a))
        return gradient @ a + radius * np.sqrt(gradient @ (gradient / diagonal))

    scaled = data | {"scale": jnp.asarray(diagonal**-0.5)}
    return Problem(
        {
            "": lambda: (objective, (), constraint),
            "plain function": lambda: (plain_kernel_logistic, tuple(data.values()), constraint),
        },
        lambda: _ball_form(_scaled_value_and_gradient, _scaled_hessian_times, scaled, size, radius, dtype),
        jnp.zeros(size, dtype),
        exact_gap,
    )


def higgs_rkhs(radius, dtype, shrink):
    """The peers get the expert's reformulation: w = Φᵀa in a Euclidean ball, with the tiny ridge dropped."""
    size, width = 20_000 // shrink, 4096 // shrink
    objective, data = _higgs(size, width, 1e-8, dtype)

    def exact_gap(a):
        partials = _exact_partials(data, a)
        gradient = _exact_kernel(data, partials)
        return gradient @ a + radius * np.sqrt(gradient @ partials)

    return Problem(
        {"": lambda: (objective, (), objective.rkhs_ball(radius))},
        lambda: _ball_form(_feature_value_and_gradient, _feature_hessian_times, data, width, radius, dtype),
        jnp.zeros(size, dtype),
        exact_gap,
    )


@functools.cache
def _covertype(num_rows):
    return load_covertype(num_rows)


def covertype_ridge(radius, dtype, shrink):
    """Least squares in a ball. Every method forms the 54 × 54 normal equations, and is timed doing so."""
    inputs, labels = (array.astype(dtype) for array in _covertype(581_012 // shrink))
    design, targets = jnp.asarray(inputs), jnp.asarray(labels)

    def normal_equations():
        return {
            "hessian": jnp.asarray(inputs.T @ inputs / len(labels)),
            "linear": jnp.asarray(-labels @ inputs / len(labels)),
        }

    def ball_form():
        data = normal_equations()
        size = inputs.shape[1]
        return _ball_form(
            _quadratic_value_and_gradient, _quadratic_hessian_times, data, size, radius, dtype, data
        )

    def exact_gap(x):
        wide = inputs.astype(float)
        gradient = (wide @ x - labels) @ wide / len(labels)
        return gradient @ x + radius * np.linalg.norm(gradient)

    return Problem(
        {
            "": lambda: (rsfw.Quadratic(**normal_equations()), (), rsfw.Ball(radius)),
            "LinearModel": lambda: (rsfw.LinearModel(design, targets, "squared"), (), rsfw.Ball(radius)),
        },
        ball_form,
        jnp.zeros(inputs.shape[1], dtype),
        exact_gap,
    )


def flat_quadratic(dtype, shrink):
    """Dense Q and H with eigenvalues spread evenly over [1, 10]: no few directions matter most."""
    size, radius, generator = 2000 // shrink, 10.0, np.random.default_rng(0)

    def flat_matrix():
        basis = np.linalg.qr(generator.normal(size=(size, size)))[0]
        matrix = basis * np.linspace(1, 10, size) @ basis.T
        return ((matrix + matrix.T) / 2).astype(dtype)

    hessian, metric, linear = flat_matrix(), flat_matrix(), generator.normal(size=size).astype(dtype)
    data = {"hessian": jnp.asarray(hessian), "linear": jnp.asarray(linear)}
    on_device = jnp.asarray(metric)

    def ball_form():
        upper = jnp.asarray(scipy.linalg.cholesky(metric.T, lower=True, check_finite=False).T)
        whitened = data | {"upper": upper}
        return _ball_form(
            _whitened_value_and_gradient, _whitened_hessian_times, whitened, size, radius, dtype, whitened
        )

    def exact_gap(x):
        gradient = hessian.astype(float) @ x + linear
        return gradient @ x + radius * np.sqrt(gradient @ np.linalg.solve(metric.astype(float), gradient))

    return Problem(
        {"": lambda: (rsfw.Quadratic(**data), (), rsfw.Ellipsoid(on_device, radius))},
        ball_form,
        jnp.zeros(size, dtype),
        exact_gap,
    )


PROBLEMS = {
    "diagonal κ=1e4 R=1": functools.partial(higgs_diagonal, 1e4, 1.0),
    "diagonal κ=1e6 R=1": functools.partial(higgs_diagonal, 1e6, 1.0),
    "diagonal κ=1e4 R=0.05": functools.partial(higgs_diagonal, 1e4, 0.05),
    "diagonal κ=1e6 R=0.05": functools.partial(higgs_diagonal, 1e6, 0.05),
    "RKHS R=1": functools.partial(higgs_rkhs, 1.0),
    "RKHS R=0.3": functools.partial(higgs_rkhs, 0.3),
    "Covertype ridge": functools.partial(covertype_ridge, 0.3),
    "flat quadratic": flat_quadratic,
}
