"""The paper's failure at a corner, compared with a smooth set with the same optimum, in float64."""

import dataclasses
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

import rsfw_jax as rsfw
from rsfw_jax.experiments.data.sources import Source
from rsfw_jax.experiments.paper.experiment import Experiment
from rsfw_jax.experiments.paper.programs import Method, Problem
from rsfw_jax.experiments.paper.results import Panel, Run
from rsfw_jax.experiments.paper.runner import Runner
from rsfw_jax.experiments.paper.simplex import Simplex

_TARGET = 5.0
_OPTIMUM = (_TARGET - 1) ** 2 / 2


def half_squared_distance(x: Array) -> Array:
    """½‖x − 5e₁‖², which is least at e₁ on both the simplex and the unit ball."""
    return jnp.sum(x.at[0].add(-_TARGET) ** 2) / 2


class OnSimplex(Problem):
    def constraint(self, bound: Array) -> rsfw.ConvexSet:
        return Simplex()


class OnBall(Problem):
    def constraint(self, bound: Array) -> rsfw.ConvexSet:
        return rsfw.Ball(bound)


@dataclass(frozen=True, kw_only=True)
class Corner(Experiment):
    title = "Random sections on a set with corners"
    size: int = 100
    dimension: int = 10
    delta: float = 0.1
    beta0: float = 1.0
    """The open-loop step is 2/(β₀k + 2)."""
    segments: tuple[int, ...] = (500,) * 4

    def quick(self) -> Experiment:
        return dataclasses.replace(self, segments=(300,))

    def describe(self) -> str:
        return f"f = ½‖x − 5e₁‖², n = {self.size}"

    def load(self, source: Source) -> tuple[np.ndarray, ...]:
        return ()

    def run(self, data: tuple[np.ndarray, ...], runner: Runner) -> list[Panel]:
        start = jnp.full(self.size, self.delta / self.size, jnp.float64)
        simplex, ball = OnSimplex(half_squared_distance, start), OnBall(half_squared_distance, start)
        # The Hessian is the identity, so this short step is the exact line search.
        line_search = rsfw.ShortStep(1.0)
        rules = {"open loop": rsfw.OpenLoop(self.beta0), "line search": line_search}

        def random_runs(problem: Problem, runner: Runner) -> list[Run]:
            runs: list[Run] = []
            for name, rule in rules.items():
                method = Method(rsfw.Haar(self.dimension), rule, runner.seeds, rtol=None)
                runs += runner.run(
                    f"RSFW d = {self.dimension}, {name}", problem, method, [1.0], self.segments
                )
            return runs

        full = Method(rsfw.Full(), line_search, rtol=None)
        on_simplex = [
            *random_runs(simplex, runner),
            *runner.run("full FW", simplex, full, [1.0], self.segments, in_paper=False),
            runner.run_default(simplex, 1.0),
        ]
        on_ball = random_runs(ball, dataclasses.replace(runner, prefix="ball: "))
        return [
            Panel("the simplex, as in the paper", on_simplex, _OPTIMUM),
            Panel("the unit ball: the same optimum, and no corner", on_ball, _OPTIMUM),
        ]
