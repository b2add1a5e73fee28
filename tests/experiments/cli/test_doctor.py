"""The doctor passes on a sound device, and names what is wrong on an unsound one."""

import dataclasses
import re

import jax
import pytest

import rsfw_jax as rsfw
from rsfw_jax.experiments.cli import doctor


@pytest.fixture(autouse=True)
def small_timed_matrix(monkeypatch):
    monkeypatch.setattr(doctor, "_TIMED_SHAPE", (512, 256))


def spoil_results(monkeypatch, change):
    for name in ("minimize", "sweep"):
        solve = getattr(rsfw, name)
        monkeypatch.setattr(rsfw, name, lambda *args, solve=solve, **options: change(solve(*args, **options)))


def test_a_sound_device_passes_and_is_described():
    text, healthy = doctor.report()
    assert healthy, text
    assert f"jax {jax.__version__}" in text and jax.devices()[0].device_kind in text
    assert len(re.findall("^ok ", text, re.MULTILINE)) == 3
    assert re.search(r"bandwidth: [\d.]+ GB/s", text) and "times the 2 passes" in text
    assert re.search(r"memory access: assumed 16, measured \d+", text)
    assert re.search(r"block of features: assumed 2\^20, quickest 2\^16", text)


@pytest.mark.parametrize(
    ("field", "change", "finding"),
    [
        ("value", lambda value: value * (1 + 2**-11), "error of the value"),
        ("value", lambda value: value * float("nan"), "error of the value"),
        ("gap", lambda gap: 0 * gap, "gap above its certificate"),
        ("x", lambda x: 1.001 * x, "infeasibility"),
        ("x", lambda x: 0.99 * x, "distance from the optimal value"),
        ("success", lambda success: ~success, "failed runs"),
    ],
)
def test_a_wrong_result_is_pointed_out(monkeypatch, field, change, finding):
    spoil_results(monkeypatch, lambda run: dataclasses.replace(run, **{field: change(getattr(run, field))}))
    text, healthy = doctor.report()
    assert not healthy
    assert re.search(f"{finding}: .* <--", text), text


def test_a_crash_still_gives_a_report(monkeypatch):
    def crash(*args, **options):
        raise RuntimeError("cuSolver internal error")

    monkeypatch.setattr(rsfw, "minimize", crash)
    text, healthy = doctor.report()
    assert not healthy
    assert "FAIL timing: RuntimeError: cuSolver internal error" in text
    assert "ok   kernel-logistic, sweep" in text
