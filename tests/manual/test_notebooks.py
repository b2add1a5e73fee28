"""The notebooks run at a small size, compute what they say, and are stored with their plots."""

import re

import matplotlib.pyplot as plt
import nbformat
import numpy as np
import pytest
from places import ROOT

from rsfw_jax.experiments.paper.kernel import FixedL

FOLDER = ROOT / "notebooks"
NAMES = ["01_first_solve", "02_higgs_sweep", "03_optax_training", "04_your_own_constraint", "05_fixed_l"]


def code_cells(name):
    notebook = nbformat.read(FOLDER / f"{name}.ipynb", as_version=4)
    nbformat.validate(notebook)
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


@pytest.fixture
def execute(monkeypatch):
    """Runs a notebook and returns its variables. `sizes` replace those that its first cell sets."""
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(plt.gcf()))

    def run(name, **sizes):
        first, *others = code_cells(name)
        variables = {"__name__": "__main__"}
        exec(first.source, variables)
        assert sizes.keys() <= variables.keys()
        variables.update(sizes)
        for cell in others:
            exec(cell.source, variables)
        assert shown
        return variables

    yield run
    plt.close("all")


def test_every_notebook_is_tested():
    assert sorted(path.stem for path in FOLDER.glob("*.ipynb")) == NAMES


@pytest.mark.parametrize("name", NAMES)
def test_stored_outputs_have_a_plot_and_no_errors_or_paths(name):
    cells = code_cells(name)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    for output in outputs:
        assert output.output_type != "error"
        assert output.get("name") != "stderr"
        assert not re.search(r"/\w+/\w+", output.get("text", ""))


def test_first_solve(execute):
    found = execute("01_first_solve")
    angle = np.linspace(0, np.pi / 2, 100_000)
    least = np.min((np.cos(angle) - 1.2) ** 2 + (np.sin(angle) / 2 - 0.8) ** 2) / 2
    assert found["solution"].value == pytest.approx(least, abs=1e-5)
    assert np.all(found["path"] ** 2 @ [1, 4] <= 1 + 1e-12)
    assert found["errors"][-1] < 0.01 * found["errors"][0]


@pytest.fixture
def generated_higgs(tmp_path, monkeypatch):
    generator = np.random.default_rng(0)
    labels = generator.integers(0, 2, (300, 1))
    np.savetxt(
        tmp_path / "HIGGS.csv", np.hstack([labels, generator.normal(labels, 1, (300, 28))]), delimiter=","
    )
    monkeypatch.setenv("RSFW_DATA", str(tmp_path))


@pytest.mark.usefixtures("generated_higgs")
def test_higgs_sweep(execute):
    found = execute("02_higgs_sweep", num_train=200, num_test=100, num_features=32, num_seeds=2, d=4)
    runs, best = found["runs"], found["best"]
    assert best.success
    assert np.all((best.value - best.gap <= runs.value) & (runs.value < np.log(2)))
    assert found["accuracy"](best.x) > 0.7


def test_optax_training(execute):
    found = execute("03_optax_training", num_steps=300)
    assert found["accuracy"] > 0.85
    assert found["norms"].max() <= found["radius"] * (1 + 1e-6)


def test_your_own_constraint(execute):
    found = execute("04_your_own_constraint")
    assert found["on_sublevel"].success
    assert found["on_ball"].success
    target, x = np.asarray(found["target"]), np.asarray(found["on_sublevel"].x)
    np.testing.assert_allclose(found["on_ball"].x, 1.5 * target / np.linalg.norm(target), atol=2e-3)
    normal = np.exp(2 * x) - 1
    cosine = normal @ (target - x) / np.linalg.norm(normal) / np.linalg.norm(target - x)
    assert cosine == pytest.approx(1, abs=1e-5)
    assert np.sum(np.exp(2 * x) - 2 * x) == pytest.approx(5, abs=1e-4)


def test_the_switch_of_the_fixed_l_notebook_gives_the_papers_settings():
    variables, paper = {}, FixedL()
    exec(code_cells("05_fixed_l")[0].source.replace("paper_size = False", "paper_size = True"), variables)
    for name in ("num_train", "num_features", "dimensions", "grid", "bandwidth", "condition"):
        assert variables[name] == getattr(paper, name)
    assert variables["num_steps"] == sum(paper.segments)


@pytest.mark.slow
@pytest.mark.usefixtures("generated_higgs")
def test_fixed_l(execute):
    found = execute("05_fixed_l", num_train=200, num_features=32, num_seeds=2, dimensions=(4,), num_steps=20)
    assert list(found["selected"]) == ["full FW", "RSFW d = 4"]
    for (lipschitz, values), (sections, seeds) in zip(
        found["selected"].values(), found["methods"].values(), strict=True
    ):
        assert values.shape == (seeds, 21)
        assert np.diff(values).max() < 1e-6
        assert values[:, -1].max() < np.log(2)
        for smaller in found["grid"][: found["grid"].index(lipschitz)]:
            assert np.diff(found["curves"](sections, seeds, smaller)).max() > 0
    assert found["selected"]["full FW"][0] > found["grid"][0]
