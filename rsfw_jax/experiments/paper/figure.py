"""An experiment's results as a figure: a column for each set, against time above and steps below."""

import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from rsfw_jax.experiments.bands import plot_band
from rsfw_jax.experiments.paper.results import DEFAULT_SOLVER, Panel, Results, Run
from rsfw_jax.experiments.paper.table import caption, timing_note

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SMALLEST_ERROR = 1e-8


def legend_entry(run: Run) -> str:
    return run.label if run.lipschitz is None else f"{run.label}, L = {run.lipschitz:.4g}"


def held_between_steps(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Times, and values by seed, that draw f as constant until each step ends.

    A straight line between two steps would credit a slow oracle with progress that it has not yet made.
    """
    return np.repeat(run.seconds_per_seed, 2)[1:], np.repeat(run.values, 2, axis=1)[:, :-1]


def _certified_lower_bound(panel: Panel) -> float:
    """The best bound on f* that a final gap gives. No objective here is negative."""
    ends = [end for run in panel.runs for end in zip(run.values, run.gaps[-1], strict=True)]
    return max([0.0, *(values[-1] - gap for values, gap in ends if gap is not None)])


def _draw_run(by_time: Any, by_step: Any, run: Run, optimum: float | None) -> None:
    label, style = legend_entry(run), {"marker": "o"}
    if run.label == DEFAULT_SOLVER:
        label += f": f = {run.values[0][-1]:.5f} in {run.seconds[-1]:.3g} s"
        style["color"] = "black"
    curves = ((by_time, *held_between_steps(run)), (by_step, range(len(run.seconds)), np.asarray(run.values)))
    for axes, x, values in curves:
        shown = values if optimum is None else np.maximum(values - optimum, _SMALLEST_ERROR)
        plot_band(axes, x, shown, label, markevery=[len(x) - 1], **style)


def _draw_panel(by_time: Any, by_step: Any, panel: Panel, results: Results) -> None:
    # On the graph f falls by many powers of ten, which a linear axis would show as a flat line.
    optimum = _certified_lower_bound(panel) if results.name == "graph" else panel.optimum
    for axes in (by_time, by_step):
        axes.grid(alpha=0.25)
        if optimum is None:
            axes.set_ylabel("objective f")
            axes.ticklabel_format(axis="y", useOffset=False)
        else:
            axes.set(ylabel=f"f − f*, cut off at {_SMALLEST_ERROR:g}", yscale="log")
    for run in panel.runs:
        if run.label == DEFAULT_SOLVER:
            # It comes last, and the axes keep the range of the other methods.
            for axes in (by_time, by_step):
                axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
        _draw_run(by_time, by_step, run, optimum)
    by_time.set(title=panel.title, xlabel="method time per seed (s)")
    by_step.set_xlabel("step")
    if (crop := results.settings.get("crop_seconds", math.inf)) < by_time.get_xlim()[1]:
        by_time.axvline(crop, color="grey", linestyle=":")
        by_time.set_xlabel("method time per seed (s); dotted: the paper's crop")
    by_step.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, frameon=False)


def draw(results: Results) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 8.2), layout="constrained")
    figure.suptitle(f"{results.title}\n{caption(results)}", fontsize="medium")
    for (by_time, by_step), panel in zip(
        figure.subplots(2, len(results.panels), squeeze=False).T, results.panels, strict=True
    ):
        _draw_panel(by_time, by_step, panel, results)
    note = f"Bands are one standard deviation over the seeds, and a dot ends each run. {timing_note(results)}"
    figure.supxlabel(textwrap.fill(note, 150), fontsize="small")
    return figure
