"""The three kernel-logistic experiments on HIGGS, in float32."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

import rsfw_jax as rsfw
from rsfw_jax.experiments.data.datasets import Split, load_higgs
from rsfw_jax.experiments.data.features import RandomFourierFeatures
from rsfw_jax.experiments.data.sources import Source
from rsfw_jax.experiments.paper.experiment import Experiment, bounded_panel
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
    bandwidth: float = math.sqrt(14)
    """The σ of the kernel exp(−‖x − y‖²/2σ²). With 28 inputs, this is the usual exp(−‖x − y‖²/28)."""
    radii: tuple[float, ...]
    """The paper's radius, then one at which the constraint binds."""
    dimensions: tuple[int, ...] = (30, 50, 100)
    segments: tuple[int, ...] = (4, 24, 24, 24, 24)

    def quick(self) -> Experiment:
        return dataclasses.replace(
            self, num_train=2000, num_test=2000, num_features=256, dimensions=(30,), segments=(100,)
        )

    def load(self, source: Source) -> Split:
        return load_higgs(self.num_train, self.num_test, source=source)

    def _problem(self, data: Split, diagonal: Array | None, metric_ridge: float) -> KernelProblem:
        num_inputs = data.train_inputs.shape[1]
        features = RandomFourierFeatures(0, num_inputs, self.num_features, bandwidth=self.bandwidth)
        kernel = rsfw.FeatureKernel(features(data.train_inputs), self.kernel_ridge)
        return KernelProblem(
            rsfw.KernelLogistic(kernel, data.train_labels, self.l2),
            jnp.zeros(self.num_train, jnp.float32),
            features(data.test_inputs),
            data.test_labels,
            diagonal,
            metric_ridge,
        )

    def _sizes(self) -> str:
        return f"HIGGS, n = {self.num_train:,}, m = {self.num_features:,}"

    def describe(self) -> str:
        return f"{self._sizes()}, bandwidth {self.bandwidth:.4g}"

    def _panels(self, runs_by_radius: list[list[Run]]) -> list[Panel]:
        return [
            bounded_panel("R", radius, runs, is_papers=index == 0)
            for index, (radius, runs) in enumerate(zip(self.radii, runs_by_radius, strict=True))
        ]


@dataclass(frozen=True, kw_only=True)
class _OnDiagonalEllipsoid(_OnHiggs):
    condition: float
    diagonal_scale: float = 1.0
    """The diagonal's largest entry. The entries are log-spaced."""

    def with_choices(self, **choices: float) -> Experiment:
        """The radii that we add follow the diagonal's scale, so that their sets stay the same and bind."""
        growth = math.sqrt(choices.get("diagonal_scale", self.diagonal_scale) / self.diagonal_scale)
        papers, *added = self.radii
        scaled = dataclasses.replace(self, radii=(papers, *(growth * radius for radius in added)))
        return Experiment.with_choices(scaled, **choices)

    def problem(self, data: Split) -> KernelProblem:
        diagonal = np.geomspace(self.diagonal_scale / self.condition, self.diagonal_scale, self.num_train)
        return self._problem(data, jnp.asarray(diagonal, jnp.float32), 0.0)

    def describe(self) -> str:
        smallest = self.diagonal_scale / self.condition
        return f"{super().describe()}, diagonal from {smallest:g} to {self.diagonal_scale:g}"


@dataclass(frozen=True, kw_only=True)
class FixedL(_OnDiagonalEllipsoid):
    title = "Short steps with the smallest stable L of a grid"
    num_features: int = 10_000
    condition: float = 1e4
    radii: tuple[float, ...] = (1.0, 1e-3)
    grid: tuple[float, ...] = (1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2, 1e3)
    segments: tuple[int, ...] = (4,) + (12,) * 8
    """The segments are short, because a rejected L is abandoned only when a segment ends."""

    def select(
        self, problem: KernelProblem, radius: float, dimensions: Sequence[int], runner: Runner
    ) -> list[Run]:
        """For each method, the run of the smallest L that never raises f, or else that of the largest."""

        def selected(label: str, sections: SectionFamily, seeds: int | None) -> Run:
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

        return [
            selected("full FW", rsfw.Full(), None),
            *(selected(f"RSFW d = {d}", rsfw.Haar(d), runner.seeds) for d in dimensions),
        ]

    def run(self, data: Split, runner: Runner) -> list[Panel]:
        problem = self.problem(data)

        def runs(radius: float, dimensions: Sequence[int]) -> list[Run]:
            return [*self.select(problem, radius, dimensions, runner), runner.run_default(problem, radius)]

        # A step costs in proportion to d, so the sets that the paper lacks get only the first d.
        papers, *added = self.radii
        return self._panels(
            [runs(papers, self.dimensions), *(runs(radius, self.dimensions[:1]) for radius in added)]
        )


@dataclass(frozen=True, kw_only=True)
class SelectedL(FixedL):
    """The grid search of `FixedL` at the paper's radius, with a panel for each pair of choices."""

    title = "How the selected L moves with the bandwidth and the diagonal's scale"
    radii: tuple[float, ...] = (1.0,)
    dimensions: tuple[int, ...] = (30,)
    pairs: tuple[tuple[float, float], ...] = (
        (math.sqrt(28), 1.0),
        (math.sqrt(14), 1e4),
        (math.sqrt(28), 1e4),
    )
    """Bandwidths and diagonal scales. They differ from those of `FixedL` in one, the other, and both."""

    def with_choices(self, **choices: float) -> Experiment:
        """With a choice, the table has just the one row."""
        pair = (choices.get("bandwidth", self.bandwidth), choices.get("diagonal_scale", self.diagonal_scale))
        return dataclasses.replace(self, pairs=(pair,)) if choices else self

    def describe(self) -> str:
        return self._sizes()

    def run(self, data: Split, runner: Runner) -> list[Panel]:
        def panel(bandwidth: float, scale: float) -> Panel:
            title = f"bandwidth {bandwidth:.4g}, diagonal from {scale / self.condition:g} to {scale:g}"
            problem = dataclasses.replace(self, bandwidth=bandwidth, diagonal_scale=scale).problem(data)
            named = dataclasses.replace(runner, prefix=f"{title}: ")
            return Panel(title, self.select(problem, self.radii[0], self.dimensions, named))

        return [panel(*pair) for pair in self.pairs]


def trace_bound(objective: rsfw.KernelLogistic) -> float:
    """A bound on the largest eigenvalue of K²/4n + λK, from λ_max(K) ≤ trace K."""
    kernel = objective.kernel
    squared_lengths = jnp.einsum("nm,nm->n", kernel.features, kernel.features, precision="highest")
    trace = float(jnp.sum(squared_lengths + kernel.ridge))
    return trace**2 / (4 * kernel.size) + float(objective.l2) * trace


@dataclass(frozen=True, kw_only=True)
class SectionCurvature(_OnDiagonalEllipsoid):
    title = "A section's curvature against the ambient trace bound"
    num_features: int = 1024
    condition: float = 1e6
    radii: tuple[float, ...] = (1.0, 1e-4)
    safety: float = 1.5

    def run(self, data: Split, runner: Runner) -> list[Panel]:
        problem = self.problem(data)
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

    def problem(self, data: Split) -> KernelProblem:
        return self._problem(data, None, self.metric_ridge)

    def run(self, data: Split, runner: Runner) -> list[Panel]:
        problem = self.problem(data)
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
