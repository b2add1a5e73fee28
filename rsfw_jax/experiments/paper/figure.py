"""An experiment's results as a figure: a column for each set, against time above and steps below."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from rsfw_jax.experiments.bands import plot_band
from rsfw_jax.experiments.paper.results import Panel, Results, Run
from rsfw_jax.experiments.paper.table import caption, timing_note

_SMALLEST_ERROR = 1e-8


def _legend_entry(run: Run) -> str:
    return run.label if run.lipschitz is None else f"{run.label}, L = {run.lipschitz:.4g}"


def _draw_panel(by_time: Any, by_step: Any, panel: Panel, crop: float | None) -> None:
    for run in panel.runs:
        curves, seconds = np.asarray(run.values), np.asarray(run.seconds_per_seed)
        if panel.optimum is not None:
            curves = np.maximum(curves - panel.optimum, _SMALLEST_ERROR)
        # Time zero has no place on a logarithmic axis, so these curves begin with the first step.
        for axes, x, shown in ((by_time, seconds[1:], curves[:, 1:]), (by_step, range(len(seconds)), curves)):
            if len(x):
                plot_band(axes, x, shown, _legend_entry(run), marker="o", markevery=[len(x) - 1])
    for axes in (by_time, by_step):
        axes.grid(alpha=0.25)
        if panel.optimum is None:
            axes.set(ylabel="objective f", yscale="linear")
            axes.ticklabel_format(axis="y", useOffset=False)
        else:
            axes.set(ylabel=f"f − f*, cut off at {_SMALLEST_ERROR:g}", yscale="log")
            axes.set_ylim(_SMALLEST_ERROR / 3, 20)
    by_time.set(title=panel.title, xlabel="method time per seed (s), from the first step", xscale="log")
    by_step.set_xlabel("step")
    if crop is not None and crop < by_time.get_xlim()[1]:
        by_time.axvline(crop, color="grey", linestyle=":")
        by_time.set_xlabel("method time per seed (s); dotted: the paper's crop")
    by_step.legend(fontsize="small")


def draw(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 7.5), layout="constrained")
    figure.suptitle(f"{results.title}\n{caption(results)}", fontsize="medium")
    for (by_time, by_step), panel in zip(
        figure.subplots(2, len(results.panels), squeeze=False).T, results.panels, strict=True
    ):
        _draw_panel(by_time, by_step, panel, results.settings.get("crop_seconds"))
    note = f"Bands are one standard deviation over the seeds, and a dot ends each run. {timing_note(results)}"
    figure.supxlabel(textwrap.fill(note, 150), fontsize="small")
    figure.savefig(path, dpi=100)
