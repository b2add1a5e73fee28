"""The built-in objectives on extreme scales, bad data and a start at the optimum, as lanes of one vmap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from balls import BALLS
from cases import DESIGN, METRIC, TARGETS, N

import rsfw_jax as rsfw

FEATURES = np.random.default_rng(0).normal(size=(N, 5))
RAMP = np.arange(1.0, N + 1)

# Each gives a problem whose values are `height` times, and whose points are `width` times, the plain one's.
# `fault` is added to one entry of the data. A logistic loss has no height to scale.


def spoiled(array, fault):
    return jnp.asarray(array, fault.dtype).at[(0,) * np.ndim(array)].add(fault)


def quadratic(height, width, fault):
    linear = height / width * jnp.asarray(RAMP, fault.dtype)
    return rsfw.Quadratic(height / width**2 * spoiled(METRIC, fault), linear), rsfw.Ball(width), height


def least_squares(height, width, fault):
    design, targets = spoiled(DESIGN, fault) / width, jnp.asarray(TARGETS, fault.dtype)
    return rsfw.LinearModel(height**0.5 * design, height**0.5 * targets, "squared"), rsfw.Ball(width), height


def logistic(height, width, fault):
    objective = rsfw.LinearModel(spoiled(DESIGN, fault) / width, TARGETS > 0, "logistic", 0.1 / width**2)
    return objective, rsfw.Ball(width / 4), 1.0


def labelled(height, width, fault):
    return rsfw.LabeledSquaredLoss([1, 4, 5], width * spoiled([1, -1, 1], fault)), rsfw.Ball(width), width**2


def kernel_logistic(width, fault):
    kernel = rsfw.FeatureKernel(spoiled(FEATURES, fault) / width**0.5, 1e-3 / width)
    return rsfw.KernelLogistic(kernel, TARGETS[:N] > 0, 0.02 / width)


def kernel_on_its_ball(height, width, fault):
    objective = kernel_logistic(width, fault)
    return objective, objective.rkhs_ball(width**0.5 / 2, 1e-2 / width), 1.0


def kernel_on_a_diagonal(height, width, fault):
    return kernel_logistic(width, fault), rsfw.Ellipsoid(RAMP, width / 2), 1.0


def cases():
    for build in (quadratic, least_squares, logistic, labelled, kernel_on_its_ball, kernel_on_a_diagonal):
        for sections, dtype in [
            (rsfw.Guided(), "float32"),
            (rsfw.Haar(4), "float64"),
            (rsfw.Full(), "float32"),
        ]:
            name = f"{build.__name__}-{type(sections).__name__}-{dtype}"
            marks = [] if name == "kernel_on_its_ball-Guided-float32" else [pytest.mark.slow]
            yield pytest.param(build, sections, dtype, id=name, marks=marks)


@pytest.mark.parametrize(("build", "sections", "dtype"), list(cases()))
def test_scales_faults_and_a_start_at_the_optimum(build, sections, dtype):
    @jax.jit
    @jax.vmap
    def lanes(x0, settings):
        objective, constraint, unit = build(*settings)
        return rsfw.minimize(objective, x0, constraint, sections=sections, max_steps=20_000), unit

    scales = [(1, 1, 0), (1e-8, 1, 0), (1e8, 1, 0), (1, 1e-8, 0), (1, 1e8, 0)]
    settings = np.array([*scales, (1, 1, np.nan), (1, 1, np.inf)], dtype)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        runs, units = jax.device_get(lanes(np.zeros((len(settings), N), dtype), settings))
        again, _ = jax.device_get(lanes(runs.x, settings))
    assert runs.status.name == ["SUCCESS"] * len(scales) + ["NONFINITE"] * 2
    assert runs.x.dtype == runs.value.dtype == dtype
    assert not runs.x[len(scales) :].any()
    values, gaps = (field[: len(scales)] / units[: len(scales)] for field in (runs.value, runs.gap))
    assert np.max(values - gaps) <= np.min(values) + 8 * np.finfo(dtype).eps * abs(values[0])
    assert again.success[: len(scales)].all()
    assert np.all(again.num_steps <= runs.num_steps // 2 + 1)


LARGE = 4096
LARGE_OBJECTIVES = {
    "function": lambda data: lambda x: jnp.sum((x @ data - 1) ** 2),
    "quadratic": lambda data: rsfw.Quadratic(rsfw.FeatureKernel(data), data[:, 0]),
    "linear": lambda data: rsfw.LinearModel(data.T, np.ones(16), "squared"),
    "kernel": lambda data: rsfw.KernelLogistic(rsfw.FeatureKernel(data), data[:, 0] > 0, 0.1),
    "labeled": lambda data: rsfw.LabeledSquaredLoss(np.arange(16), data[0]),
    "sum": lambda data: rsfw.FiniteSum(lambda x, row: (x @ row - 1) ** 2, data.T, 4),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", BALLS)
@pytest.mark.parametrize("name", LARGE_OBJECTIVES)
def test_every_objective_traces_on_every_set_at_a_size_that_has_a_sketch(name, kind):
    objective = LARGE_OBJECTIVES[name](np.random.default_rng(0).normal(size=(LARGE, 16)).astype(np.float32))
    problem = objective, np.zeros(LARGE, np.float32), BALLS[kind](np.float32(1), LARGE)
    x = jax.eval_shape(lambda: rsfw.minimize(*problem).x)
    assert (x.shape, x.dtype) == ((LARGE,), np.float32)


@pytest.mark.parametrize("form", ["matrix", "diagonal", "design", "features"])
def test_a_nan_in_the_data_is_no_success_at_a_start_whose_gradient_would_be_zero(form):
    """The image of a start at zero is not computed."""
    matrix, zeros = np.diag([1.0, np.nan]), np.zeros(2)
    objective = {
        "matrix": rsfw.Quadratic(matrix, zeros),
        "diagonal": rsfw.Quadratic(np.diag(matrix), zeros),
        "design": rsfw.LinearModel(matrix, zeros, "squared"),
        "features": rsfw.KernelLogistic(rsfw.FeatureKernel(matrix), zeros, 0.0),
    }[form]
    solution = rsfw.minimize(objective, zeros, rsfw.Ball(1.0), sections=rsfw.Full(), step=0.5)
    assert solution.status == rsfw.Status.NONFINITE and solution.num_steps == 0
