"""The optimizer's state owns its arrays, and parts without entries are passed over."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rsfw_jax as rsfw


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
@pytest.mark.parametrize("region", [rsfw.Ball(1.0), rsfw.Product([rsfw.Ball(1.0)])], ids=["ball", "product"])
def test_donating_the_state_leaves_the_callers_key(make_key, region):
    key, params = make_key(3), [jnp.ones(2)]
    transform = rsfw.optimizer(region, key=key)
    first, second = transform.init(params), transform.init(params)
    jax.jit(transform.update, donate_argnums=1)(params, first, params)
    for data in (jax.random.key_data(key), second.memory.key_data):
        np.testing.assert_array_equal(data, [0, 3])


@pytest.mark.parametrize("name", ["before", "z, which comes after"])
@pytest.mark.parametrize("member", [rsfw.Ball(1.0), rsfw.LpBall(1.5, 1.0), None], ids=["ball", "lp", "free"])
def test_a_part_of_size_zero_changes_nothing(name, member):
    def two_steps(sets, params):
        transform = rsfw.optimizer(rsfw.Product(sets))
        state = transform.init(params)
        for _ in range(2):
            updates, state = transform.update(params, state, params)
            params = optax.apply_updates(params, updates)
        assert (state.memory.num_steps, state.skipped) == (2, 0)
        return params

    sets, params = {"w": rsfw.Ball(1.0)}, {"w": jnp.arange(6.0)}
    found = two_steps(sets | {name: member}, params | {name: jnp.zeros((0, 4))})
    np.testing.assert_array_equal(found["w"], two_steps(sets, params)["w"])
    assert found[name].shape == (0, 4)


def test_a_group_of_size_zero_is_passed_over():
    params = {"empty": jnp.zeros((0, 4)), "w": jnp.ones(2)}
    groups = {"empty": rsfw.optimizer(rsfw.Ball(1.0)), "w": optax.sgd(0.5)}
    transform = optax.partition(groups, {name: name for name in params})
    updates, _ = transform.update(params, transform.init(params), params)
    assert (updates["empty"].shape, updates["w"].tolist()) == ((0, 4), [-0.5, -0.5])
