"""The three kernel-logistic experiments on HIGGS, in float32."""

import dataclasses
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

import rsfw_jax as rsfw
from rsfw_jax.experiments.data.datasets import Split, load_higgs
from rsfw_jax.experiments.data.features import RandomFourierFeatures
from rsfw_jax.experiments.data.sources import Source
from rsfw_jax.experiments.paper.experiment import Experiment, panel_title
from rsfw_jax.experiments.paper.programs import Method, Problem, SharedHaar
from rsfw_jax.experiments.paper.results import Panel, Run
from rsfw_jax.experiments.paper.runner import Runner
from rsfw_jax.extend import SectionFamily


class KernelProblem(Problem):
    """The metric is `diagonal`, or else K + `metric_ridge`·I."""

    test_features: Array
    test_labels: np.ndarray
    diagonal: Array | None
    metric_ridge: float

    def constraint(self, bound: Array) -> rsfw.ConvexSet:
        if self.diagonal is None:
            return self.objective.rkhs_ball(bound, self.metric_ridge)
        return rsfw.Ellipsoid(self.diagonal, bound)

    def accuracy(self, x: np.ndarray) -> float:
        return float(np.mean(np.sign(self.objective.predict(x, self.test_features)) == self.test_labels))


@dataclass(frozen=True, kw_only=True)
class _OnHiggs(Experiment):
    num_train: int = 20_000
    num_test: int = 10_000
    num_features: int
    kernel_ridge: float = 1e-3
    l2: float = 2e-2
    radii: tuple[float, ...] = (1.0, 0.1)
    """The paper's radius, then one at which the constraint binds."""
    dimensions: tuple[int, ...] = (30, 50, 100)
    segments: tuple[int, ...] = (4, 24, 24, 24, 24)

    def quick(self) -> Experiment:
        return dataclasses.replace(
            self, num_train=2000, num_test=2000, num_features=256, dimensions=(30,), segments=(100,)
        )

    def load(self, source: Source) -> Split:
        return load_higgs(self.num_train, self.num_test, source=source)

    def problem(self, data: Split, *, condition: float | None, metric_ridge: float = 0.0) -> KernelProblem:
        features = RandomFourierFeatures(0, data.train_inputs.shape[1], self.num_features)
        kernel = rsfw.FeatureKernel(features(data.train_inputs), self.kernel_ridge)
        diagonal = None if condition is None else np.geomspace(1, condition, self.num_train)
        return KernelProblem(
            rsfw.KernelLogistic(kernel, data.train_labels, self.l2),
            jnp.zeros(self.num_train, jnp.float32),
            features(data.test_inputs),
            data.test_labels,
            None if diagonal is None else jnp.asarray(diagonal, jnp.float32),
            metric_ridge,
        )

    def describe(self) -> str:
        return f"HIGGS, n = {self.num_train:,}, m = {self.num_features:,}"

    def _panels(self, runs_by_radius: list[list[Run]]) -> list[Panel]:
        return [
            Panel(panel_title("R", radius, is_papers=index == 0), runs)
            for index, (radius, runs) in enumerate(zip(self.radii, runs_by_radius, strict=True))
        ]


@dataclass(frozen=True, kw_only=True)
class FixedL(_OnHiggs):
    title = "Short steps with the smallest stable L of a grid"
    num_features: int = 10_000
    condition: float = 1e4
    grid: tuple[float, ...] = (1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2, 1e3)

    def run(self, data: Split, runner: Runner) -> list[Panel]:
        problem = self.problem(data, condition=self.condition)

        def selected(label: str, sections: SectionFamily, seeds: int | None, radius: float) -> Run:
            """The run of the smallest L that never raises the objective, or else that of the largest."""
            trials: list[Run] = []
            rejected: list[dict[str, float]] = []
            for lipschitz in sorted(self.grid):
                method = Method(sections, rsfw.ShortStep(lipschitz), seeds)
                trials += runner.run(label, problem, method, [radius], self.segments, trial=lipschitz)
                if trials[-1].first_increase is None:
                    break
                rejected.append({"lipschitz": lipschitz, "first_increase": trials[-1].first_increase})
            compile_seconds = sum(trial.compile_seconds for trial in trials)
            return dataclasses.replace(trials[-1], rejected=rejected, compile_seconds=compile_seconds)

        def runs(radius: float) -> list[Run]:
            return [
                selected("full FW", rsfw.Full(), None, radius),
                *(selected(f"RSFW d = {d}", rsfw.Haar(d), runner.seeds, radius) for d in self.dimensions),
                runner.run_default(problem, radius),
            ]

        return self._panels([runs(radius) for radius in self.radii])


def trace_bound(objective: rsfw.KernelLogistic) -> float:
    """A bound on the largest eigenvalue of K²/4n + λK, from λ_max(K) ≤ trace K."""
    kernel = objective.kernel
    squared_lengths = jnp.einsum("nm,nm->n", kernel.features, kernel.features, precision="highest")
    trace = float(jnp.sum(squared_lengths + kernel.ridge))
    return trace**2 / (4 * kernel.size) + float(objective.l2) * trace


@dataclass(frozen=True, kw_only=True)
class SectionCurvature(_OnHiggs):
    title = "A section's curvature against the ambient trace bound"
    num_features: int = 1024
    condition: float = 1e6
    safety: float = 1.5

    def run(self, data: Split, runner: Runner) -> list[Panel]:
        problem = self.problem(data, condition=self.condition)
        methods = {"full FW": Method(rsfw.Full(), rsfw.ShortStep(trace_bound(problem.objective)))}
        for d in self.dimensions:
            methods[f"RSFW d = {d}"] = Method(rsfw.Haar(d), rsfw.SectionCurvature(self.safety), runner.seeds)

        def runs(radius: float) -> list[Run]:
            papers = [
                runner.run(label, problem, methods[label], [radius], self.segments) for label in methods
            ]
            return [*(run for (run,) in papers), runner.run_default(problem, radius)]

        return self._panels([runs(radius) for radius in self.radii])


@dataclass(frozen=True, kw_only=True)
class MatrixFree(_OnHiggs):
    title = "A matrix-free ellipsoid against the feature-direct oracle"
    num_train: int = 50_000
    num_features: int = 8192
    kernel_ridge: float = 1e-8
    metric_ridge: float = 1e-10
    lipschitz: float = 200.0
    radii: tuple[float, ...] = (1.0, 0.3)
    dimensions: tuple[int, ...] = (100, 200, 400)
    segments: tuple[int, ...] = (10,) * 10
    crop_seconds: float = 60.0

    def run(self, data: Split, runner: Runner) -> list[Panel]:
        problem = self.problem(data, condition=None, metric_ridge=self.metric_ridge)
        step = rsfw.ShortStep(self.lipschitz)
        # One segment, because each call factors ΦᵀΦ again.
        full = [
            runner.run("full FW", problem, Method(rsfw.Full(), step), [radius], [sum(self.segments)])[0]
            for radius in self.radii
        ]
        default = [runner.run_default(problem, radius) for radius in self.radii]
        sweeps = [
            runner.run(
                f"RSFW d = {d}", problem, Method(SharedHaar(d), step, runner.seeds), self.radii, self.segments
            )
            for d in self.dimensions
        ]
        return self._panels([list(runs) for runs in zip(full, *sweeps, default, strict=True)])
