"""Sweeps: lanes against single runs, chunks against one program, and bands against NumPy."""

import importlib
import runpy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from places import ROOT
from scipy.optimize import brentq
from sweep_problem import (
    CENTRES,
    OPTIONS,
    SIZE,
    WEIGHTS,
    assert_same_results,
    budget_for,
    distance,
    spy_on_chunks,
    sweep,
)

import rsfw_jax as rsfw
from rsfw_jax.experiments import band, plot_band
from rsfw_jax.runtime.devices import capacity
from rsfw_jax.sweeps import budget, chunks
from rsfw_jax.sweeps.chunks import even_width
from rsfw_jax.sweeps.seeds import seed_keys


def single(seed, radius=1.0, **options):
    return rsfw.minimize(distance, jnp.zeros(SIZE), rsfw.Ball(radius), key=seed, **OPTIONS | options)


def test_each_lane_is_the_run_with_its_seed_and_stops_on_its_own():
    seeds = [11, 3, 2**40]
    runs = sweep(seeds=seeds)
    assert runs.success.all()
    assert len(set(runs.num_steps.tolist())) > 1
    for lane, seed in enumerate(seeds):
        assert_same_results(jax.tree.map(lambda leaf, lane=lane: leaf[lane], runs), single(seed), 1e-7)


def test_a_lane_that_meets_a_nan_fails_alone():
    clean = sweep(seeds=3)
    # The objective is NaN near one value, which only the first lane's second step lands on.
    runs = sweep(seeds=3, args=(WEIGHTS, CENTRES, float(clean.history.value[0, 2])))
    failed = np.asarray(runs.status == rsfw.Status.NONFINITE)
    assert failed.tolist() == [True, False, False]
    assert np.isfinite(runs.x).all()
    np.testing.assert_array_equal(runs.success, ~failed)
    np.testing.assert_array_equal(runs.x[~failed], clean.x[~failed])


@pytest.mark.parametrize(
    "seeds",
    [
        lambda: 3,
        lambda: np.int64(3),
        lambda: range(3),
        lambda: (0, 1, 2),
        lambda: np.arange(3),
        lambda: jnp.arange(3, dtype=jnp.uint32),
        lambda: [jax.random.key(seed) for seed in range(3)],
        lambda: jnp.stack([jax.random.key(seed) for seed in range(3)]),
        lambda: jnp.stack([jax.random.PRNGKey(seed) for seed in range(3)]),
    ],
)
def test_every_form_of_seeds_gives_the_keys_of_its_integers(seeds):
    np.testing.assert_array_equal(jax.random.key_data(seed_keys(seeds())), [[0, 0], [0, 1], [0, 2]])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"seeds": 0}, ValueError, "seeds must be at least 1"),
        ({"seeds": []}, ValueError, "seeds is empty"),
        ({"seeds": True}, TypeError, "seeds must be a Python integer"),
        ({"seeds": 2.0}, TypeError, "not float"),
        ({"seeds": [0.5]}, TypeError, "seeds must be a count"),
        ({"seeds": np.zeros(2)}, TypeError, "dtype float64"),
        ({"seeds": np.zeros((2, 3), int)}, ValueError, r"shape \(2, 3\)"),
        ({"seeds": jax.random.key(0)}, ValueError, "jax.random.split"),
        ({"seeds": jax.random.PRNGKey(0)}, ValueError, "one legacy key"),
        ({"memory_budget": "1GB"}, TypeError, "number of bytes"),
        ({"memory_budget": float("nan")}, ValueError, "positive"),
        ({"memory_budget": 100}, MemoryError, "One seed needs about"),
        ({"state": "state"}, TypeError, "state of a Solution"),
        ({"checkpoint": True}, TypeError, "path of a folder"),
        ({"x0": np.ones(SIZE)}, ValueError, "outside the set"),
    ],
)
def test_bad_input_is_named(options, error, message):
    with pytest.raises(error, match=message):
        sweep(**{"seeds": 3} | options)


def test_chunks_have_one_shape_and_give_the_lanes_of_separate_sweeps(monkeypatch):
    parts = [sweep(seeds=seeds) for seeds in ([0, 1, 2], [3, 4, 5], [6, 7, 8])]
    widths, traces = spy_on_chunks(monkeypatch), []
    monkeypatch.setattr("rsfw_jax.sweeps.chunks.solve", lambda *inputs: traces.append(inputs))
    chunked = sweep(seeds=8, memory_budget=budget_for(3))
    assert widths == [3, 3, 3] and not traces
    assert isinstance(chunked.x, jax.Array)
    assert_same_results(chunked, jax.tree.map(lambda *leaves: np.concatenate(leaves)[:8], *parts))


def test_the_default_budget_follows_the_free_memory(monkeypatch):
    assert 0 < capacity.free_bytes(jax.local_devices()[0]) <= capacity.device_capacity()
    widths = spy_on_chunks(monkeypatch)
    monkeypatch.setattr(budget, "free_bytes", lambda device: budget_for(3) / 0.7)
    sweep(seeds=9)
    assert widths == [3, 3, 3]


def test_free_memory_of_an_accelerator_is_its_limit_less_its_use():
    class Card:
        platform = "gpu"

        def memory_stats(self):
            return {"bytes_limit": 6000, "bytes_in_use": 1700}

    assert capacity.free_bytes(Card()) == 4300


def run_out_of_memory_above(most, monkeypatch, message="RESOURCE_EXHAUSTED: Out of memory"):
    """A list that gains each width that is tried, on a device that does not say how much memory it has."""
    widths, run_lanes = [], chunks.run_lanes

    def limited(task, keys, state):
        widths.append(len(keys))
        if len(keys) > most:
            raise jax.errors.JaxRuntimeError(message)
        return run_lanes(task, keys, state)

    for module in (chunks, importlib.import_module("rsfw_jax.sweeps.sweep")):
        monkeypatch.setattr(module, "run_lanes", limited)
    monkeypatch.setattr(budget, "free_bytes", lambda device: None)
    return widths


