"""How often a default step on a GPU would wait for the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from host_waits import with_waits

import rsfw_jax as rsfw
from rsfw_jax.runtime.devices import platforms
from rsfw_jax.runtime.lanes import inner_loop

RANDOM = np.random.default_rng(0)
FEATURES = (RANDOM.normal(size=(4096, 300)) * np.geomspace(1, 0.03, 300) / 4).astype(np.float32)
LABELS = np.sign(FEATURES @ RANDOM.normal(size=300) + RANDOM.logistic(size=4096)).astype(np.float32)
WEIGHTS, COEFFICIENTS = np.zeros(300, np.float32), np.zeros(4096, np.float32)


@pytest.fixture(autouse=True)
def as_on_a_gpu(monkeypatch):
    jax.clear_caches()
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *operands, default, **_: default(*operands))
    monkeypatch.setattr(platforms, "_platform", lambda: "gpu")
    yield
    jax.clear_caches()


def test_the_counter_sees_each_test_of_a_loop_and_each_branch_that_holds_one():
    def count_to(loop, end):
        return loop(lambda count: count < end, lambda count: count + 1, 0)

    assert with_waits(lambda end: count_to(jax.lax.while_loop, end))(20) == (21, [20])
    assert with_waits(lambda end: count_to(inner_loop, end))(20) == (4, [20])
    branch = with_waits(
        lambda end: jax.lax.cond(end > 5, lambda: count_to(jax.lax.while_loop, end), lambda: 0)
    )
    assert (branch(20)[0], branch(2)[0]) == (22, 1)


def plain(features):
    return lambda w: jnp.mean(jax.nn.softplus(-LABELS * (features @ w))), WEIGHTS, rsfw.Ball(10.0)


def linear_model(features):
    return rsfw.LinearModel(features, LABELS, "logistic"), WEIGHTS, rsfw.Ball(10.0)


def kernel_in_its_ball(features):
    objective = rsfw.KernelLogistic(rsfw.FeatureKernel(features, 1e-3), LABELS, 1e-3)
    return objective, COEFFICIENTS, objective.rkhs_ball(10.0)


def lasso(features):
    return rsfw.LinearModel(features, LABELS, "logistic"), WEIGHTS, rsfw.L1Ball(30.0)


@pytest.mark.parametrize(
    ("problem", "most"),
    [
        (plain, 9),
        *(pytest.param(*each, marks=pytest.mark.slow) for each in [(linear_model, 9), (lasso, 9)]),
        pytest.param(kernel_in_its_ball, 14, marks=pytest.mark.slow),
    ],
)
def test_the_waits_of_a_default_step(problem, most):
    def solve(features, max_steps):
        solution = rsfw.minimize(*problem(features), max_steps=max_steps)
        return solution.num_steps, solution.success

    counted = with_waits(solve)
    waits, (steps, success) = counted(FEATURES, 100)
    assert success
    assert waits - counted(FEATURES, 0)[0] <= most * steps
