"""The paper's figure: its four experiments, two by two, with its own methods and sets against time."""

import textwrap
from typing import TYPE_CHECKING, Any

from rsfw_jax.experiments.bands import band
from rsfw_jax.experiments.paper.figure import held_between_steps, legend_entry
from rsfw_jax.experiments.paper.results import Results
from rsfw_jax.experiments.paper.table import caption

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TITLES = {
    "fixed-l": "(a) Fixed L from a grid",
    "section-curvature": "(b) Section curvature",
    "matrix-free": "(c) Matrix-free ellipsoid",
    "graph": "(d) Graph",
}


def _draw_experiment(axes: Any, results: Results) -> None:
    runs = [run for run in results.panels[0].runs if run.in_paper]
    end = min(
        max(run.seconds_per_seed[-1] for run in runs), results.settings.get("crop_seconds", float("inf"))
    )
    for run in runs:
        seconds, values = held_between_steps(run)
        # One point beyond the crop takes the line to the edge. Later ones would stretch the other axis.
        shown = slice(seconds.searchsorted(end, side="right") + 1)
        mean, deviation, *_ = band(values[:, shown])
        (line,) = axes.plot(seconds[shown], mean, label=legend_entry(run))
        axes.fill_between(
            seconds[shown],
            mean - deviation,
            mean + deviation,
            color=line.get_color(),
            alpha=0.25,
            linewidth=0,
        )
    axes.set(xlabel="method time per seed (s)", ylabel="objective f", xlim=(0, end or None))
    if results.name == "graph":
        axes.set_yscale("log")
    else:
        axes.ticklabel_format(axis="y", useOffset=False)
    axes.grid(alpha=0.25)
    axes.legend(fontsize="small")


def _provenance(results: Results) -> str:
    """One experiment's caption. Each has its own, since a folder may hold results of different runs."""
    text = f"{caption(results)}; {results.settings['seeds']} seeds"
    if "bandwidth" in results.settings and "bandwidth" not in text:  # Format 1 did not describe it.
        text += f"; bandwidth {results.settings['bandwidth']:.4g}"
    return textwrap.fill(text, 95)


def draw(saved: dict[str, Results]) -> "Figure":
    """The figure from the results by name. An experiment that is missing leaves its place empty."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 8.5), layout="constrained")
    for axes, (name, title) in zip(figure.subplots(2, 2).flat, TITLES.items(), strict=True):
        axes.set_title(title, pad=28)
        if name in saved:
            _draw_experiment(axes, saved[name])
        else:
            axes.set(xticks=[], yticks=[])
        note = _provenance(saved[name]) if name in saved else f"{name} has not been run"
        axes.text(0.5, 1.015, note, fontsize="x-small", ha="center", va="bottom", transform=axes.transAxes)
    figure.supxlabel(
        "RSFW's curves are means over the seeds, with one standard deviation to each side. "
        "Its time per seed is a sweep's time divided by their number.",
        fontsize="small",
    )
    return figure
