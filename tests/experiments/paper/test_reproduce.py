"""`rsfw reproduce`, on generated data of the real files' layout and at a tiny size."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from stored_runs import assert_certificates_hold

import rsfw_jax as rsfw
from rsfw_jax.experiments import RandomFourierFeatures, load_higgs
from rsfw_jax.experiments.cli import main
from rsfw_jax.experiments.paper import clock, programs, results, runner
from rsfw_jax.experiments.paper.checkpoints import Checkpoint, Checkpoints
from rsfw_jax.experiments.paper.reproduce import EXPERIMENTS
from rsfw_jax.experiments.paper.simplex import Simplex

KERNEL = {"num_train": 120, "num_test": 60, "num_features": 16, "dimensions": (5,), "segments": (6,)}
TINY = {
    "fixed-l": {**KERNEL, "segments": (6, 6, 6)},
    "selected-l": {**KERNEL, "segments": (6, 6, 6)},
    "section-curvature": KERNEL,
    "matrix-free": {
        **KERNEL, "radii": (1.0, 0.01), "lipschitz": 0.1, "segments": (2, 2, 2), "bandwidth": 28**0.5,
    },
    "graph": {
        "num_nodes": 80, "neighbours": 5, "num_labelled": 20, "levels": (1000.0, 0.01), "dimension": 4,
        "windows": (0.05, 1e-9), "segment_steps": 6, "full_segment_steps": 6,
    },
    "corner": {"segments": (300,)},
}  # fmt: skip


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder, generator = tmp_path_factory.mktemp("data"), np.random.default_rng(0)
    labels = generator.integers(0, 2, (200, 1))
    np.savetxt(folder / "HIGGS.csv", np.hstack([labels, generator.normal(labels, 1, (200, 28))]), "%g", ",")
    cover = np.hstack([generator.integers(0, 10, (200, 54)) + 4 * labels, labels + 1])
    np.savetxt(folder / "covtype.data", cover, "%d", ",")
    return folder


@pytest.fixture
def command(data, tmp_path, monkeypatch):
    def run(name, *options, **settings):
        monkeypatch.setitem(EXPERIMENTS, name, type(EXPERIMENTS[name])(**{**TINY[name], **settings}))
        common = ["--scale", "paper", "--seeds", "2", "--data", str(data), "--out", str(tmp_path)]
        return main(["reproduce", name, *common, *options])

    return run


@pytest.fixture
def panels(command, tmp_path):
    def run(name, *options, **settings):
        assert command(name, *options, **settings) == 0
        return results.load(tmp_path / f"{name}-paper.json").panels

    return run


@pytest.fixture
def default_solver_repeats(monkeypatch):
    """The default solver is the slowest to compile, so some tests repeat full FW in its place."""

    def replace(method, num_steps):
        monkeypatch.setattr(runner, "default_method", lambda: method)
        monkeypatch.setattr(runner, "_DEFAULT_SOLVER_STEPS", num_steps)

    return replace


def dense_kernel(name, data):
    experiment = EXPERIMENTS[name]
    objective = experiment.problem(experiment.load(data)).objective
    features = np.asarray(objective.kernel.features, np.float64)
    return features @ features.T + experiment.kernel_ridge * np.eye(len(features))


def test_the_grid_stops_at_the_first_constant_that_never_raises_the_objective(panels):
    grid = EXPERIMENTS["fixed-l"].grid
    found = panels("fixed-l")
    for panel in found:
        assert_certificates_hold(panel)
        for run in panel.runs[:-1]:
            assert [trial["lipschitz"] for trial in run.rejected] == [L for L in grid if run.lipschitz > L]
            assert np.diff(run.values).max() < 1e-6
            assert run.gap_steps == [6, 12, 18]
            assert len(run.seconds) == 19
            assert np.all(np.diff(run.seconds) > 0)
    assert found[0].runs[0].rejected


def test_a_grid_without_a_stable_constant_says_so(panels, tmp_path):
    full = panels("fixed-l", grid=(1e-6,))[0].runs[0]
    assert len(full.values[0]) == 7
    assert f"f rose at step {full.first_increase}" in (tmp_path / "fixed-l-paper.md").read_text("utf-8")


def test_an_interrupted_run_resumes_to_the_same_values(command, panels, tmp_path, monkeypatch, capsys):
    saved, save = [], Checkpoints.save

    def save_then_interrupt(self, name, checkpoint):
        save(self, name, checkpoint)
        saved.append(name)
        if len(saved) == 5:
            raise KeyboardInterrupt

    whole = panels("fixed-l", grid=(10.0,))
    monkeypatch.setattr(Checkpoints, "save", save_then_interrupt)
    assert command("fixed-l", "--fresh", grid=(10.0,)) == 130
    assert command("fixed-l", grid=(100.0,)) == 1
    assert "other settings" in capsys.readouterr().err
    resumed = panels("fixed-l", grid=(10.0,))
    assert len(saved) == 2 * (3 + 3 + 1), "a segment was run twice"
    for one, other in zip(whole, resumed, strict=True):
        assert [(run.values, run.gaps) for run in one.runs] == [(run.values, run.gaps) for run in other.runs]
    assert not (tmp_path / "fixed-l-paper.partial").exists()


def test_the_time_limit_ends_a_run_with_its_segment(panels):
    assert panels("fixed-l", "--time-limit", "1e-9", grid=(10.0,))[0].runs[1].gap_steps == [6]


def test_finished_results_are_reused_redrawn_and_protected(command, tmp_path, capsys):
    assert command("fixed-l", grid=(10.0,)) == 0
    path = tmp_path / "fixed-l-paper.json"
    stored, table = path.read_text(), path.with_suffix(".md").read_text("utf-8")
    assert json.loads(stored)["environment"]["versions"]["jax"] == jax.__version__
    assert table in capsys.readouterr().out
    for options in [(), ("--redraw",)]:
        path.with_suffix(".png").unlink()
        assert command("fixed-l", *options, grid=(10.0,)) == 0
        assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    assert command("fixed-l", "--seeds", "3", grid=(10.0,)) == 1
    assert "differ in seeds" in capsys.readouterr().err
    assert path.read_text() == stored

    future = json.dumps({**json.loads(stored), "format_version": 99})
    for content, cause in [(future, "has format 99"), (stored[:100], "is damaged")]:
        path.write_text(content)
        assert command("fixed-l", "--redraw") == 1
        assert cause in capsys.readouterr().err


@pytest.mark.slow
def test_the_choices_reach_the_problem_and_the_table_of_constants(command, panels, data, tmp_path):
    choices = ("--bandwidth", "2", "--diagonal-scale", "100")
    full, random, _ = panels("fixed-l", *choices)[0].runs
    assert results.load(tmp_path / "fixed-l-paper.json").settings["radii"] == pytest.approx([1, 0.01])

    split = load_higgs(120, 60, source=data)
    features = RandomFourierFeatures(0, 28, 16, bandwidth=2.0)(split.train_inputs)
    objective = rsfw.KernelLogistic(rsfw.FeatureKernel(features, 1e-3), split.train_labels, 0.02)
    alone = rsfw.minimize(
        objective, jnp.zeros(120, jnp.float32), rsfw.Ellipsoid(np.geomspace(0.01, 100, 120), 1.0), key=1,
        sections=rsfw.Haar(5), step=rsfw.ShortStep(random.lipschitz), rtol=0, max_steps=18, history=True,
    )  # fmt: skip
    np.testing.assert_allclose(random.values[1], alone.history.value, atol=2e-6)
    assert random.num_steps == [18, 18]
    assert random.num_unit_steps[1] == np.sum(alone.history.step_size == 1)

    (row,) = panels("selected-l", *choices)
    assert [run.values for run in row.runs] == [full.values, random.values]
    written = f"| bandwidth 2, diagonal from 0.01 to 100 | {full.lipschitz:g} | {random.lipschitz:g} |"
    assert written in (tmp_path / "selected-l-paper.md").read_text("utf-8")
    assert len({panel.runs[0].values[0][-1] for panel in panels("selected-l", "--fresh")}) == 3


def test_a_damaged_checkpoint_is_named(tmp_path):
    checkpoints = Checkpoints(tmp_path, {})
    checkpoints.save("run", Checkpoint([], False, [np.ones(100)]))
    (tmp_path / "run.npz").write_bytes((tmp_path / "run.npz").read_bytes()[:-50])
    with pytest.raises(results.ResultsError, match=r"run\.npz is damaged"):
        checkpoints.load("run")


def test_curvature_constants_bracket_the_true_one(panels, data):
    panel = panels("section-curvature")[0]
    full, random, _ = panel.runs
    kernel = dense_kernel("section-curvature", data)
    size, trace = len(kernel), np.trace(kernel)
    assert full.lipschitz == pytest.approx(trace**2 / (4 * size) + 0.02 * trace, rel=1e-5)
    ambient = np.linalg.eigvalsh(kernel @ kernel / (4 * size) + 0.02 * kernel)[-1]
    assert 0 < random.lipschitz / 1.5 < ambient < full.lipschitz
    assert_certificates_hold(panel)


@pytest.mark.slow
def test_radii_that_share_a_sweep_follow_their_own_runs(panels, data):
    loose, tight = panels("matrix-free")
    assert_certificates_hold(loose)
    assert_certificates_hold(tight)
    assert tight.runs[-1].multipliers[0] > 0
    assert loose.runs[-1].accuracies[0] > 0.7
    assert loose.runs[1].seconds == tight.runs[1].seconds

    experiment = EXPERIMENTS["matrix-free"]
    problem = experiment.problem(experiment.load(data))
    for radius, panel in zip(experiment.radii, (loose, tight), strict=True):
        alone = rsfw.minimize(
            problem.objective, problem.start, problem.constraint(radius), key=1, sections=rsfw.Haar(5),
            step=rsfw.ShortStep(0.1), rtol=0, max_steps=6, history=True,
        )  # fmt: skip
        np.testing.assert_allclose(panel.runs[1].values[1], alone.history.value, atol=2e-6)

    method = programs.Method(programs.SharedHaar(5), rsfw.ShortStep(0.1), 3)
    program = str(
        jax.make_jaxpr(lambda radii: programs.segment(problem, method, radii, 6, None).x)(jnp.ones(2))
    )
    assert "f32[3,5,120]" in program
    assert "f32[2,3,5,120]" not in program, "each radius has rows of its own"


@pytest.mark.slow
def test_the_graph_constraint_binds_only_at_the_low_level(panels, default_solver_repeats):
    default_solver_repeats(programs.Method(rsfw.Full(), rsfw.Directional()), 6)
    loose, tight = panels("graph")
    assert_certificates_hold(loose, certified=False)
    assert_certificates_hold(tight, certified=False)
    bisection, full, random, _ = tight.runs
    assert loose.runs[1].values[0][-1] < 1e-3
    assert full.values[0][-1] - full.gaps[-1][0] > 0.01
    assert full.accuracies[0] > 0.8
    np.testing.assert_allclose(bisection.values, full.values, rtol=1e-3)
    assert [run.in_paper for run in tight.runs] == [True, False, True, False]

    # A run ends with the first segment that passes its window.
    assert random.gap_steps == [6]
    *earlier, last = (loose.runs[2].seconds_per_seed[step] for step in loose.runs[2].gap_steps)
    assert max(earlier, default=0) < 0.05
    assert last >= 0.05 or "MAX_STEPS" not in loose.runs[2].statuses


def test_random_sections_stall_at_the_corner_and_do_not_claim_success(panels, default_solver_repeats):
    default_solver_repeats(programs.Method(rsfw.Full(), rsfw.ShortStep(1.0), rtol=None), 300)
    simplex, ball = panels("corner")
    open_loop, random, full, _ = simplex.runs
    errors = np.array(random.values)[:, -1] - 8
    assert random.statuses == ["MAX_STEPS", "MAX_STEPS"]
    assert np.all(errors > 2)
    assert np.all(random.gaps[-1] >= errors)
    assert np.all(np.sum(np.diff(random.values) < -1e-9, axis=1) > 10)
    assert full.statuses == ["SUCCESS"]
    assert full.values[0][-1] == pytest.approx(8)
    assert ball.runs[1].statuses == ["SUCCESS", "SUCCESS"]
    assert open_loop.statuses == ["MAX_STEPS", "MAX_STEPS"]
    assert np.all(np.array(open_loop.values)[:, -1] - 8 > 4)
    assert np.all(np.array(ball.runs[0].values)[:, -1] - 8 < 1)

    # From the interior the method crawls. In a corner no section has a feasible direction at all.
    cornered = panels("corner", "--fresh", delta=0.0)[0].runs[1]
    assert cornered.statuses == ["STALLED", "STALLED"]
    np.testing.assert_allclose(cornered.values, 12.5)
    np.testing.assert_allclose(cornered.gaps[-1], 5)


def test_the_simplex_section_oracle_finds_the_full_vertex_in_a_full_section():
    generator = np.random.default_rng(0)
    x, g, rows = jnp.full(6, 0.1), generator.normal(size=6), generator.normal(size=(6, 6))
    np.testing.assert_allclose(Simplex().section_lmo(x, g, rows), np.eye(6)[np.argmin(g)], atol=1e-9)
    np.testing.assert_array_equal(Simplex().lmo(jnp.ones(6)), np.zeros(6))


def test_preparation_is_charged_once():
    first = [clock.Tick(0, 31.0), clock.Tick(1, 32.0), clock.Tick(2, 33.0)]
    seconds = clock.extend_times([0.0], first, 3)
    assert seconds == [0, 31, 32, 33]
    second = [clock.Tick(3, 32.0), clock.Tick(4, 34.0), clock.Tick(5, 36.0)]
    assert clock.extend_times(seconds, second, 3) == [0, 31, 32, 33, 35, 37, 39]


def test_rounding_is_not_an_increase():
    assert runner.first_increase([[0.7, 0.6, 0.6 + 1e-7]], np.float32) is None
    assert runner.first_increase([[0.7, 0.6, 0.5], [0.7, 0.6, 0.6 + 1e-7]], np.float64) == 2


def test_quick_scale_changes_sizes_and_no_constant():
    constants = {"kernel_ridge", "metric_ridge", "l2", "condition", "grid", "safety", "mu", "gamma", "beta4"}
    constants |= {"bandwidth", "diagonal_scale", "pairs", "beta0"}
    for experiment in EXPERIMENTS.values():
        paper, quick = dataclasses.asdict(experiment), dataclasses.asdict(experiment.quick())
        changed = {key for key in paper if paper[key] != quick[key]}
        assert changed
        assert not changed & constants
