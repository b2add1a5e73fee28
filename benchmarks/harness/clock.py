"""Clocks, and the conditions under which they run."""

import contextlib
import functools
import statistics
import subprocess
import sys
import time

import jax
from common import timed
from threadpoolctl import ThreadpoolController

SHORTEST_SAMPLE = 0.03
"""A quicker call is repeated for this many seconds, since a single one is at the scheduler's mercy."""
LONGEST_SPIN = 0.3
"""Seconds within which the threads of OpenBLAS and OpenMP stop spinning after their last job."""


def wait_until_idle(pause=0.005):
    """Wait for spinning threads, which would otherwise charge one method's work to the next."""
    for _ in range(int(LONGEST_SPIN / pause)):
        used = time.process_time()
        time.sleep(pause)
        if time.process_time() - used < pause / 4:
            return


def sample(call):
    """One timing of `call` in seconds, and its result."""
    wait_until_idle()
    times = []
    while sum(times) < SHORTEST_SAMPLE:
        seconds, result = timed(call)
        times.append(seconds)
    return statistics.median(times), result


@contextlib.contextmanager
def compile_clock():
    """Yields a function that gives the seconds which JAX has spent tracing and compiling in the block."""
    spans = []

    def listen(event, start, end, **_):
        if event.startswith("/jax/core/compile/"):
            spans.append((start, end))

    def seconds():
        total, reached = 0.0, 0.0
        for start, end in sorted(spans):  # Traces nest, so spans overlap.
            total += max(end - max(start, reached), 0.0)
            reached = max(reached, end)
        return total

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        yield seconds
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)


@functools.cache
def _thread_pools():
    """Looked up once, which is slow. Every peer has been imported by the time of the first use."""
    return ThreadpoolController()


def one_blas_thread():
    return _thread_pools().limit(limits=1, user_api="blas")


def numpy_threads_only():
    """NumPy and SciPy each bring an OpenBLAS, and the two fight for the cores when their calls alternate."""
    pools = _thread_pools()
    others = [pool["filepath"] for pool in pools.info() if "numpy" not in pool["filepath"]]
    return pools.select(filepath=others).limit(limits=1)


THREAD_SETTINGS = {
    "one BLAS thread": one_blas_thread,
    "NumPy's threads only": numpy_threads_only,
    "all threads": contextlib.nullcontext,
}
"""Every method may use every core. A peer may also leave BLAS threads idle, where that makes it quicker."""


@contextlib.contextmanager
def busy_neighbour():
    """Another process keeps one core busy. It ends by itself if it is orphaned."""
    spin = "import os\nparent = os.getppid()\nprint(flush=True)\nwhile os.getppid() == parent: pass"
    with subprocess.Popen([sys.executable, "-c", spin], stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            yield
        finally:
            process.kill()
