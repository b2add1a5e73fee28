"""An experiment's results as a Markdown table."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from rsfw_jax.experiments.paper.results import Panel, Results, Run


def caption(results: Results) -> str:
    machine = results.environment
    hardware = f"{machine['cores']} core{'' if machine['cores'] == 1 else 's'} of {machine['processor']}"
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
    """The time of the column "f at … s": `crop`, or the earliest end of a method that the paper runs."""
    return min(crop, *(run.seconds_per_seed[-1] for run in panel.runs if run.in_paper))


def _constant(run: Run) -> str:
    if run.lipschitz is None:
        return ""
    rise = "" if run.first_increase is None else f" (f rose at step {run.first_increase})"
    return f"{run.lipschitz:.4g}{rise}"


def _share_of_shortened_steps(run: Run) -> str:
    """A step with α = 1 makes no use of L, so this share shows whether a run tests its L at all."""
    if run.lipschitz is None or not sum(run.num_steps):
        return ""
    return f"{1 - sum(run.num_unit_steps) / sum(run.num_steps):.1%}"


def _mean_value_at(run: Run, seconds: ArrayLike) -> np.ndarray:
    """The mean over the seeds of f at the last step that had ended by each time."""
    return np.mean(run.values, axis=0)[np.searchsorted(run.seconds_per_seed, seconds, side="right") - 1]


def _row(run: Run, common_time: float) -> dict[str, str]:
    values = np.asarray(run.values)
    statuses = Counter(run.statuses)
    return {
        "method": run.label,
        "L": _constant(run),
        "steps with α < 1": _share_of_shortened_steps(run),
        "steps": str(len(run.seconds) - 1),
        "s per seed": f"{run.seconds_per_seed[-1]:.3g}",
        "first step s": f"{run.seconds_per_seed[1]:.3g}" if len(run.seconds) > 1 else "",
        "compile s": f"{run.compile_seconds:.1f}",
        f"f at {common_time:.3g} s": f"{_mean_value_at(run, common_time):.6f}",
        "final f": _spread(values[:, -1].tolist(), ".6f"),
        "largest gap": _largest(run.gaps[-1]),
        "multiplier": _largest(run.multipliers) if set(statuses) == {"SUCCESS"} else "",
        "test accuracy": "" if run.accuracies is None else _spread(run.accuracies, ".1%"),
        "status": ", ".join(
            name if len(statuses) == 1 else f"{count} {name}" for name, count in statuses.items()
        ),
    }


def compare(random: Run, full: Run, crop: float) -> dict[str, str]:
    """How a run of RSFW fares against one of full Frank-Wolfe at equal method time.

    It gives the time for which RSFW's mean f is the lower, and the time at which it passes the other's last
    f.
    """
    end = min(crop, random.seconds_per_seed[-1], full.seconds_per_seed[-1])
    # Both values are constant between these times, so the comparison is exact.
    times = np.unique(np.minimum([*random.seconds_per_seed, *full.seconds_per_seed], end))
    lower = _mean_value_at(random, times[:-1]) < _mean_value_at(full, times[:-1])
    passed = np.flatnonzero(np.mean(random.values, axis=0) <= full.values[0][-1])
    return {
        "method": random.label,
        "against": full.label,
        "compared for s": f"{end:.3g}",
        "lower for s": f"{np.diff(times)[lower].sum():.3g}",
        "last lower at s": f"{times[1:][lower][-1]:.3g}" if lower.any() else "never",
        "passes its final f at s": f"{random.seconds_per_seed[passed[0]]:.3g}" if len(passed) else "never",
    }


def _table(rows: list[dict[str, str]]) -> list[str]:
    """The lines of a table, after an empty one. Columns without an entry are left out."""
    columns = [column for column in rows[0] if any(row[column] for row in rows)]
    cells = [columns, ["---"] * len(columns), *([row[column] for column in columns] for row in rows)]
    return ["", *("| " + " | ".join(line) + " |" for line in cells)]


def _heading(results: Results) -> list[str]:
    return [f"## {results.name}: {results.title}", "", f"{caption(results)}."]


def markdown(results: Results) -> str:
    lines, crop = [*_heading(results), timing_note(results)], results.settings.get("crop_seconds", math.inf)
    for panel in results.panels:
        common_time = _common_time(panel, crop)
        lines += ["", f"### {panel.title}", *_table([_row(run, common_time) for run in panel.runs])]
        full_runs = [run for run in panel.runs if run.label.startswith("full FW")]
        random_runs = [run for run in panel.runs if run.label.startswith("RSFW")]
        # The corner example makes no claim about time.
        if results.name != "corner":
            lines += _table([compare(random, full, crop) for full in full_runs for random in random_runs])
    return "\n".join(lines) + "\n"


def selected_constants(results: Results) -> str:
    """One row for each panel, with the L that the grid selected for each method."""
    rows = [
        {"choices": panel.title, **{run.label: _constant(run) for run in panel.runs}}
        for panel in results.panels
    ]
    return "\n".join([*_heading(results), *_table(rows)]) + "\n"
