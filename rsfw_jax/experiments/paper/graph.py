"""Semi-supervised learning on a neighbour graph of Covertype, in float64."""

import dataclasses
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
from rsfw_jax.experiments.paper.experiment import Experiment, panel_title
from rsfw_jax.experiments.paper.programs import Method, Problem
from rsfw_jax.experiments.paper.results import Panel
from rsfw_jax.experiments.paper.runner import Runner


class GraphProblem(Problem):
    """The first nodes are the labelled ones, and the others have `hidden_labels`."""

    energy: rsfw.GraphEnergy
    hidden_labels: np.ndarray

    def constraint(self, bound: Array) -> rsfw.ConvexSet:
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
    segments: tuple[int, ...] = (25,) * 4
    full_segments: tuple[int, ...] = (5,) * 20
    crop_seconds: float = 150.0

    def quick(self) -> Experiment:
        return dataclasses.replace(
            self, num_nodes=2000, num_labelled=101, levels=(1000.0, 0.9), dimension=10, segments=(40,),
            full_segments=(40,),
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
        runner = runner.limited_to(self.crop_seconds)
        full = Method(rsfw.Full(), rsfw.Directional())
        random = Method(rsfw.Gaussian(self.dimension), rsfw.Directional(), runner.seeds)
        return [
            Panel(
                panel_title("τ", level, is_papers=index == 0),
                [
                    *runner.run("full FW", problem, full, [level], self.full_segments),
                    *runner.run(f"RSFW d = {self.dimension}", problem, random, [level], self.segments),
                    runner.run_default(problem, level),
                ],
            )
            for index, level in enumerate(self.levels)
        ]
