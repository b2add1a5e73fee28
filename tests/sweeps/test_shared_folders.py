"""A checkpoint's folder that another sweep begins at the same time, or that cannot be written to."""

import errno
import os

import pytest
from sweep_problem import assert_same_results, budget_for, spy_on_chunks, sweep

from rsfw_jax.sweeps import chunks


def run(folder, lanes=3, **options):
    return sweep(seeds=6, memory_budget=budget_for(lanes), checkpoint=folder, **options)


def during_the_first_chunk(monkeypatch, action):
    run_lanes = chunks.run_lanes

    def interrupted(*inputs):
        monkeypatch.setattr(chunks, "run_lanes", run_lanes)
        action()
        return run_lanes(*inputs)

    monkeypatch.setattr(chunks, "run_lanes", interrupted)


def forbid(monkeypatch, name, code):
    """File modes would not bind a superuser, so the system's refusal is simulated."""

    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, name, refuse)


@pytest.mark.parametrize("has_links", [True, False])
def test_the_slower_of_two_problems_is_refused(tmp_path, monkeypatch, has_links):
    if not has_links:
        forbid(monkeypatch, "link", errno.EPERM)
    results = []
    during_the_first_chunk(monkeypatch, lambda: results.append(run(tmp_path, radius=2.0)))
    with pytest.raises(ValueError, match=r"another problem: constraint.radius was 2.0 and is now 1.0"):
        run(tmp_path)
    solved = spy_on_chunks(monkeypatch)
    assert_same_results(run(tmp_path, radius=2.0), results[0])
    assert solved == []


@pytest.mark.slow
def test_two_sweeps_of_one_problem_share_the_folder_whatever_their_widths(tmp_path, monkeypatch):
    during_the_first_chunk(monkeypatch, lambda: run(tmp_path, lanes=2))
    first = run(tmp_path)
    solved = spy_on_chunks(monkeypatch)
    assert_same_results(run(tmp_path), first, 1e-8)
    assert solved == []


def test_a_read_only_folder_fails_before_any_solve_unless_it_is_finished(tmp_path, monkeypatch):
    finished = run(tmp_path)
    solved = spy_on_chunks(monkeypatch)
    forbid(monkeypatch, "mkdir", errno.EACCES)
    assert_same_results(run(tmp_path), finished)
    (tmp_path / "lanes-000003.npz").unlink()
    for folder in (tmp_path, tmp_path / "new" / "folder"):
        with pytest.raises(PermissionError, match=f"{folder.name} cannot be written to"):
            run(folder)
    assert solved == []


def test_a_folder_below_a_file_fails_before_any_solve(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    solved = spy_on_chunks(monkeypatch)
    with pytest.raises(OSError, match="cannot be written to"):
        run(tmp_path / "file" / "folder")
    assert solved == []
