"""`rsfw demo`: kernel-logistic regression, through random features that are never stored."""

import os
import time
from pathlib import Path

import jax
import numpy as np
import scipy.stats

import rsfw_jax as rsfw
from rsfw_jax.experiments import extras
from rsfw_jax.experiments.data.catalogue import DataError
from rsfw_jax.experiments.data.datasets import Split, load_higgs

# The numbers of training and test rows. `_FEWER_HIGGS_ROWS` applies if the file is too short.
_HIGGS_ROWS, _FEWER_HIGGS_ROWS = (40_000, 10_000), (10_000, 5_000)
_SMALL_TRAIN_ROWS = 400
_NUM_FEATURES = 2048
# The radius is the only regulariser. A smaller one costs accuracy on HIGGS, and a larger one gains none.
_RADIUS = 40.0


def _split(inputs: np.ndarray, is_positive: np.ndarray) -> Split:
    order = np.random.default_rng(0).permutation(len(inputs))
    train, test = order[:_SMALL_TRAIN_ROWS], order[_SMALL_TRAIN_ROWS:]
    inputs = (inputs - inputs[train].mean(axis=0)) / inputs[train].std(axis=0)
    labels = np.where(is_positive, 1.0, -1.0)
    return Split(inputs[train], labels[train], inputs[test], labels[test])


def _choose_data(source: str | None) -> tuple[str, Split]:
    if source is not None or os.environ.get("RSFW_DATA"):
        try:
            return "HIGGS", load_higgs(*_HIGGS_ROWS, source=source, dtype=np.float32)
        except DataError as error:
            if "the file ends after" not in str(error):
                raise
            return "HIGGS", load_higgs(*_FEWER_HIGGS_ROWS, source=source, dtype=np.float32)
    if extras.is_installed("sklearn"):
        from sklearn.datasets import load_breast_cancer

        inputs, classes = load_breast_cancer(return_X_y=True)
        return "Wisconsin breast cancer", _split(inputs, classes == 1)
    print(f"scikit-learn is missing, so the data are generated. For real data, {extras.HOW_TO_INSTALL}.")
    points = np.random.default_rng(1).normal(size=(2 * _SMALL_TRAIN_ROWS, 2))
    return "Generated points in and around a disc", _split(points, np.linalg.norm(points, axis=1) < 1.2)


def area_under_curve(scores: np.ndarray, labels: np.ndarray) -> float:
    """The ROC AUC: the chance that a positive row scores above a negative one, with ties counted as half."""
    ranks = scipy.stats.rankdata(scores)[labels > 0]
    pairs = len(ranks) * (len(labels) - len(ranks))
    return float(ranks.sum() - len(ranks) * (len(ranks) + 1) / 2) / pairs if pairs else float("nan")


def _plot(path: Path, name: str, values: np.ndarray, scores: np.ndarray, labels: np.ndarray) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    figure.suptitle(f"Kernel-logistic regression: {name}")
    descent, separation = figure.subplots(1, 2)
    descent.plot(values, marker="o", markersize=3)
    descent.set(xlabel="step", ylabel="training objective")
    descent.xaxis.set_major_locator(MaxNLocator(integer=True))
    edges = np.histogram_bin_edges(scores, 30).tolist()
    for label in (-1, 1):
        separation.hist(scores[labels == label], edges, alpha=0.6, label=f"true class {label:+d}")
    separation.axvline(0, color="black", linewidth=0.8)
    separation.set(xlabel="score (its sign is the prediction)", ylabel="test points")
    separation.legend()
    figure.savefig(path, dpi=120, format="png")


def run(source: str | None, plot_path: Path) -> bool:
    """Fit, print the result and save a plot. Returns whether the fit was certified."""
    can_plot = extras.is_installed("matplotlib")
    if can_plot and (plot_path.is_dir() or not plot_path.parent.is_dir()):
        raise OSError(f"the plot cannot be saved as {plot_path}: give --out a file in a folder that exists.")
    name, data = _choose_data(source)
    num_train, num_inputs = data.train_inputs.shape
    print(f"{name}: {num_train:,} training rows, {len(data.test_labels):,} test rows.")
    print(
        f"Fitting {_NUM_FEATURES:,} random features in a kernel-norm ball of radius {_RADIUS:g}.", flush=True
    )

    def features(inputs: np.ndarray) -> rsfw.FourierFeatures:
        return rsfw.FourierFeatures(inputs.astype(np.float32), _NUM_FEATURES, bandwidth=num_inputs**0.5)

    model = rsfw.LinearModel(features(data.train_inputs), data.train_labels, "logistic")
    started = time.perf_counter()
    solution = rsfw.minimize(
        model, np.zeros(_NUM_FEATURES, np.float32), rsfw.Ball(_RADIUS), history=True, progress=True
    )
    num_steps = int(solution.num_steps)
    jax.effects_barrier()
    seconds = time.perf_counter() - started
    scores = np.asarray(features(data.test_inputs) @ solution.x)

    print(solution.status)
    print(f"steps          {num_steps} in {seconds:.1f} s, compilation included")
    print(f"objective      {float(solution.value):.6f}")
    print(f"certified gap  {float(solution.gap):.1e}")
    constant = max(np.mean(data.test_labels > 0), np.mean(data.test_labels < 0))
    print(
        f"test accuracy  {np.mean(np.sign(scores) == data.test_labels):.1%} (a constant gets {constant:.1%})"
    )
    print(f"test AUC       {area_under_curve(scores, data.test_labels):.3f}")
    if can_plot:
        assert solution.history is not None
        _plot(plot_path, name, np.asarray(solution.history.value)[: num_steps + 1], scores, data.test_labels)
        print(f"plot           {plot_path}")
    else:
        print(f"matplotlib is missing, so there is no plot. For one, {extras.HOW_TO_INSTALL}.")
    return bool(solution.success)
