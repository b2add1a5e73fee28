"""Checkpoints: resuming after a kill, refusing the wrong folder, and reading a stored format."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from balls import Disc
from cases import LAPLACIAN
from places import HELPERS, SAMPLES
from sweep_problem import (
    CENTRES,
    SIZE,
    WEIGHTS,
    assert_same_results,
    budget_for,
    distance,
    spy_on_chunks,
    sweep,
    task_of,
)

import rsfw_jax as rsfw
from rsfw_jax.sweeps import checkpoint, identity
from rsfw_jax.sweeps.seeds import seed_keys

KILLED_DURING_SECOND_WRITE = """
import os, sys
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
from sweep_problem import budget_for, sweep

def savez(file, savez=np.savez, **arrays):
    if arrays["lanes"][0] > 0:
        file.write(b"PK half a file")
        file.flush()
        os._exit(9)
    savez(file, **arrays)

np.savez = savez
sweep(seeds=8, memory_budget=budget_for(3), checkpoint=sys.argv[1])
"""


def resume(folder, **options):
    return sweep(**{"seeds": 8, "memory_budget": budget_for(3), "checkpoint": folder} | options)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_refused(folder, reason, **options):
    before = contents(folder)
    with pytest.raises(ValueError, match=reason):
        resume(folder, **options)
    assert contents(folder) == before


def rewrite(path, **changes):
    with np.load(path) as archive:
        arrays = dict(archive) | changes
    np.savez(path, **{name: array for name, array in arrays.items() if array is not None})


@pytest.fixture(scope="module")
def expected():
    return resume(None)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished") / "made" / "on demand"
    resume(folder)
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return Path(shutil.copytree(finished, tmp_path / "copy"))


def test_a_killed_sweep_loses_only_the_chunk_in_flight(tmp_path, expected, monkeypatch):
    command = [sys.executable, "-c", KILLED_DURING_SECOND_WRITE, str(tmp_path)]
    killed = subprocess.run(command, cwd=HELPERS, capture_output=True, text=True, timeout=600)
    assert killed.returncode == 9, killed.stderr
    widths = spy_on_chunks(monkeypatch)
    assert_same_results(resume(tmp_path), expected, 1e-7)
    assert widths == [3, 3]


def test_a_finished_sweep_is_read_back_whole_without_solving(folder, expected, monkeypatch):
    widths = spy_on_chunks(monkeypatch)
    found = resume(folder)
    assert widths == []
    assert_same_results(found, expected)
    jax.tree.map(np.testing.assert_array_equal, found.state, expected.state)


def test_a_deleted_chunk_is_solved_again_at_its_first_width(folder, expected, monkeypatch):
    (folder / "lanes-000003.npz").unlink()
    widths = spy_on_chunks(monkeypatch)
    assert_same_results(resume(folder, memory_budget=None), expected)
    assert widths == [3]


def test_a_sweep_can_resume_with_less_memory(folder, expected, monkeypatch):
    (folder / "lanes-000000.npz").unlink()
    widths = spy_on_chunks(monkeypatch)
    assert_same_results(resume(folder, memory_budget=budget_for(2)), expected, 1e-7)
    assert widths == [2, 2]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"radius": 2.0}, "constraint.radius was 1.0 and is now 2.0"),
        ({"seeds": range(1, 9)}, "seeds was"),
        ({"x0": np.full(SIZE, 0.1)}, "x0 was"),
        ({"args": (WEIGHTS, np.nextafter(CENTRES, 9), -1.0)}, r"args\[1\] was"),
        ({"sections": rsfw.Haar(4)}, "sections.d was 3 and is now 4"),
        ({"sections": rsfw.Gaussian(3)}, "sections was Haar and is now Gaussian"),
        ({"step": None}, "step was Directional and is now None"),
        ({"rtol": 1e-3}, "rtol was"),
        ({"max_steps": 100}, "max_steps was 200"),
        ({"history": False}, "history was True"),
        ({"fun": lambda *inputs: 2 * distance(*inputs)}, "code or data of the objective"),
    ],
)
def test_another_problem_is_refused_with_the_difference(folder, options, reason):
    assert_refused(folder, f"another problem: .*{reason}", **options)


@pytest.mark.parametrize("wrap", [lambda fun: fun, jax.jit], ids=["plain", "jitted"])
def test_functions_are_told_apart_by_their_code_and_captured_data_but_not_their_address(wrap):
    def described(data=WEIGHTS, power=2, rate=2.0):
        fun, step = wrap(lambda x: jnp.sum(jax.nn.softplus(data * x) ** power)), (lambda k: rate / (k + 2))
        task = task_of(fun, np.zeros(SIZE), rsfw.Ball(1.0), step=step)
        return identity.identify(task, seed_keys(2), None, fun=fun, step=step)

    assert identity.differences(described(), described()) == []
    for change, part in [
        ({"data": CENTRES}, "objective"),
        ({"power": 4}, "objective"),
        ({"rate": 1.0}, "step"),
    ]:
        (difference,) = identity.differences(described(), described(**change))
        assert part in difference


def test_one_changed_label_or_feature_is_noticed():
    def described(features, labels):
        objective = rsfw.KernelLogistic(rsfw.FeatureKernel(features), labels, 0.1)
        task = task_of(objective, np.zeros(SIZE), objective.rkhs_ball())
        return identity.identify(task, seed_keys(2), None, fun=objective)

    features, labels = np.outer(WEIGHTS, CENTRES), np.sign(CENTRES)
    original = described(features, labels)
    assert identity.differences(original, described(features.copy(), labels)) == []
    assert "fun.labels" in identity.differences(original, described(features, np.r_[labels[:-1], 1]))[0]
    assert "fun.kernel.features" in identity.differences(original, described(features.T, labels))[0]


def test_the_code_of_a_users_set_is_compared():
    def described(shrink):
        class Shrunk(Disc):
            def lmo(self, g):
                return shrink * super().lmo(g)

        task = task_of(jnp.sum, np.zeros(SIZE), Shrunk(jnp.array(1.0)))
        return identity.identify(task, seed_keys(2), None)

    assert identity.differences(described(0.5), described(0.5)) == []
    assert identity.differences(described(0.5), described(0.25)) == [
        "the code or data of the constraint has changed"
    ]


def test_a_sparse_metric_is_compared_by_its_entries_in_any_release():
    def inputs(matrix):
        constraint = rsfw.Ellipsoid(matrix)
        task = task_of(jnp.sum, np.zeros(SIZE), constraint)
        return identity.identify(task, seed_keys(2), None, constraint=constraint)["inputs"]

    assert inputs(LAPLACIAN) == inputs(LAPLACIAN.tocoo())
    assert inputs(LAPLACIAN) != inputs(abs(LAPLACIAN))


def flip_a_stored_bit(path):
    data = bytearray(path.read_bytes())
    with np.load(path) as archive:
        data[data.index(archive["value"].tobytes())] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("name", "damage", "reason"),
    [
        ("lanes-000003.npz", flip_a_stored_bit, "lanes-000003.npz cannot be read.*CRC"),
        ("lanes-000003.npz", lambda path: path.write_bytes(path.read_bytes()[:900]), "cannot be read"),
        ("lanes-000003.npz", lambda path: path.write_bytes(b""), "cannot be read"),
        ("lanes-000003.npz", lambda path: rewrite(path, gap=None), "cannot be read.*gap"),
        ("lanes-000003.npz", lambda path: rewrite(path, gap=np.array([{}] * 3)), "allow_pickle=False"),
        ("lanes-000003.npz", lambda path: rewrite(path, gap=np.zeros(2)), "wrong shape"),
        ("lanes-000003.npz", lambda path: rewrite(path, lanes=np.arange(7, 10)), "wrong shape"),
        ("lanes-000003.npz", lambda path: rewrite(path, sweep="0"), "written by another sweep"),
        ("lanes-000003.npz", lambda path: rewrite(path, format_version=99), "format version 99"),
        ("sweep.json", Path.unlink, "has chunks but no sweep.json"),
        ("sweep.json", lambda path: path.write_text("{"), "sweep.json cannot be read"),
        ("sweep.json", lambda path: path.write_text("[]"), "sweep.json cannot be read"),
        ("sweep.json", lambda path: path.write_text(path.read_text().replace("200", "201")), "checksum"),
        ("sweep.json", lambda path: path.write_text(json.dumps({"format_version": 99})), "version 99"),
    ],
)
def test_damage_is_refused_before_anything_is_solved(folder, name, damage, reason):
    (folder / "lanes-000000.npz").unlink()
    damage(folder / name)
    assert_refused(folder, reason)


def test_misuse_writes_nothing(tmp_path):
    (tmp_path / "file").write_text("notes")
    with pytest.raises(ValueError, match="must be a folder"):
        resume(tmp_path / "file")
    with pytest.raises(ValueError, match="inside jit"):
        jax.jit(lambda: resume(tmp_path / "traced"))()
    with pytest.raises(ValueError, match="outside the set"):
        resume(tmp_path / "infeasible", x0=np.ones(SIZE))
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_another_release_reads_the_results_and_a_portable_state(folder, expected, monkeypatch):
    (folder / "lanes-000006.npz").unlink()
    monkeypatch.setattr(checkpoint, "STATE_VERSION", checkpoint.STATE_VERSION + 1)
    monkeypatch.setattr(identity, "_build", lambda: "a later build")
    found = resume(folder)
    assert_same_results(found, expected)
    jax.tree.map(np.testing.assert_array_equal, found.state, expected.state.portable())
    assert_refused(folder, "f at a stored x", fun=lambda *inputs: 2 * distance(*inputs))
    assert_refused(folder, "constraint.radius", radius=2.0)


@pytest.mark.filterwarnings("ignore:The solver's state")
def test_a_checkpoint_in_format_1_still_opens(tmp_path):
    """The stored folder holds the first two of three chunks. It must never be regenerated."""
    folder = Path(shutil.copytree(SAMPLES / "checkpoint_format_1", tmp_path / "copy"))
    found = resume(folder)
    with np.load(folder / "lanes-000003.npz") as stored:
        np.testing.assert_array_equal(found.x[3:6], stored["x/0"])
        np.testing.assert_array_equal(found.history.step_size[3:6], stored["history/step_size"])
    assert found.status.name == ["SUCCESS"] * 8
    np.testing.assert_allclose(found.value, np.sum(WEIGHTS * (found.x - CENTRES) ** 2, axis=1), rtol=1e-12)
    # Its state goes on along the path that an unbroken run takes.
    onwards, unbroken = sweep(seeds=8, state=found.state, rtol=1e-9), sweep(seeds=8, rtol=1e-9)
    for lane, steps in enumerate(found.num_steps):
        assert onwards.num_steps[lane] > steps + 5
        expected = unbroken.history.value[lane, steps : steps + 5]
        np.testing.assert_allclose(onwards.history.value[lane, :5], expected, rtol=1e-9)
