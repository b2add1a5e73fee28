"""An experiment's results as a Markdown table."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from rsfw_jax.experiments.paper.results import Panel, Results, Run


def caption(results: Results) -> str:
    machine = results.environment
    hardware = f"{machine['cores']} cores of {machine['processor']}"
    return (
        f"{results.settings['description']}; {results.scale} scale; "
        f"{hardware if machine['device'] == 'cpu' else machine['device']}; JAX {machine['versions']['jax']}"
    )


def timing_note(results: Results) -> str:
    runs = [run for panel in results.panels for run in panel.runs]
    note = (
        f"RSFW's {results.settings['seeds']} seeds share one sweep, and its time per seed is the sweep's "
        "time divided by their number. The other methods run once, alone. Compilation is not included."
    )
    if any(run.sets_sharing_time > 1 for run in runs):
        note += " Both radii share each sweep's sections and products, and each is charged the whole time."
    return note


def _spread(numbers: Sequence[float], form: str) -> str:
    mean = f"{np.mean(numbers):{form}}"
    return mean if len(numbers) == 1 else f"{mean} ± {np.std(numbers, ddof=1):{form}}"


def _largest(numbers: Sequence[float | None]) -> str:
    known = [number for number in numbers if number is not None]
    return f"{max(known):.1e}" if len(known) == len(numbers) else "none"


def _common_time(panel: Panel, crop: float) -> float:
    """The longest time that all of the paper's methods were still running, up to the paper's crop."""
    return min(crop, *(run.seconds_per_seed[-1] for run in panel.runs if run.label != "default solver"))


def _row(run: Run, common_time: float) -> dict[str, str]:
    values = np.asarray(run.values)
    reached = np.searchsorted(run.seconds_per_seed, common_time, side="right") - 1
    lipschitz = "" if run.lipschitz is None else f"{run.lipschitz:.4g}"
    if lipschitz and run.first_increase is not None:
        lipschitz += f" (f rose at step {run.first_increase})"
    statuses = Counter(run.statuses)
    return {
        "method": run.label,
        "L": lipschitz,
        "steps": str(len(run.seconds) - 1),
        "s per seed": f"{run.seconds_per_seed[-1]:.3g}",
        "first step s": f"{run.seconds_per_seed[1]:.3g}" if len(run.seconds) > 1 else "",
        "compile s": f"{run.compile_seconds:.1f}",
        f"f at {common_time:.3g} s": f"{values[:, reached].mean():.6f}",
        "final f": _spread(values[:, -1].tolist(), ".6f"),
        "largest gap": _largest(run.gaps[-1]),
        "multiplier": _largest(run.multipliers) if set(statuses) == {"SUCCESS"} else "",
        "test accuracy": "" if run.accuracies is None else _spread(run.accuracies, ".1%"),
        "status": ", ".join(
            name if len(statuses) == 1 else f"{count} {name}" for name, count in statuses.items()
        ),
    }


def markdown(results: Results) -> str:
    lines = [f"## {results.name}: {results.title}", "", f"{caption(results)}.", timing_note(results)]
    for panel in results.panels:
        common_time = _common_time(panel, results.settings.get("crop_seconds", math.inf))
        rows = [_row(run, common_time) for run in panel.runs]
        columns = [column for column in rows[0] if any(row[column] for row in rows)]
        cells = [columns, ["---"] * len(columns), *([row[column] for column in columns] for row in rows)]
        lines += ["", f"### {panel.title}", "", *("| " + " | ".join(line) + " |" for line in cells)]
    return "\n".join(lines) + "\n"
