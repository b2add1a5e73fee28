"""The `rsfw` command: the demo, the doctor, and what a mistake looks like."""

import re
import sys

import numpy as np
import pytest

from rsfw_jax.experiments.cli import demo, doctor, main


@pytest.fixture(autouse=True)
def empty_folder_and_no_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RSFW_DATA", raising=False)


def printed(text, name):
    return float(re.search(rf"^{name} +([-+.e\d]+)", text, re.MULTILINE)[1])


def test_demo_fits_real_data_and_saves_a_plot(tmp_path, capsys):
    assert main(["demo"]) == 0
    out, err = capsys.readouterr()
    assert "breast cancer" in out
    assert 0 < printed(out, "objective") < np.log(2) / 3
    assert 0 <= printed(out, "certified gap") <= 1e-4
    assert printed(out, "test accuracy") > 93
    assert "step" in err
    assert (tmp_path / "rsfw-demo.png").read_bytes().startswith(b"\x89PNG")


def test_demo_without_extras_says_what_is_missing(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["demo"]) == 0
    out = capsys.readouterr().out
    assert "the data are generated" in out
    assert "there is no plot" in out
    assert "`experiments` extra" in out
    assert printed(out, "test accuracy") > 90
    assert not list(tmp_path.iterdir())


def test_demo_reads_the_folder_in_rsfw_data(data_folder, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("RSFW_DATA", str(data_folder))
    monkeypatch.setattr(demo, "_HIGGS_ROWS", (400, 400))
    assert main(["demo", "--out", "fit.png"]) == 0
    assert "HIGGS: 400 training rows" in capsys.readouterr().out
    assert (tmp_path / "fit.png").exists()


def test_the_area_under_the_curve_is_scikit_learns():
    from sklearn.metrics import roc_auc_score

    generator = np.random.default_rng(0)
    labels = generator.choice([-1, 1], 200)
    scores = np.round(labels + 2 * generator.normal(size=200))
    assert demo.area_under_curve(scores, labels) == pytest.approx(roc_auc_score(labels, scores))


@pytest.mark.slow
def test_demo_on_higgs_fits_a_model_worth_having(data_folder, capsys):
    assert main(["demo", "--data", str(data_folder)]) == 0
    assert printed(capsys.readouterr().out, "test AUC") > 0.73


@pytest.mark.parametrize(("healthy", "code"), [(True, 0), (False, 1)])
def test_doctor_prints_its_report_and_exits_accordingly(healthy, code, monkeypatch, capsys):
    monkeypatch.setattr(doctor, "report", lambda: ("the findings", healthy))
    assert main(["doctor"]) == code
    assert capsys.readouterr().out == "the findings\n"


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("demo --data nowhere", "does not exist"),
        ("demo --data short.csv", "short.csv"),
        ("demo --out nowhere/plot.png", "a folder that exists"),
        ("reproduce fixed-l --data .", "holds no HIGGS file"),
        ("reproduce graph --data short.csv", "short.csv"),
        ("reproduce corner --out short.csv", "must be a folder"),
        ("reproduce corner --redraw", "Run the experiment first"),
    ],
)
def test_bad_data_gives_one_line(command, cause, tmp_path, capsys):
    (tmp_path / "short.csv").write_text("1,2,3\n")
    assert main(command.split()) == 1
    (message,) = capsys.readouterr().err.splitlines()
    assert message.startswith("rsfw: error:")
    assert cause in message


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("", "required"),
        ("reproduce higgs", "invalid choice"),
        ("reproduce all --seeds 0", "at least 1"),
        ("reproduce all --time-limit nan", "positive number"),
        ("reproduce all --bandwidth 0", "positive number"),
        ("reproduce graph --bandwidth 2", "does not apply to graph"),
        ("reproduce matrix-free --diagonal-scale 2", "does not apply to matrix-free"),
        ("reproduce all --fresh --redraw", "not allowed"),
    ],
)
def test_bad_arguments_are_named(command, cause, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(command.split())
    assert cause in capsys.readouterr().err


def test_reproduce_without_matplotlib_stops_before_solving(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert main(["reproduce", "corner"]) == 1
    assert "`experiments` extra" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
