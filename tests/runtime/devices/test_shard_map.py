"""Problems inside `jax.shard_map`, against the same problems solved one by one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import shard_map_worker as worker
from shard_map_worker import DEVICES, RADII, SHIFT, TARGETS, WEIGHTS
from workers import run_workers


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    return run_workers(worker, DEVICES, tmp_path_factory.mktemp("devices"), ())[0]


def one_by_one(function, *inputs):
    function = jax.jit(function)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(function, *inputs))


def test_lanes_on_each_device_have_their_own_solutions_and_derivatives(found):
    solve = jax.grad(worker.with_derivatives, (0, 1, 2, 3), has_aux=True)
    (by_targets, by_radii, by_weights, by_shift), x = one_by_one(
        solve, TARGETS, RADII, [WEIGHTS] * DEVICES, [SHIFT] * DEVICES
    )
    np.testing.assert_allclose(found["x"], x, atol=1e-9)
    expected = by_targets, by_radii, by_weights.sum(axis=0), by_shift.sum()
    for derivative, reference in zip(found["derivatives"], expected, strict=True):
        assert np.any(reference) and np.all(np.isfinite(reference))
        np.testing.assert_allclose(derivative, reference, rtol=1e-7, atol=1e-9)


def test_a_second_derivative_by_a_replicated_number_is_the_sum_over_devices(found):
    expected = one_by_one(worker.curvature, TARGETS[:, 0], [SHIFT] * DEVICES).sum()
    assert found["curvature"] == pytest.approx(expected, rel=1e-7)


def test_an_objective_evaluates_and_predicts_from_the_data_of_its_device(found):
    np.testing.assert_allclose(found["scores"], one_by_one(worker.scores, TARGETS), rtol=1e-12)


def test_each_device_draws_from_its_own_key_without_jit(found):
    np.testing.assert_allclose(found["keys"], one_by_one(worker.with_own_key, np.arange(DEVICES)), rtol=1e-9)
    assert len(np.unique(found["keys"], axis=0)) == DEVICES


def test_a_function_may_ask_which_device_it_is_on(found):
    expected = one_by_one(lambda index: worker.with_a_loop(lambda: index), jnp.arange(DEVICES))
    np.testing.assert_allclose(found["loop"], expected, rtol=1e-9)


def test_oracles_take_a_set_for_each_device(found):
    np.testing.assert_allclose(found["oracles"], one_by_one(worker.oracles, TARGETS[:, 0], RADII), rtol=1e-9)


def test_a_loop_carries_the_state_of_the_optimizer(found):
    np.testing.assert_allclose(found["trained"], one_by_one(worker.trained, TARGETS[:, 0]), rtol=1e-9)


def test_a_sum_over_devices_is_one_problem_with_a_replicated_solution(found):
    np.testing.assert_allclose(found["pooled"], worker.pooled(TARGETS, lambda value: value), rtol=1e-9)


def test_a_collective_between_different_problems_is_refused(found):
    assert "out of step" in found["out of step"]


def test_varying_data_that_are_no_inputs_are_refused(found):
    assert "closes over" in found["hidden"]


def test_solutions_are_typed_as_varying(found):
    assert "require replication" in found["not replicated"]
