"""Running a method in timed segments, each continued from the last and saved."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import rsfw_jax as rsfw
from rsfw_jax.experiments.paper import clock
from rsfw_jax.experiments.paper.checkpoints import Checkpoint, Checkpoints
from rsfw_jax.experiments.paper.programs import Method, Problem, compile_segment, default_method, segment
from rsfw_jax.experiments.paper.results import DEFAULT_SOLVER, ResultsError, Run

# A step counts as an increase if it raises f by more than this many times ε·|f|.
_ROUNDING_UNITS = 8
_DEFAULT_SOLVER_STEPS = 200


def first_increase(values: Sequence[Sequence[float]], dtype: Any) -> int | None:
    """The first step at which some seed's objective rose by more than rounding."""
    curves = np.asarray(values)
    rounding = _ROUNDING_UNITS * np.finfo(dtype).eps * np.abs(curves[:, :-1])
    steps = np.flatnonzero(np.any(np.diff(curves) > rounding, axis=0))
    return int(steps[0]) + 1 if len(steps) else None


def _finite_or_none(numbers: jax.Array) -> list[float | None]:
    return [number if math.isfinite(number) else None for number in numbers.tolist()]


def _record(run: Run, method: Method, solution: rsfw.Solution, ticks: list[clock.Tick], taken: int) -> None:
    """Add a segment on one set to its run."""
    assert solution.history is not None
    values = solution.history.value[:, : taken + 1]
    if not np.isfinite(values).all():
        raise ResultsError(f"{run.label} could not be run. {solution.status}")
    earlier = run.values or values[:, :1].tolist()
    run.values = [old + new for old, new in zip(earlier, values[:, 1:].tolist(), strict=True)]
    run.seconds = clock.extend_times(run.seconds, ticks, taken)
    run.gap_steps.append(len(run.seconds) - 1)
    run.gaps.append(_finite_or_none(solution.gap))
    run.statuses = solution.status.name
    run.multipliers = _finite_or_none(solution.multiplier)
    run.num_steps = solution.num_steps.tolist()
    unit_steps = np.sum(solution.history.step_size == 1, axis=1)
    run.num_unit_steps = (unit_steps + (run.num_unit_steps or 0)).tolist()
    run.first_increase = first_increase(run.values, values.dtype)
    if isinstance(method.step, rsfw.ShortStep):
        run.lipschitz = float(method.step.lipschitz)
    elif isinstance(method.step, rsfw.SectionCurvature):
        run.lipschitz = float(method.step.safety) * float(np.mean(solution.state.rule_memory))


def _restored(leaves: list[np.ndarray], *first_segment: Any) -> Any:
    expected, structure = jax.tree.flatten(eqx.filter_eval_shape(segment, *first_segment).state)
    if [(leaf.shape, leaf.dtype) for leaf in leaves] != [(leaf.shape, leaf.dtype) for leaf in expected]:
        raise ResultsError("The unfinished run comes from another version of the solver. Use --fresh.")
    return jax.tree.unflatten(structure, [jnp.asarray(leaf) for leaf in leaves])


@dataclasses.dataclass(frozen=True)
class Runner:
    """Runs the methods of one experiment. `time_limit` is in seconds of method time per seed."""

    checkpoints: Checkpoints
    seeds: int
    time_limit: float | None = None
    prefix: str = ""
    """The start of each run's name. It keeps apart the runs of one method on several problems."""

    def run_default(self, problem: Problem, bound: float) -> Run:
        method, segments = default_method(), [_DEFAULT_SOLVER_STEPS]
        return self.run(DEFAULT_SOLVER, problem, method, [bound], segments, in_paper=False)[0]

    def run(
        self,
        label: str,
        problem: Problem,
        method: Method,
        bounds: Sequence[float],
        segments: Sequence[int],
        *,
        trial: float | None = None,
        window: float | None = None,
        in_paper: bool = True,
    ) -> list[Run]:
        """One run for each bound, made together in segments of the given lengths.

        A run that is the `trial` of a step constant ends with the first segment that raises the objective.
        A run with a `window` repeats its last segment until its method time per seed has passed `window`.
        """
        name = f"{self.prefix}{label}, bound {' and '.join(f'{bound:g}' for bound in bounds)}"
        name += "" if trial is None else f", L = {trial:g}"
        runs, finished, leaves = self.checkpoints.load(name) or Checkpoint(
            [Run(label, sets_sharing_time=len(bounds), in_paper=in_paper) for _ in bounds], False, []
        )
        if finished:
            return runs
        fixed = (problem, method, jnp.asarray(np.asarray(bounds, problem.start.dtype)))
        state = _restored(leaves, *fixed, segments[0], None) if leaves else None
        first, horizon = runs[0], sum(segments) if window is None else math.inf
        time_limit = min(self.time_limit or math.inf, window or math.inf)
        with tqdm(desc=name, total=horizon, initial=len(first.seconds) - 1, unit="step") as bar:
            while not finished:
                arguments = (*fixed, segments[min(len(first.gap_steps), len(segments) - 1)], state)
                program, compile_seconds = compile_segment(*arguments)
                jax.block_until_ready(arguments)
                with clock.ticking(lambda index: bar.update(min(index + 1, horizon) - bar.n)) as ticks:
                    on_device = jax.block_until_ready(program(*arguments))
                state, solution = on_device.state, jax.device_get(on_device)

                taken = int(solution.num_steps.max()) - (len(first.seconds) - 1)
                for index, run in enumerate(runs):
                    on_this_set = jax.tree.map(lambda leaf, index=index: leaf[index], solution)
                    _record(run, method, on_this_set, ticks, taken)
                    run.compile_seconds += compile_seconds
                finished = (
                    (window is None and len(first.gap_steps) == len(segments))
                    or not any("MAX_STEPS" in run.statuses for run in runs)
                    or first.seconds_per_seed[-1] >= time_limit
                    or (trial is not None and first.first_increase is not None)
                )
                if finished:
                    for run, points in zip(runs, solution.x, strict=True):
                        shares = [share for x in points if (share := problem.accuracy(x)) is not None]
                        run.accuracies = shares or None
                leaves = [] if finished else jax.tree.leaves(solution.state)
                self.checkpoints.save(name, Checkpoint(runs, finished, leaves))
        return runs
