"""Draw the README's table of ratios as a bar chart.

python benchmarks/overview.py
"""

import re
from pathlib import Path

from matplotlib.figure import Figure

ROOT = Path(__file__).parents[1]
PICTURE = ROOT / "benchmarks" / "results" / "overview.png"
ROW = re.compile(r"^\| ([^|]+) \| ([^|]+) \| \**((?:under )?[\d.]+)\** \| `[^|]+` \|$", re.MULTILINE)
AHEAD, BEHIND = "#1f77b4", "#e07b39"


def read_rows(readme):
    """The problem, the peer and the ratio as written, for each row of the table."""
    return [tuple(cell.replace("`", "") for cell in row) for row in ROW.findall(readme)]


def draw(rows, path):
    figure = Figure(figsize=(10, 0.36 * len(rows) + 1), layout="constrained")
    axes = figure.subplots()
    for height, (_, peer, written) in enumerate(rows):
        ratio = float(written.split()[-1])
        is_ahead = ratio < 1
        axes.barh(height, ratio - 1, left=1, height=0.7, color=AHEAD if is_ahead else BEHIND)
        beside = {"textcoords": "offset points", "va": "center"}
        outwards, inwards = ("right", "left") if is_ahead else ("left", "right")
        offset = -4 if is_ahead else 4
        axes.annotate(written, (ratio, height), (offset, 0), ha=outwards, weight="bold", **beside)
        axes.annotate(peer.split(", ")[0], (1, height), (-offset, 0), ha=inwards, color="0.35", **beside)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlim=(1 / 40, 20), ylim=(len(rows) - 0.5, -0.5))
    axes.set_xticks([0.1, 1, 10], ["10 times faster", "level", "10 times slower"])
    axes.set_xticks([], minor=True)
    axes.set_yticks(range(len(rows)), [problem.split(", ")[0] for problem, *_ in rows])
    axes.tick_params(axis="y", length=0)
    axes.spines[["left", "right", "top"]].set_visible(False)
    axes.set_title("Our time divided by that of the peer, on two CPU cores")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    draw(read_rows((ROOT / "README.md").read_text("utf-8")), PICTURE)
