"""The stored form of an experiment's results.

The JSON file holds the fields of `Results`, and `format_version`. That is 2, and format 1 still opens.
"""

import dataclasses
import json
import math
import os
import platform
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from rsfw_jax.runtime.files import atomically

FORMAT_VERSION = 2
DEFAULT_SOLVER = "default solver"


class ResultsError(Exception):
    """Saved results or checkpoints cannot be used. The message names the cause."""


@dataclass
class Run:
    """One method on one set. Lists over seeds have one entry for a method that is run once."""

    label: str
    """The method's name."""
    values: list[list[float]] = field(default_factory=list)
    """f(x_k) by seed and step, from step 0. A seed that stops early repeats its last value."""
    seconds: list[float] = field(default_factory=lambda: [0.0])
    """The method time (see `clock.py`) at each step, for all the seeds and sets that ran together."""
    sets_sharing_time: int = 1
    """How many radii shared the sweep's sections and products with Φ. Each is charged the whole time."""
    gap_steps: list[int] = field(default_factory=list)
    """The steps that ended a segment."""
    gaps: list[list[float | None]] = field(default_factory=list)
    """Certified gaps by entry of `gap_steps` and seed; None where there was no bound."""
    statuses: list[str] = field(default_factory=list)
    """The name of each seed's status at the end."""
    multipliers: list[float | None] = field(default_factory=list)
    """Each seed's multiplier at the end; None where it is not finite."""
    accuracies: list[float] | None = None
    """Each seed's test accuracy at the end, or None if the problem has no held-out labels."""
    compile_seconds: float = 0.0
    """The compile time, which `seconds` leaves out. Zero if an earlier run compiled the same program."""
    lipschitz: float | None = None
    """The short step's constant L, or its mean over the seeds."""
    first_increase: int | None = None
    """The first step that raised the objective beyond rounding in some seed."""
    rejected: list[dict[str, float]] = field(default_factory=list)
    """The grid's rejected values of L, each with its `lipschitz` and `first_increase`."""
    in_paper: bool = True
    """Whether the paper runs this method, or we added it."""
    num_steps: list[int] = field(default_factory=list)
    """The steps that each seed took."""
    num_unit_steps: list[int] = field(default_factory=list)
    """How many of each seed's `num_steps` had α = 1. Both lists are empty in results of format 1."""

    @property
    def seconds_per_seed(self) -> list[float]:
        """`seconds` over the number of seeds. They share their passes, so one seed alone would be slower."""
        return [seconds / len(self.values) for seconds in self.seconds]


@dataclass
class Panel:
    """The runs on one set, which `title` names."""

    title: str
    runs: list[Run]
    optimum: float | None = None
    """The optimal value, where it is known in closed form."""


@dataclass
class Results:
    """One experiment's results, with a panel for each set."""

    name: str
    """The experiment's name on the command line. `title` is its heading, and `scale` is quick or paper."""
    title: str
    scale: str
    settings: dict[str, Any]
    """Every constant of the experiment, its description, the seeds, the time limit and a hash of the data."""
    environment: dict[str, Any]
    """The versions and the hardware."""
    panels: list[Panel]


def _processor() -> str:
    description = Path("/proc/cpuinfo")
    for line in description.read_text().splitlines() if description.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def environment() -> dict[str, Any]:
    """The versions and hardware of this process."""
    packages = {name: version(name) for name in ("rsfw-jax", "jax", "jaxlib", "numpy", "scipy")}
    return {
        "versions": {"python": platform.python_version(), **packages},
        "system": platform.system(),
        "processor": _processor(),
        "cores": len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count(),
        "device": jax.devices()[0].device_kind,
    }


def save(results: Results, path: Path) -> None:
    stored = {"format_version": FORMAT_VERSION, **dataclasses.asdict(results)}
    with atomically(path) as file:
        file.write(json.dumps(stored, allow_nan=False).encode())


def _from_format_1(stored: dict[str, Any]) -> None:
    """Add the fields that format 1 lacks. They had fixed values in the releases that wrote it."""
    settings = stored["settings"]
    if "num_features" in settings:
        settings["bandwidth"] = math.sqrt(28)
    if "condition" in settings:
        settings["diagonal_scale"] = settings["condition"]
    for panel in stored["panels"]:
        for run in panel["runs"]:
            run["in_paper"] = run["label"] != DEFAULT_SOLVER


def load(path: Path) -> Results:
    if not path.exists():
        raise ResultsError(f"{path} does not exist. Run the experiment first, with this --scale and --out.")
    try:
        stored = json.loads(path.read_bytes())
        if (found := stored.pop("format_version")) == 1:
            _from_format_1(stored)
        elif found != FORMAT_VERSION:
            raise ResultsError(
                f"{path} has format {found}, but this release reads formats 1 to {FORMAT_VERSION}."
            )
        panels = [
            Panel(**{**panel, "runs": [Run(**run) for run in panel["runs"]]}) for panel in stored["panels"]
        ]
        return Results(**{**stored, "panels": panels})
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ResultsError(f"{path} is damaged or not a results file. Replace it with --fresh.") from error
