"""A solution and an optimizer's state pass through `jax.export`, and through its serialised form."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rsfw_jax as rsfw

TARGET = np.array([3.0, -4.0, 0.0])


def restored(function, *inputs):
    return jax.export.deserialize(jax.export.export(jax.jit(function))(*inputs).serialize())


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def test_a_solution_is_returned_and_continued():
    def solve(target, state=None):
        options = {"sections": rsfw.Full(), "step": rsfw.OpenLoop(), "max_steps": 2, "history": True}
        return rsfw.minimize(distance, jnp.zeros(3), rsfw.Ball(1.0), args=(target,), state=state, **options)

    solution = restored(solve, TARGET).call(TARGET)
    np.testing.assert_allclose(solution.x, TARGET / 5, atol=1e-6)
    assert solution.status.name == "SUCCESS"
    assert solution.history.value[0] == 25
    assert restored(solve, TARGET, solution.state).in_tree == jax.tree.structure(
        ((TARGET, solution.state), {})
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem",
    [
        lambda: (lambda x: distance(x, TARGET), rsfw.Ball(1.0)),
        lambda: (lambda x: distance(x, TARGET), rsfw.Ball(1.0) & rsfw.Bounds(-0.5)),
        lambda: (rsfw.Quadratic(np.eye(3), TARGET), rsfw.Ellipsoid(np.eye(3))),
        lambda: (rsfw.LinearModel(np.eye(3), TARGET, "squared"), rsfw.LpBall(1.5, 1.0)),
        lambda: (rsfw.FiniteSum(distance, np.eye(3), 2), rsfw.Ball(1.0)),
        lambda: (
            fun := rsfw.KernelLogistic(rsfw.GaussianKernel(np.eye(3), 1.0), TARGET > 0, 0.1),
            fun.rkhs_ball(),
        ),
    ],
    ids=["function", "composite", "quadratic", "linear model", "finite sum", "kernel"],
)
def test_each_method_has_a_state_that_can_be_serialised(problem):
    fun, region = problem()
    exported = jax.export.export(jax.jit(lambda x0: rsfw.minimize(fun, x0, region)))(np.zeros(3))
    assert jax.export.deserialize(exported.serialize()).out_tree == exported.out_tree


@pytest.mark.parametrize(
    "region",
    [rsfw.Ball(1.0), pytest.param(rsfw.Product({"w": rsfw.LpBall(1.5, 1.0)}), marks=pytest.mark.slow)],
    ids=["ball", "product"],
)
def test_a_training_step_takes_and_returns_the_state(region):
    transform, params = rsfw.optimizer(region), {"w": jnp.full(3, 0.1)}

    def step(params, state):
        updates, state = transform.update({"w": params["w"] - TARGET}, state, params)
        return optax.apply_updates(params, updates), state

    start = params, transform.init(params)
    found = restored(step, *start).call(*start)
    assert found[1].memory.num_steps == 1
    jax.tree.map(np.testing.assert_allclose, found, step(*start))
