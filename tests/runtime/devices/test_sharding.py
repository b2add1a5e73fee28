"""Seeds and rows spread over simulated devices and over two processes, against one device."""

import socket

import jax
import numpy as np
import pytest
import sharding_worker
from scipy.special import expit
from sharding_worker import DATA, FEATURES, HAAR, OTHER_USES_OF_FEATURES, ROWS, SEEDS, WIDTH, problem
from workers import run_workers

import rsfw_jax as rsfw


@pytest.fixture(scope="module")
def on_devices(tmp_path_factory):
    return run_workers(sharding_worker, 4, tmp_path_factory.mktemp("devices"), ("devices", "checkpoint"))[0]


@pytest.fixture(scope="module")
def on_one_device():
    return rsfw.sweep(*problem(*DATA), seeds=SEEDS, **HAAR)


def assert_matches(found, expected):
    np.testing.assert_allclose(found["value"], expected.value, rtol=1e-10)
    np.testing.assert_allclose(found["squares"], np.sum(expected.x**2, axis=-1), rtol=1e-8)


def test_seeds_spread_over_devices_and_exchange_only_flags(on_devices, on_one_device):
    assert_matches(on_devices["seeds"], on_one_device)
    assert on_devices["seeds"]["share"] == 1 / 4
    assert on_devices["seeds"]["message"] <= SEEDS


def test_devices_that_hold_no_data_change_nothing(on_devices):
    assert on_devices["single device"] == sharding_worker.single_device_program()


def test_sets_and_objectives_take_arrays_on_explicit_axes(on_devices):
    assert on_devices["methods"] == pytest.approx(sharding_worker.outside_the_solver(*DATA), rel=1e-10)


def test_sharded_rows_reach_the_optimum_of_projected_gradient(on_devices):
    labels, weights = DATA[1], np.zeros(WIDTH)
    for _ in range(200):
        gradient = -labels * expit(-labels * (FEATURES @ weights)) @ FEATURES / ROWS + 1e-3 * weights
        weights = weights - 20 * gradient
        weights /= max(np.linalg.norm(weights), 1)
    best = np.logaddexp(0, -labels * (FEATURES @ weights)).mean() + 1e-3 / 2 * weights @ weights
    assert on_devices["guided"]["value"] == pytest.approx(best, rel=1e-7)
    assert on_devices["guided"]["share"] == 1 / 4
    assert WIDTH <= on_devices["guided"]["message"] < ROWS / 4


@pytest.mark.parametrize("use", OTHER_USES_OF_FEATURES)
def test_no_other_section_or_oracle_gathers_the_features(on_devices, use):
    expected = jax.jit(OTHER_USES_OF_FEATURES[use])(FEATURES)[:WIDTH]
    np.testing.assert_allclose(on_devices[use]["result"], expected, rtol=1e-9)
    if use == "gathering":
        assert on_devices[use]["message"] == ROWS * WIDTH
    else:
        assert on_devices[use]["message"] <= WIDTH**2


def test_seeds_by_rows_run_in_chunks_and_resume(on_devices, on_one_device):
    assert_matches(on_devices["grid"], on_one_device)
    assert on_devices["resumed"] == on_devices["grid"]


@pytest.mark.slow
def test_computed_features_kernels_and_composite_sets_take_sharded_rows(tmp_path):
    (found,) = run_workers(sharding_worker, 4, tmp_path, ("others",))
    for solve, count in sharding_worker.OTHER_PROBLEMS.items():
        expected = solve(*(array[:count] for array in DATA))
        assert expected.success
        assert found[solve.__name__]["value"] == pytest.approx(float(expected.value), rel=1e-9)
    # A Gram matrix is summed, and nothing as large as one device's inputs travels.
    assert found["with_fourier_features"]["message"] < ROWS * WIDTH / 4
    assert found["in_a_composite_set"]["message"] < ROWS / 4


def test_two_processes_agree_with_one_device(on_one_device, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    for found in run_workers(sharding_worker, 1, tmp_path, ("process", 0, port), ("process", 1, port)):
        assert found["processes"] == 2 and found["rows"]["share"] == 1 / 2
        assert_matches(found["rows"], on_one_device)
        assert "one process holds whole" in found["refusal"]
    assert not list(tmp_path.iterdir())
