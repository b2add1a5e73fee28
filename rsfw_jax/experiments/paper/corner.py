"""The paper's failure at a corner, beside a smooth set with the same optimum, in float64."""

import dataclasses
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

import rsfw_jax as rsfw
from rsfw_jax.experiments.data.sources import Source
from rsfw_jax.experiments.paper.experiment import Experiment
from rsfw_jax.experiments.paper.programs import Method, Problem
from rsfw_jax.experiments.paper.results import Panel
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
        # The Hessian is the identity, so this step is the exact line search.
        step = rsfw.ShortStep(1.0)
        label = f"RSFW d = {self.dimension}"
        random = Method(rsfw.Haar(self.dimension), step, runner.seeds, rtol=None)
        on_simplex = [
            *runner.run(label, simplex, random, [1.0], self.segments),
            *runner.run("full FW", simplex, Method(rsfw.Full(), step, rtol=None), [1.0], self.segments),
            runner.run_default(simplex, 1.0),
        ]
        on_ball = runner.run(f"{label} on the ball", ball, random, [1.0], self.segments)
        return [
            Panel("the simplex, as in the paper", on_simplex, _OPTIMUM),
            Panel("the unit ball: the same optimum, and no corner", on_ball, _OPTIMUM),
        ]