def test_a_chunk_that_runs_out_of_memory_is_halved(monkeypatch):
    expected = sweep(seeds=11, memory_budget=budget_for(3))
    widths = run_out_of_memory_above(3, monkeypatch)
    with pytest.warns(RuntimeWarning, match="ran out of memory"):
        assert_same_results(sweep(seeds=11), expected)
    assert widths == [11, 6, 3, 3, 3, 3]


@pytest.mark.filterwarnings("ignore:The device ran out")
@pytest.mark.parametrize(
    ("message", "error", "tried"),
    [("RESOURCE_EXHAUSTED", MemoryError, [3, 2, 1]), ("INTERNAL", jax.errors.JaxRuntimeError, [3])],
)
def test_halving_ends_at_one_seed_and_hides_no_other_error(monkeypatch, message, error, tried):
    widths = run_out_of_memory_above(0, monkeypatch, message)
    with pytest.raises(error):
        sweep(seeds=3)
    assert widths == tried


def test_widths_need_the_fewest_chunks_and_pad_least():
    for multiple in (1, 4):
        for count in range(multiple, 41, multiple):
            for most in range(multiple, count + 1):
                allowed = range(multiple, most + 1, multiple)
                assert even_width(count, most, multiple) == min(allowed, key=lambda w: (-(-count // w), w))


def test_state_continues_every_lane_across_chunks():
    options = {"seeds": 5, "memory_budget": budget_for(3)}
    whole, first = sweep(**options), sweep(**options, rtol=0.3)
    assert (first.num_steps < whole.num_steps).all()
    second = sweep(**options, state=first.state)
    assert second.success.all()
    for lane, taken in enumerate(first.num_steps.tolist()):
        shared = min(second.num_steps[lane], whole.num_steps[lane]) - taken
        assert shared > 3
        np.testing.assert_allclose(
            second.history.value[lane, :shared], whole.history.value[lane, taken : taken + shared], rtol=1e-9
        )
    with pytest.raises(ValueError, match="3 seeds of this x0"):
        sweep(seeds=3, state=first.state)


def test_a_chunked_sweep_runs_inside_jit_and_vmap_and_a_bad_radius_fails_alone():
    radii = jnp.array([0.5, -1.0, 1.0])
    runs = jax.jit(jax.vmap(lambda radius: sweep(radius=radius, seeds=3, memory_budget=budget_for(2))))(radii)
    assert runs.status.name == [["SUCCESS"] * 3, ["INVALID_SET"] * 3, ["SUCCESS"] * 3]
    for row in (0, 2):
        expected = sweep(radius=float(radii[row]), seeds=3)
        assert_same_results(jax.tree.map(lambda leaf, row=row: leaf[row], runs), expected, 1e-7)


def test_step_constants_can_be_swept_and_progress_counts_seeds_and_steps(capsys):
    def first_values(step, **options):
        return sweep(seeds=2, step=rsfw.ShortStep(step), max_steps=1, **options).history

    histories = jax.vmap(first_values)(jnp.array([50.0, 100.0]))
    np.testing.assert_allclose(histories.step_size[0], 2 * histories.step_size[1], rtol=1e-12)
    assert capsys.readouterr().err == ""
    shown = first_values(50.0, progress=True, memory_budget=budget_for(1, max_steps=1))
    jax.effects_barrier()
    np.testing.assert_allclose(shown.value, histories.value[0], rtol=1e-12)
    printed = capsys.readouterr().err
    assert "2/2" in printed and "seed" in printed and "step" in printed


def test_the_regularisation_path_matches_the_secular_equation():
    example = runpy.run_path(str(ROOT / "examples" / "regularisation_path.py"))
    design, targets, radii, penalties, runs = example["main"]()
    assert runs.success.all()
    hessian, linear = design.T @ design / len(design), design.T @ targets / len(design)
    for index, (radius, l2) in enumerate(zip(radii, penalties, strict=True)):

        def ridge(shift, l2=l2):
            return np.linalg.solve(hessian + (l2 + shift) * np.eye(len(linear)), linear)

        def excess(shift, radius=radius):
            return np.linalg.norm(ridge(shift)) - radius

        best = ridge(brentq(excess, 0, 1e4) if excess(0) > 0 else 0)
        np.testing.assert_allclose(runs.x[index], np.broadcast_to(best, runs.x[index].shape), atol=2e-3)


def test_band_statistics_and_plot():
    curves = np.array([[1.0, 1e-6], [2.0, 1e-6], [3.0, 3.0]])
    np.testing.assert_allclose(band(curves), [[2, 1], [1, 3**0.5], [1, 1e-6], [3, 3]], rtol=1e-5)
    np.testing.assert_array_equal(band(curves[:1]).deviation, 0)
    axes = Figure().subplots()
    line = plot_band(axes, [0, 1], curves, "Haar")
    assert line.get_label() == "Haar"
    np.testing.assert_allclose(line.get_ydata(), [2, 1], rtol=1e-5)
    corners = axes.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.unique(corners[corners[:, 0] == 1, 1]), [1e-6, 1 + 3**0.5], rtol=1e-5)


def test_bad_curves_are_named():
    with pytest.raises(ValueError, match=r"\(seeds, points\)"):
        band([1.0, 2.0])
    with pytest.raises(ValueError, match=r"curves \[1\] are not finite"):
        band([[1.0], [np.nan]])
    with pytest.raises(ValueError, match="each curve has 2 points"):
        plot_band(Figure().subplots(), [0], np.ones((3, 2)))
