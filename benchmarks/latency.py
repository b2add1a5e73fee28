"""The first call of a small plain function on a ball, and a later one, each in a fresh process.

The suite runs this as its group "latency". Alone, `python benchmarks/latency.py rsfw` prints one sample.
"""

import functools
import json
import statistics
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from common import timed
from harness.problem import RTOL
from peers.first_order import jaxopt_solve
from problems.batches import LOGISTIC_RADIUS, logistic_data, logistic_loss, logistic_referee

import rsfw_jax as rsfw

NAME, SIZE = "plain function n=32", 32
CALLS = 200
JAXOPT_TOLERANCE = 1e-4
"""Enough for the gap that we certify, as the referee checks."""


def _ours(x0, *args):
    return rsfw.minimize(logistic_loss, x0, rsfw.Ball(LOGISTIC_RADIUS), args=args)


def _jaxopt(x0, *args):
    return jaxopt_solve(logistic_loss, x0, LOGISTIC_RADIUS, args, JAXOPT_TOLERANCE, accelerated=False)


def one_sample(method):
    """Seconds of the first call, of a later one, and of the solve alone, which is a call under `jit`."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    data = logistic_data(1, SIZE, np.float64)
    inputs = jax.block_until_ready([jnp.zeros(SIZE), *(jnp.asarray(array[0]) for array in data)])
    if method == "rsfw":
        calls = {"later call": lambda *inputs: _ours(*inputs).x}
        calls["solve alone"] = jax.jit(calls["later call"])
    else:
        calls = {"later call": jax.jit(_jaxopt)}  # Its eager call would compile afresh every time.
    first, x = timed(lambda: calls["later call"](*inputs))
    gap = float(logistic_referee(*data)(np.asarray(x)[None])[1][0])
    if not gap <= RTOL:
        raise ArithmeticError(f"{method} stopped at a relative gap of {gap:.1e}")
    rounds = [[timed(functools.partial(call, *inputs))[0] for call in calls.values()] for _ in range(CALLS)]
    return {
        "first call": first,
        **dict(zip(calls, map(statistics.median, np.transpose(rounds)), strict=True)),
    }


def measure(*, repeats, with_peers):
    samples = {"rsfw": [], "jaxopt projected gradient": []} if with_peers else {"rsfw": []}
    for _ in range(repeats):
        for method, taken in samples.items():
            output = subprocess.run([sys.executable, __file__, method], check=True, stdout=subprocess.PIPE)
            taken.append(json.loads(output.stdout))
    records = {
        method: {"goals": {goal: {"seconds": [each[goal] for each in taken]} for goal in taken[0]}}
        for method, taken in samples.items()
    }
    return {"ours": {"rsfw": records.pop("rsfw")}, "peers": records}


if __name__ == "__main__":
    print(json.dumps(one_sample(sys.argv[1])))
