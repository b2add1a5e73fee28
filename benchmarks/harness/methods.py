"""The three kinds of method. Each rehearses off the record, to find its cheapest call that meets each goal.

`rehearse(judge, limits)` takes a time limit for each goal, and gives a `Plan` or a `Miss` for each. So the
timed calls hold no checks, and a peer is stopped at the very moment that an oracle would stop it.
"""

import contextlib
import dataclasses
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from common import timed

import rsfw_jax as rsfw
from harness.problem import CERTIFIED

DEFAULT_MAX_STEPS = 1000
TOLERANCES = tuple(10.0 ** (-half / 2) for half in range(2, 29))
"""A peer's own stopping tolerance is tightened by half a decade at a time."""
JUDGING_INTERVAL = 1.02
"""A verdict costs a gradient, so a long run is judged only when its count of iterates has grown by this."""
TRIAL_ITERATES = 5
"""Enough to compare thread settings."""


class Plan(NamedTuple):
    call: Callable[[], Any]
    seconds: float
    effort: str


class Miss(NamedTuple):
    reason: str
    cut_off: float | None = None
    """The seconds after which a peer was stopped, and so a lower bound on its time."""


def _unchanged(answer):
    return answer


def _shortfall(verdict):
    return f"error {verdict.error:.1e}" + ("" if verdict.gap is None else f", gap {verdict.gap:.1e}")


class _Stop(Exception):
    pass


def run_until(run, finished):
    """The first iterate of `run(report)` for which `finished(count, iterate)` holds, or else the last."""
    count, last = 0, None

    def report(iterate):
        nonlocal count, last
        count, last = count + 1, iterate
        if finished(count, iterate):
            raise _Stop

    with contextlib.suppress(_Stop):
        run(report)
    return last


@dataclasses.dataclass
class Iterative:
    """A peer whose `run(report)` reports each iterate, for as long as it is allowed to."""

    name: str
    run: Callable
    answer: Callable = _unchanged
    """From an iterate to the referee's variables. It is not timed."""
    certifies: bool = True
    """False for a peer that solves a nearby problem, which need not be waited for."""

    def iterate(self, number):
        return run_until(self.run, lambda count, _: count >= number)

    def trial(self):
        return self.iterate(TRIAL_ITERATES)

    def rehearse(self, judge, limits):
        elapsed, judged, verdict = 0.0, 0, None
        outcomes = {goal: Miss("not tried") for goal in limits if goal == CERTIFIED and not self.certifies}

        def finished(count, iterate):
            nonlocal elapsed, judged, verdict, resumed
            elapsed += time.perf_counter() - resumed
            if count >= JUDGING_INTERVAL * judged:
                judged, verdict = count, judge(self.answer(iterate))
                for goal in limits.keys() - outcomes.keys():
                    if verdict.meets(goal):
                        call = functools.partial(self.iterate, count)
                        outcomes[goal] = Plan(call, elapsed, f"{count} iterates")
                    elif elapsed > limits[goal]:
                        outcomes[goal] = Miss(
                            f"over {limits[goal]:.2g} s: {_shortfall(verdict)}", limits[goal]
                        )
            resumed = time.perf_counter()
            return len(outcomes) == len(limits)

        resumed = time.perf_counter()
        run_until(self.run, finished)
        ended = Miss(f"stopped: {_shortfall(verdict) if verdict else 'no iterate'}")
        return {goal: outcomes.get(goal, ended) for goal in limits}


@dataclasses.dataclass
class SelfStopping:
    """A peer whose `solve(tolerance)` stops by itself. It gets the loosest tolerance that meets the goal."""

    name: str
    solve: Callable
    tolerances: Sequence = TOLERANCES
    """`(None,)` for a direct method."""
    answer: Callable = _unchanged
    count_products: Callable | None = None
    """Reads the number of Hessian products from a result."""
    trial_tolerance: float | None = None
    """For comparing thread settings, if even the first tolerance takes long."""

    def trial(self):
        return self.solve(self.trial_tolerance or self.tolerances[0])

    def rehearse(self, judge, limits):
        outcomes = {}
        for tolerance in self.tolerances:
            call = functools.partial(self.solve, tolerance)
            seconds, result = timed(call)
            verdict = judge(self.answer(result))
            effort = "direct" if tolerance is None else f"tolerance {tolerance:.0e}"
            if self.count_products:
                effort = f"{self.count_products(result)} products"
            for goal in limits.keys() - outcomes.keys():
                if verdict.meets(goal):
                    outcomes[goal] = Plan(call, seconds, effort)
                elif seconds > limits[goal]:
                    outcomes[goal] = Miss(f"over {limits[goal]:.2g} s: {_shortfall(verdict)}", limits[goal])
            if len(outcomes) == len(limits):
                break
        return {goal: outcomes.get(goal, Miss(f"stopped: {_shortfall(verdict)}")) for goal in limits}


