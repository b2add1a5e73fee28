"""A progress bar fed from inside the compiled loop."""

import threading

import jax
from jax import Array
from tqdm import tqdm

from ..runtime.lanes import lane_max


class _Bar:
    """One bar for the process: runs on a device follow one another."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._bar: tqdm | None = None

    def update(self, done: Array, total: Array, value: Array) -> None:
        with self._lock:
            if self._bar is None:
                self._bar = tqdm(total=int(total), unit="step")
            self._bar.set_postfix_str(f"f={float(value):.7g}", refresh=False)
            self._bar.update(max(int(done) - self._bar.n, 0))

    def close(self, done: Array, value: Array, gap: Array) -> None:
        self.update(done, done, value)
        with self._lock:
            if self._bar is not None:
                self._bar.total = self._bar.n
                self._bar.set_postfix_str(f"f={float(value):.7g}, gap≤{float(gap):.2g}", refresh=False)
                self._bar.close()
            self._bar = None


_BAR = _Bar()


def show_step(done: Array, total: Array, value: Array) -> None:
    """Under `vmap` the bar follows the furthest lane and shows the worst value."""
    jax.debug.callback(_BAR.update, lane_max(done), lane_max(total), lane_max(value))


def show_end(done: Array, value: Array, gap: Array) -> None:
    jax.debug.callback(_BAR.close, lane_max(done), lane_max(value), lane_max(gap))
