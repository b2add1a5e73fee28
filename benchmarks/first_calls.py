"""What each method costs to compile: a small logistic regression in float32, over each kind of set.

    python benchmarks/first_calls.py

Each first call is made in a fresh process, once with JAX's persistent cache empty and once with it filled.
"""

import json
import statistics
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
from common import timed
from problems.batches import logistic_data, logistic_loss
from reporting.tables import markdown_table

import rsfw_jax as rsfw

SIZE, ROUNDS, LATER_CALLS = 32, 3, 20
METRIC = np.eye(SIZE) + 1 / SIZE
CASES = {
    "Ball": lambda: {"constraint": rsfw.Ball(1.0)},
    "L1Ball": lambda: {"constraint": rsfw.L1Ball(1.0)},
    "dense Ellipsoid": lambda: {"constraint": rsfw.Ellipsoid(METRIC)},
    "SublevelSet": lambda: {"constraint": rsfw.SublevelSet(lambda x: jnp.sum(x**2 + x**4), 1.0)},
    "Ball & Bounds": lambda: {"constraint": rsfw.Ball(1.0) & rsfw.Bounds(-0.2, 0.2)},
    "Ball, with Haar(8)": lambda: {"constraint": rsfw.Ball(1.0), "sections": rsfw.Haar(8)},
}


def one_sample(case, cache):
    """The seconds of the first call, and the median of some later ones."""
    jax.config.update("jax_compilation_cache_dir", cache)
    data = tuple(jnp.asarray(array[0]) for array in logistic_data(1, SIZE, np.float32))
    x0, options = jnp.zeros(SIZE), CASES[case]()

    def solve():
        return rsfw.minimize(logistic_loss, x0, args=data, **options)

    first, solution = timed(solve)
    if not solution.success:
        raise ArithmeticError(f"{case}: {solution.status}")
    return first, statistics.median(timed(solve)[0] for _ in range(LATER_CALLS))


def cold_and_cached(case):
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, __file__, case, cache]
        (cold, later), (cached, _) = (json.loads(subprocess.check_output(command)) for _ in range(2))
    return cold, cached, 1e3 * later


def main():
    seconds = np.median([list(map(cold_and_cached, CASES)) for _ in range(ROUNDS)], axis=0)
    rows = [(case, *(f"{each:.1f}" for each in own)) for case, own in zip(CASES, seconds, strict=True)]
    print(markdown_table(["set", "first call, s", "from the persistent cache, s", "later call, ms"], rows))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(one_sample(*sys.argv[1:])))
    else:
        main()
