"""What an experiment provides."""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rsfw_jax.experiments.data.sources import Source
from rsfw_jax.experiments.paper.results import Panel
from rsfw_jax.experiments.paper.runner import Runner


@dataclass(frozen=True, kw_only=True)
class Experiment(abc.ABC):
    """Its fields are its settings, and their defaults are the paper's scale."""

    title: ClassVar[str]

    @abc.abstractmethod
    def quick(self) -> "Experiment":
        """The same experiment at a size that takes seconds."""

    @abc.abstractmethod
    def describe(self) -> str:
        """The data and sizes, for a caption."""

    @abc.abstractmethod
    def load(self, source: Source) -> tuple[np.ndarray, ...]:
        """The data that `run` takes."""

    @abc.abstractmethod
    def run(self, data: Any, runner: Runner) -> list[Panel]: ...


def panel_title(symbol: str, bound: float, *, is_papers: bool) -> str:
    return f"{symbol} = {bound:g}, " + ("as in the paper" if is_papers else "where the constraint binds")
