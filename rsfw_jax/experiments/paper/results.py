"""The stored form of an experiment's results."""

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
    values: list[list[float]] = field(default_factory=list)
    """f(x_k) by seed and step. A seed that stops early repeats its last value."""
    seconds: list[float] = field(default_factory=lambda: [0.0])
    """The method time at each step, for all the seeds and sets that ran together."""
    sets_sharing_time: int = 1
    gap_steps: list[int] = field(default_factory=list)
    gaps: list[list[float | None]] = field(default_factory=list)
    """Certified gaps by entry of `gap_steps` and seed; None where there was no bound."""
    statuses: list[str] = field(default_factory=list)
    multipliers: list[float | None] = field(default_factory=list)
    accuracies: list[float] | None = None
    compile_seconds: float = 0.0
    """Zero where an earlier run had compiled the same program."""
    lipschitz: float | None = None
    """The short step's constant, or its mean over the seeds."""
    first_increase: int | None = None
    """The first step that raised the objective beyond rounding in some seed."""
    rejected: list[dict[str, float]] = field(default_factory=list)
    """The smaller constants of the grid, each with its `lipschitz` and `first_increase`."""
    in_paper: bool = True
    """Whether the paper runs this method, or we added it."""
    num_steps: list[int] = field(default_factory=list)
    num_unit_steps: list[int] = field(default_factory=list)
    """How many of each seed's `num_steps` had α = 1. Both lists are empty in results of format 1."""

    @property
    def seconds_per_seed(self) -> list[float]:
        return [seconds / len(self.values) for seconds in self.seconds]


@dataclass
class Panel:
    """The runs on one set."""

    title: str
    runs: list[Run]
    optimum: float | None = None
    """The optimal value, where it is known in closed form."""


@dataclass
class Results:
    name: str
    title: str
    scale: str
    settings: dict[str, Any]
    environment: dict[str, Any]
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
    """Add what format 1 left unsaid, because the releases that wrote it offered no choice."""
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
