"""`rsfw reproduce`: run or resume an experiment, and write its results, table and figure.

The output folder holds:

- `NAME-SCALE.json`: the results, whose fields `results.py` explains.
- `NAME-SCALE.md` and `NAME-SCALE.png`: the table and the figure, both made from the results alone.
- `figure-SCALE.png`: the paper's figure, from those of its four experiments that the folder holds.
- `NAME-SCALE.partial/`: a checkpoint for each run, rewritten after every segment and removed at the end.
"""

import dataclasses
import hashlib
import json
from pathlib import Path

import jax

from rsfw_jax.experiments import extras
from rsfw_jax.experiments.data.sources import Source
from rsfw_jax.experiments.paper import figure, overview, results, table
from rsfw_jax.experiments.paper.checkpoints import Checkpoints
from rsfw_jax.experiments.paper.corner import Corner
from rsfw_jax.experiments.paper.experiment import Experiment
from rsfw_jax.experiments.paper.graph import Graph
from rsfw_jax.experiments.paper.kernel import FixedL, MatrixFree, SectionCurvature, SelectedL
from rsfw_jax.experiments.paper.runner import Runner

EXPERIMENTS: dict[str, Experiment] = {
    "fixed-l": FixedL(),
    "section-curvature": SectionCurvature(),
    "matrix-free": MatrixFree(),
    "graph": Graph(),
    "corner": Corner(),
    "selected-l": SelectedL(),
}
IN_PAPER = [name for name in EXPERIMENTS if name != "selected-l"]
"""The experiments that `all` stands for."""


def _results_path(name: str, scale: str, folder: Path) -> Path:
    return folder / f"{name}-{scale}.json"


def saved_experiments(scale: str, folder: Path) -> list[str]:
    return [name for name in EXPERIMENTS if _results_path(name, scale, folder).exists()]


def redraw(name: str, scale: str, folder: Path) -> None:
    """Write the table and the figure from saved results, and print the table."""
    extras.require("matplotlib", "Drawing the figures")
    path = _results_path(name, scale, folder)
    saved = results.load(path)
    if name in IN_PAPER:
        text, written = table.markdown(saved), f"Results, table and figure: {path}, .md and .png"
        figure.draw(saved).savefig(path.with_suffix(".png"), dpi=100)
    else:
        text, written = table.selected_constants(saved), f"Results and table: {path} and .md"
    path.with_suffix(".md").write_text(text, encoding="utf-8")
    print(f"\n{text}\n{written}", flush=True)


def draw_overview(scale: str, folder: Path) -> None:
    """Write the paper's figure from whichever of its four experiments `folder` holds, if any."""
    paths = {name: _results_path(name, scale, folder) for name in overview.TITLES}
    if saved := {name: results.load(path) for name, path in paths.items() if path.exists()}:
        target = folder / f"figure-{scale}.png"
        overview.draw(saved).savefig(target, dpi=100)
        print(f"The paper's figure: {target}", flush=True)


def run(
    name: str,
    scale: str,
    folder: Path,
    *,
    source: Source,
    seeds: int,
    time_limit: float | None,
    fresh: bool,
    choices: dict[str, float],
) -> None:
    """Do whatever `folder` lacks of this experiment. Turns on JAX's 64-bit mode for the process."""
    extras.require("matplotlib", "Drawing the figures")
    # The simplex's callback runs on another thread, which a context manager would not reach.
    jax.config.update("jax_enable_x64", True)
    experiment = EXPERIMENTS[name] if scale == "paper" else EXPERIMENTS[name].quick()
    experiment = experiment.with_choices(**choices)
    print(f"{name}: {experiment.describe()}", flush=True)
    if folder.exists() and not folder.is_dir():
        raise results.ResultsError(f"{folder} is a file, but --out must be a folder.")
    data = experiment.load(source)
    settings = {
        **json.loads(json.dumps(dataclasses.asdict(experiment))),
        "description": experiment.describe(),
        "seeds": seeds,
        "time_limit": time_limit,
        "data_sha256": hashlib.sha256(b"".join(array.tobytes() for array in data)).hexdigest(),
    }
    folder.mkdir(parents=True, exist_ok=True)
    path, environment = _results_path(name, scale, folder), results.environment()
    checkpoints = Checkpoints(path.with_suffix(".partial"), {**settings, **environment})
    if fresh:
        checkpoints.clear()
    checkpoints.require_usable()
    # Checkpoints beside finished results belong to an interrupted run that is replacing them.
    if fresh or not path.exists() or checkpoints.folder.exists():
        panels = experiment.run(data, Runner(checkpoints, seeds, time_limit))
        results.save(results.Results(name, experiment.title, scale, settings, environment, panels), path)
        checkpoints.clear()
    else:
        saved = results.load(path).settings
        if changed := [key for key in settings if saved.get(key) != settings[key]]:
            raise results.ResultsError(
                f"{path} holds results that differ in {', '.join(changed)}. "
                "Replace them with --fresh, or choose another --out."
            )
        print(f"{path} is complete, so nothing is run. To run it again, add --fresh.")
    redraw(name, scale, folder)
