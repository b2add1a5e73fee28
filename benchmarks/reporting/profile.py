"""The performance profile (Dolan and Moré, 2002) of our solver against each problem's best peer."""

import math

import numpy as np
from matplotlib.figure import Figure

from reporting.ratios import best_peer, goals, seconds

OURS, PEER = "rsfw", "best peer of each problem"
STYLES = {OURS: {"color": "C0", "linewidth": 3}, PEER: {"color": "C1", "linewidth": 2, "linestyle": "--"}}
PANELS = {
    "CUTEst subproblems": lambda group: group == "cutest",
    "Other problems": lambda group: group != "cutest",
}


def factors(problems):
    """Each side's time over the quicker side's, for every form of ours at each problem's tightest goal."""
    found = {OURS: [], PEER: []}
    for problem in problems:
        goal = goals(problem)[-1]
        if problem["group"] == "latency" or not problem["peers"]:
            continue
        for method in problem["ours"].values():
            times = {OURS: seconds(method, goal), PEER: best_peer(problem, goal)[1]}
            for side, time in times.items():
                found[side].append(time / min(times.values()) if math.isfinite(time) else math.inf)
    return found


def _draw(axes, title, sides):
    finite = [factor for each in sides.values() for factor in each if math.isfinite(factor)]
    right = 1.5 * max([4, *finite])
    for side, each in sides.items():
        edges = np.unique([1, *finite, right])
        shares = [100 * np.mean(np.array(each) <= edge) for edge in edges]
        axes.step(edges, shares, where="post", label=f"{side}: first on {shares[0]:.0f}%", **STYLES[side])
    axes.set(xscale="log", xlim=(1, right), ylim=(0, 103), title=f"{title} ({len(sides[OURS])} cases)")
    ticks = [
        tick for power in range(7) for tick in (10**power, 2 * 10**power, 5 * 10**power) if tick <= right
    ]
    ticks = ticks if len(ticks) < 9 else ticks[::3]
    axes.set_xticks(ticks, [f"{tick}×" for tick in ticks])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="time allowed, as a multiple of the quickest", ylabel="cases solved, %")
    axes.grid(alpha=0.3)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), frameon=False)


def draw_profile(problems, path):
    """Whether there was anything to draw."""
    panels = {
        title: factors(problem for problem in problems.values() if belongs(problem["group"]))
        for title, belongs in PANELS.items()
    }
    panels = {title: sides for title, sides in panels.items() if sides[OURS]}
    if not panels:
        return False
    figure = Figure(figsize=(5.2 * len(panels), 4.4), layout="constrained")
    for axes, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True):
        _draw(axes, *panel)
    figure.suptitle("Higher is better")
    figure.savefig(path, dpi=100)
    return True
