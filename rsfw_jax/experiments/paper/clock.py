"""Reading the clock after each step, from inside the compiled loop.

A run is a series of *segments*, each one call of `minimize` or `sweep` continued through `state=`. A call
begins with set-up and ends with a certificate, so timing whole calls would charge the method for both in
every segment. The *method time* leaves out compilation, which happens before the clock starts, and the
certified gap after each segment's last step. It includes the certificates that the default solver tries
between steps, and the set-up once (see `extend_times`).
"""

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from rsfw_jax.extend import Move, Rule, Section, lane_max


class Tick(NamedTuple):
    step_index: int
    seconds: float
    """Since the clock was started."""


# A compiled program holds its callback for ever, so the listener is looked up when it fires.
_listeners: list[Callable[[int], None]] = []


def _tick(step_index: Array, _finished_value: Array) -> None:
    for listener in _listeners:
        listener(int(step_index))


class Clocked(Rule):
    """`rule`, reporting the end of each step to `ticking`."""

    rule: Rule

    def init_memory(self, dtype: Any) -> Any:
        return self.rule.init_memory(dtype)

    def find_fault(self) -> Array:
        return self.rule.find_fault()

    def take_step(self, section: Section, memory: Any) -> tuple[Move, Any]:
        move, memory = self.rule.take_step(section, memory)
        # Passing the new value makes the callback wait for the step's work.
        jax.debug.callback(_tick, lane_max(section.position.step_index), lane_max(move.evaluation.value))
        return move, memory


@contextlib.contextmanager
def ticking(on_step: Callable[[int], Any]) -> Iterator[list[Tick]]:
    """Start the clock, and collect the ticks of the `Clocked` rules that run meanwhile."""
    ticks: list[Tick] = []

    def listener(step_index: int) -> None:
        ticks.append(Tick(step_index, time.perf_counter() - started))
        on_step(step_index)

    _listeners.append(listener)
    started = time.perf_counter()
    try:
        yield ticks
        jax.effects_barrier()
    except jax.errors.JaxRuntimeError as error:
        # A Ctrl-C that lands inside a callback comes out as a failure of the program.
        if "KeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        raise
    finally:
        _listeners.remove(listener)


def extend_times(seconds: Sequence[float], ticks: Sequence[Tick], num_steps: int) -> list[float]:
    """The method times `seconds`, one for each iterate so far, followed by those of a segment's steps.

    A run's first step is charged everything since the call began, so the set-up counts once: the
    factorisation of ΦᵀΦ, the default solver's sketch, and the first evaluation and check of the start. A
    later segment repeats the set-up, so its first step is charged the median of its other steps.
    """
    if num_steps == 0:
        return list(seconds)
    steps_before = len(seconds) - 1
    durations = np.zeros(num_steps)
    # Seeds can fall out of step, and then several ticks belong to one step of the furthest seed.
    positions = np.clip([tick.step_index - steps_before for tick in ticks], 0, num_steps - 1)
    np.add.at(durations, positions, np.diff([0.0, *(tick.seconds for tick in ticks)]))
    if steps_before:
        durations[0] = np.median(durations[1:]) if num_steps > 1 else seconds[-1] - seconds[-2]
    return [*seconds, *(seconds[-1] + np.cumsum(durations)).tolist()]
