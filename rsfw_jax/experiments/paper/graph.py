"""Semi-supervised learning on a neighbour graph of Covertype, in float64."""

import dataclasses
import functools
from dataclasses import dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

import rsfw_jax as rsfw
from rsfw_jax.experiments import extras
from rsfw_jax.experiments.data.datasets import load_covertype
from rsfw_jax.experiments.data.graphs import knn_laplacian
from rsfw_jax.experiments.data.sources import Source
from rsfw_jax.experiments.paper.bisection import FullByBisection
from rsfw_jax.experiments.paper.experiment import Experiment, bounded_panel
from rsfw_jax.experiments.paper.programs import Method, Problem
from rsfw_jax.experiments.paper.results import Panel, Run
from rsfw_jax.experiments.paper.runner import Runner


class GraphProblem(Problem):
    """The first nodes are the labelled ones, and the others have `hidden_labels`."""

    energy: rsfw.GraphEnergy
    hidden_labels: np.ndarray

    def constraint(self, bound: Array) -> rsfw.GraphEnergy:
        return eqx.tree_at(lambda energy: energy.level, self.energy, bound)

    def accuracy(self, x: np.ndarray) -> float:
        return float(np.mean(np.sign(x[-len(self.hidden_labels) :]) == self.hidden_labels))


@dataclass(frozen=True, kw_only=True)
class Graph(Experiment):
    title = "Semi-supervised learning under a graph energy"
    num_nodes: int = 50_000
    neighbours: int = 20
    num_labelled: int = 1001
    levels: tuple[float, ...] = (1000.0, 9.0)
    """The paper's τ, then one at which the constraint binds."""
    mu: float = 1e-6
    gamma: float = 0.05
    beta4: float = 0.01
    dimension: int = 20
    windows: tuple[float, ...] = (150.0, 10.0)
    """The seconds of method time per seed for which the methods run at each level."""
    segment_steps: int = 100
    full_segment_steps: int = 5
    crop_seconds: float = 150.0

    def quick(self) -> Experiment:
        return dataclasses.replace(
            self, num_nodes=2000, num_labelled=101, levels=(1000.0, 0.9), dimension=10, windows=(0.5, 0.25),
            segment_steps=40,
        )  # fmt: skip

    def describe(self) -> str:
        return f"Covertype, n = {self.num_nodes:,}, {self.num_labelled:,} labels"

    def load(self, source: Source) -> tuple[np.ndarray, np.ndarray]:
        extras.require("sklearn", "The neighbour graph")
        return load_covertype(self.num_nodes, source=source)

    def run(self, data: tuple[np.ndarray, np.ndarray], runner: Runner) -> list[Panel]:
        inputs, labels = data
        laplacian = knn_laplacian(inputs, self.neighbours)
        problem = GraphProblem(
            rsfw.LabeledSquaredLoss(np.arange(self.num_labelled), labels[: self.num_labelled]),
            jnp.zeros(self.num_nodes, jnp.float64),
            rsfw.GraphEnergy(laplacian, self.mu, self.gamma, self.beta4, self.levels[0]),
            labels[self.num_labelled :],
        )
        step, full = rsfw.Directional(), [self.full_segment_steps]

        def runs(level: float, window: float) -> list[Run]:
            run = functools.partial(runner.run, problem=problem, bounds=[level], window=window)
            bisection = Method(FullByBisection(problem.constraint(jnp.asarray(level, jnp.float64))), step)
            random = Method(rsfw.Gaussian(self.dimension), step, runner.seeds)
            return [
                *run("full FW, bisection", method=bisection, segments=full),
                *run("full FW, our oracle", method=Method(rsfw.Full(), step), segments=full, in_paper=False),
                *run(f"RSFW d = {self.dimension}", method=random, segments=[self.segment_steps]),
                runner.run_default(problem, level),
            ]

        return [
            bounded_panel("τ", level, runs(level, window), is_papers=index == 0)
            for index, (level, window) in enumerate(zip(self.levels, self.windows, strict=True))
        ]
