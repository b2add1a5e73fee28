"""What an experiment provides."""

import abc
import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rsfw_jax.experiments.data.sources import Source
from rsfw_jax.experiments.paper.results import Panel, Run
from rsfw_jax.experiments.paper.runner import Runner


@dataclass(frozen=True, kw_only=True)
class Experiment(abc.ABC):
    """An experiment. Its fields are its settings, and their defaults are the paper's scale."""

    title: ClassVar[str]

    @abc.abstractmethod
    def quick(self) -> "Experiment":
        """The same experiment at a size that takes seconds."""

    def with_choices(self, **choices: float) -> "Experiment":
        """The experiment with those of the `choices` that are among its settings."""
        names = {setting.name for setting in dataclasses.fields(self)}
        return dataclasses.replace(self, **{name: choices[name] for name in names & choices.keys()})

    @abc.abstractmethod
    def describe(self) -> str:
        """The data and sizes, for a caption."""

    @abc.abstractmethod
    def load(self, source: Source) -> tuple[np.ndarray, ...]:
        """The data that `run` takes."""

    @abc.abstractmethod
    def run(self, data: Any, runner: Runner) -> list[Panel]: ...


def bounded_panel(symbol: str, bound: float, runs: list[Run], *, is_papers: bool) -> Panel:
    """The runs on one set. The last is the default solver's, whose multiplier shows whether it binds."""
    added = "where the constraint binds" if any(runs[-1].multipliers) else "which does not bind"
    return Panel(f"{symbol} = {bound:g}, {'as in the paper' if is_papers else added}", runs)
