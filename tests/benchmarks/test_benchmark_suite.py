"""The benchmark's report, from made-up timings, and its Lanczos peer, against a dense solution."""

import importlib
import json
import math
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest

RUN = {
    "date": "2000-01-01",
    "commit": "abc",
    "processor": "abacus",
    "cores": 2,
    "device": "cpu",
    "versions": {"jax": "0"},
    "variables": {"OPENBLAS_CORETYPE": "Haswell"},
    "repeats": 3,
    "cap": 20.0,
    "shrink": 1,
}


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module


def method(*seconds, products=1):
    cell = {"seconds": seconds, "effort": f"{products} products", "error": 1e-9, "gap": 1e-7}
    return {"compile": 2.5, "goals": {"certified": cell if seconds else {"miss": "too slow", "cut_off": 20}}}


def problem(group, ours, peers):
    return {"group": group, "ours": ours, "peers": peers}


def cutest(ours, lanczos):
    return problem("cutest", {"rsfw": ours}, {"Lanczos": lanczos})


PROBLEMS = {
    # The ratios are 18 and 1/2, whose geometric mean is 3.
    "A R=1": cutest(method(0.018), method(0.001, products=5)),
    "B R=1": cutest(method(0.002), method(0.004, products=100)),
    "C R=1": cutest(method(), method(0.001, products=5)),
    "Laplacian": problem(
        "operators",
        {"rsfw": method(0.9, 0.6, 0.5)},
        {"slow": method(2.0), "Lanczos": method(0.5, 0.1, 0.7), "wrong": method()},
    ),
    "deblurring": problem(
        "operators", {"rsfw": method(2.0), "rsfw plain function": method(40.0)}, {"Lanczos": method()}
    ),
    "HIGGS R=10": problem(
        "higgs",
        {"rsfw RKHS ball": method(2.0), "rsfw LinearModel": method(1.0)},
        {"Newton-CG": method(0.5), "scikit-learn lbfgs": method(4.0)},
    ),
}


def test_the_report_is_made_from_the_results_alone(load, tmp_path):
    file, earlier, store = tmp_path / "now.json", tmp_path / "before.json", load("harness.results").store
    for name, record in PROBLEMS.items():
        store(file, name, record, RUN)
    store(earlier, "Laplacian", problem("operators", {"rsfw": method(6.0)}, {}), RUN)
    load("report").main([str(file), "--before", str(earlier)])
    page = file.with_suffix(".md").read_text("utf-8")
    for row in [
        "| CUTEst, solved |  | 2 of 3 | all | **no** |  |",
        "| CUTEst, geometric mean of the 2 that both solve | Lanczos | 3 | ≤ 2 | **no** | 3 |",
        "| CUTEst, ahead where Lanczos needs 100 products | Lanczos | 1 of 1; worst 0.5 | all | yes |  |",
        "| Laplacian, rsfw, certified | Lanczos | 1.2 | ≤ 1.5 | yes | 1.2 |",
        "| HIGGS R=10, rsfw RKHS ball, certified | scikit-learn lbfgs | 0.5 | ≤ 1 | yes | 4 |",
        "| HIGGS R=10, rsfw LinearModel, certified | scikit-learn lbfgs | 0.25 | ≤ 0.333 | yes | 2 |",
        "| deblurring, rsfw, certified | every peer, cut off | < 0.1 | ≤ 1.5 | yes | only ours solved |",
        "| deblurring, rsfw plain function, certified | every peer, cut off | < 2 | ≤ 1.5 | ? | "
        "only ours solved |",
        "| Covertype, rsfw LinearModel, certified |  | not run | ≤ 1.5 | ? |  |",
        "| Laplacian | certified | rsfw | 600 (500 to 900) | Lanczos | 500 (100 to 700) | 1.2 | 10 |",
        "| C R=1 | certified | rsfw | – (too slow) | Lanczos | 1 (once) | not solved |  |",
        "| Laplacian | slow | certified | 2000 (once) | 1 products | 1e-09 | 2.50 |",
    ]:
        assert row in page.splitlines()
    assert "OPENBLAS_CORETYPE=Haswell" in page
    assert matplotlib.image.imread(file.with_suffix(".png")).std() > 0


def test_the_profile_counts_a_miss_as_never_solved(load):
    profile = load("reporting.profile")
    factors = profile.factors(list(PROBLEMS.values())[:3])
    assert factors[profile.OURS] == pytest.approx([18, 1, math.inf])
    assert factors[profile.PEER] == pytest.approx([1, 2, 1])


def test_a_later_run_replaces_only_its_own_problems(load, tmp_path):
    results, file = load("harness.results"), tmp_path / "results.json"
    for name, commit in [("A R=1", "first"), ("B R=1", "second"), ("A R=1", "third")]:
        results.store(file, name, PROBLEMS[name], RUN | {"commit": commit})
    stored = results.load(file)
    commits = {name: stored["runs"][record["run"]]["commit"] for name, record in stored["problems"].items()}
    assert commits == {"A R=1": "third", "B R=1": "second"}
    assert len(stored["runs"]) == 2
    file.write_text(json.dumps(stored | {"format_version": 2}))
    with pytest.raises(ValueError, match="format 1"):
        results.load(file)


@pytest.mark.parametrize("lowest", [-3.0, 1e-3, 0.5])
@pytest.mark.parametrize("radius", [0.1, 10.0, 1e4])
def test_lanczos_matches_a_dense_solution(load, lowest, radius):
    generator, eigenvalues = np.random.default_rng(0), np.linspace(lowest, 20, 80)
    basis, linear = np.linalg.qr(generator.normal(size=(80, 80)))[0], generator.normal(size=80)
    hessian, gradient = basis * eigenvalues @ basis.T, basis @ linear
    low, high = max(-lowest, 0.0), 1e3
    for _ in range(200):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if np.linalg.norm(linear / (eigenvalues + middle)) > radius else (low, middle)
        )
    expected = -basis @ (linear / (eigenvalues + high))
    x, multiplier, _ = load("peers.lanczos").lanczos(hessian.dot, gradient, radius, 1e-12)
    assert np.linalg.norm(x - expected) <= 1e-5 * np.linalg.norm(expected)
    assert multiplier == pytest.approx(high, rel=1e-6, abs=1e-12)


def test_the_referees_error_bound_is_the_error_where_the_gap_is_far_larger(load):
    curvatures, radius = np.geomspace(1, 100, 10), 2.0
    best = np.full((2, 10), radius / np.sqrt(10)) * [[1], [-1]]

    def value_and_gradient(x):
        """The gradient at `best` is −best/10, so it is the optimum."""
        step = x - best
        return np.vecdot(step, curvatures * step / 2 - best / 10), curvatures * step - best / 10

    referee = load("harness.problem").BallReferee(value_and_gradient, best.shape, radius)
    point = 0.999 * best
    value, gap = referee.value_and_gap(point)
    assert np.all(gap > 10 * value)
    np.testing.assert_allclose(referee.error_bound(point), value, rtol=1e-6)


def test_the_overview_has_a_bar_for_each_row_of_the_readmes_table(load):
    overview = load("overview")
    readme = (overview.ROOT / "README.md").read_text("utf-8")
    table = readme[readme.index("## Speed") : readme.index("## Limits")]
    assert len(overview.read_rows(readme)) == table.count("\n| ") - 1
    row = "| fits under `vmap` | PIQP, dense | **2.5** | `suite.py` |"
    assert overview.read_rows(row) == [("fits under vmap", "PIQP, dense", "2.5")]
