"""A progress bar fed from inside the compiled loop."""

import threading
import warnings

import jax
import jax.numpy as jnp
from jax import Array
from tqdm import tqdm

from ..runtime.lanes import lane_max

# A callback costs as much as several cheap steps. So updates are spaced by about the smaller of
# (steps so far)/`_UPDATES_PER_LENGTH` and max_steps/`_UPDATES_PER_LIMIT`.
_UPDATES_PER_LENGTH, _UPDATES_PER_LIMIT = 16, 100


class _Bar:
    """The progress bar. One serves the whole process, since the runs on a device are sequential."""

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


def _can_call_back() -> bool:
    """JAX puts a callback's arguments on a CPU device, and there is none under `JAX_PLATFORMS=cuda`."""
    try:
        return bool(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return False


def show_step(done: Array, total: Array, value: Array) -> None:
    """Update the bar. Under `vmap` it follows the furthest lane and shows the worst value."""
    if not _can_call_back():
        return
    done, total, value = lane_max(done), lane_max(total), lane_max(value)
    spacing = jnp.maximum(jnp.minimum(done // _UPDATES_PER_LENGTH, total // _UPDATES_PER_LIMIT), 1)
    stride = 1 << (jnp.iinfo(spacing.dtype).bits - 1 - jax.lax.clz(spacing))  # A power of two.
    jax.lax.cond(
        done % stride == 0, lambda: jax.debug.callback(_BAR.update, done, total, value), lambda: None
    )


def show_end(done: Array, value: Array, gap: Array) -> None:
    if _can_call_back():
        jax.debug.callback(_BAR.close, lane_max(done), lane_max(value), lane_max(gap))
    else:
        message = "progress=True shows no steps without JAX's CPU backend. Set JAX_PLATFORMS=cuda,cpu."
        warnings.warn(message, RuntimeWarning, stacklevel=1)