@dataclasses.dataclass
class Ours:
    """Whole calls of `solve(max_steps)`, which gives a `Solution`: the closing certificate is timed too."""

    name: str
    solve: Callable
    to_referee: Callable = _unchanged
    conditions: Callable = contextlib.nullcontext

    def answer(self, solution):
        return self.to_referee(np.asarray(solution.x, float))

    def rehearse(self, judge, limits):
        timed(lambda: self.solve(0))

        @functools.cache
        def attempt(steps):
            seconds, solution = timed(lambda: self.solve(steps))
            return seconds, solution, judge(self.answer(solution))

        return {goal: self._plan(attempt, goal, limit) for goal, limit in limits.items()}

    def _plan(self, attempt, goal, limit):
        def meets(steps):
            _, solution, verdict = attempt(steps)
            return verdict.meets(goal) and (goal != CERTIFIED or np.all(solution.success))

        # A compiled solve cannot be interrupted, so its steps are raised as far as the time limit allows.
        too_few, steps = 0, 1
        while not meets(steps):
            seconds, solution, verdict = attempt(steps)
            taken = int(np.max(solution.num_steps))
            more = min(4 * steps, DEFAULT_MAX_STEPS, int(steps * limit / seconds))
            if taken < steps or more < 1.2 * steps:
                return Miss(f"{statuses(solution)}, {taken} steps, {seconds:.2g} s: {_shortfall(verdict)}")
            too_few, steps = steps, more
        while goal != CERTIFIED and steps > max(too_few + 1, JUDGING_INTERVAL * too_few):
            middle = (too_few + steps) // 2
            too_few, steps = (too_few, middle) if meets(middle) else (middle, steps)
        seconds, solution, _ = attempt(steps)
        # To a certified stop, the timed call is the one that users make.
        call = functools.partial(self.solve, DEFAULT_MAX_STEPS if goal == CERTIFIED else steps)
        return Plan(call, seconds, f"{int(np.max(solution.num_steps))} steps")


def statuses(solution):
    """The names of the statuses other than success, over all lanes."""
    codes = set(np.ravel(solution.status.code).tolist()) - {int(rsfw.Status.SUCCESS.code)}
    known = (getattr(rsfw.Status, name) for name in dir(rsfw.Status) if name.isupper())
    return " and ".join(status.name for status in known if int(status.code) in codes) or "SUCCESS"


def eager(fun, x0, constraint, *args):
    """`solve(max_steps)` as a plain call of `minimize` with its defaults."""
    return lambda steps: rsfw.minimize(fun, x0, constraint, args=args, max_steps=steps)


@functools.partial(jax.jit, static_argnums=0)
def _jitted_minimize(rest, arrays, steps):
    fun, x0, constraint, args, options = eqx.combine(jax.tree.unflatten(*rest[:2]), rest[2].unflatten(arrays))
    solution = rsfw.minimize(fun, x0, constraint, args=args, max_steps=steps, **options)
    return dataclasses.replace(solution, state=None)


def jitted(fun, x0, constraint, *args, **options):
    """The same inside the caller's `jit`, which returns all but the state for continuing the run."""
    data, others = eqx.partition((fun, x0, constraint, args, options), eqx.is_array)
    (arrays, of_arrays), (leaves, structure) = jax.tree.flatten(data), jax.tree.flatten(others)
    rest, arrays = (structure, tuple(leaves), of_arrays), jax.device_put(arrays)
    return lambda steps: _jitted_minimize(rest, arrays, np.asarray(steps))
