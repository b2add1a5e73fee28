"""The published results and those of earlier releases, and the tables and figures made from them."""

import dataclasses
import json
import math
import shutil

import numpy as np
import pytest
from places import ROOT
from stored_runs import assert_certificates_hold

from rsfw_jax.experiments.cli import main
from rsfw_jax.experiments.paper import figure, overview, results, table
from rsfw_jax.experiments.paper.reproduce import EXPERIMENTS, IN_PAPER

PUBLISHED, SAMPLES = ROOT / "docs/results", ROOT / "tests/samples"
RELEASES = ["results_format_1", "results_release_0.2.0"]


def published(name):
    return results.load(PUBLISHED / f"{name}-paper.json")


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_published_results_have_the_papers_settings_and_match_their_tables(name):
    stored = published(name)
    written = table.markdown(stored) if name in IN_PAPER else table.selected_constants(stored)
    assert written == (PUBLISHED / f"{name}-paper.md").read_text("utf-8")
    settings = json.loads(json.dumps(dataclasses.asdict(EXPERIMENTS[name])))
    assert {key: stored.settings[key] for key in settings} == settings
    for index, panel in enumerate(stored.panels if name in IN_PAPER else []):
        # The manual reports that the default solver ends lowest on these two sets, but is not certified.
        status = {("fixed-l", 0): "MAX_STEPS", ("section-curvature", 0): "PRECISION_LIMIT"}.get((name, index))
        assert_certificates_hold(panel, certified=status is None)
        assert status is None or panel.runs[-1].statuses == [status]


@pytest.mark.parametrize("name", overview.TITLES)
def test_the_added_set_binds(name):
    assert published(name).panels[1].runs[-1].multipliers[0] > 0


@pytest.mark.parametrize("release", RELEASES)
@pytest.mark.parametrize("name", IN_PAPER)
def test_results_of_earlier_releases_open_whole(name, release):
    path = SAMPLES / release / f"{name}-paper.json"
    raw, stored = json.loads(path.read_bytes()), results.load(path)
    assert raw["settings"].items() <= stored.settings.items()
    for raw_panel, panel in zip(raw["panels"], stored.panels, strict=True):
        assert_certificates_hold(panel)
        for raw_run, run in zip(raw_panel["runs"], panel.runs, strict=True):
            assert raw_run.items() <= dataclasses.asdict(run).items()
    lines = iter(table.markdown(stored).splitlines())
    assert all(line in lines for line in path.with_suffix(".md").read_text("utf-8").splitlines())


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_results_of_earlier_releases_redraw(release, tmp_path):
    shutil.copytree(SAMPLES / release, tmp_path, dirs_exist_ok=True)
    assert main(["reproduce", "all", "--scale", "paper", "--redraw", "--out", str(tmp_path)]) == 0
    for name in [*IN_PAPER, "figure"]:
        assert (tmp_path / f"{name}-paper.png").read_bytes().startswith(b"\x89PNG")


def test_an_unfinished_run_of_an_earlier_release_is_refused_and_kept(tmp_path, capsys):
    shutil.copytree(SAMPLES / "results_unfinished_0.2.0", tmp_path, dirs_exist_ok=True)
    before = sorted(tmp_path.rglob("*"))
    assert main(["reproduce", "corner", "--scale", "paper", "--out", str(tmp_path)]) == 1
    assert "another release" in capsys.readouterr().err
    assert sorted(tmp_path.rglob("*")) == before


def test_the_papers_figure_has_its_methods_sets_and_crops():
    saved = {name: published(name) for name in overview.TITLES}
    places = overview.draw(saved).axes
    assert [axes.get_subplotspec().get_geometry()[:2] for axes in places] == [(2, 2)] * 4
    assert [len(axes.lines) for axes in places] == [len(axes.collections) for axes in places] == [4, 4, 4, 2]
    assert [line.get_label() for line in places[3].lines] == ["full FW, bisection", "RSFW d = 20"]
    assert [axes.get_xlim() for axes in places[2:]] == [(0, 60), (0, 150)]
    assert {(axes.get_xscale(), axes.get_xlim()[0]) for axes in places} == {("linear", 0)}
    finals = np.array(saved["fixed-l"].panels[0].runs[3].values)[:, -1]
    assert places[0].lines[3].get_ydata()[-1] == pytest.approx(finals.mean())
    lowest = places[0].collections[3].get_paths()[0].vertices[:, 1].min()
    assert lowest == pytest.approx(finals.mean() - finals.std(ddof=1))


def test_the_papers_figure_names_what_is_missing():
    places = overview.draw({"graph": published("graph")}).axes
    assert [len(axes.lines) for axes in places] == [0, 0, 0, 2]
    assert places[0].texts[0].get_text() == "fixed-l has not been run"


def test_the_default_solver_does_not_stretch_the_axes():
    stored = published("section-curvature")
    with_it = figure.draw(stored).axes
    for panel in stored.panels:
        assert panel.runs.pop().label == results.DEFAULT_SOLVER
    for one, other in zip(with_it, figure.draw(stored).axes, strict=True):
        assert one.axis() == other.axis()


def test_methods_are_compared_at_equal_time_per_seed():
    full = results.Run("full FW", [[9, 2, 1]], [0, 3, 6])
    random = results.Run("RSFW", [[9, 7, 5, 0], [9, 9, 7, 2]], [0, 2, 4, 10])
    found = table.compare(random, full, math.inf)
    assert list(found.values())[2:] == ["5", "2", "3", "5"]
    assert table.compare(random, full, 0.5)["last lower at s"] == "never"
