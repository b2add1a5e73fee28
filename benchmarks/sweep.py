"""The time per seed in a sweep, against one seed alone, on HIGGS with the RKHS ball in float32.

python benchmarks/sweep.py [--cases haar4 guided haar100] [--seeds 32] [--repeats 3]
"""

import argparse
import functools
import time

import jax
import jax.numpy as jnp

import rsfw_jax as rsfw
from rsfw_jax.experiments import RandomFourierFeatures, load_higgs

# Haar runs take a fixed number of steps. Guided runs stop at the default tolerance, as a user's would.
CASES = {
    "haar4": {"sections": rsfw.Haar(4), "rtol": 0.0, "max_steps": 20},
    "guided": {},
    "haar100": {"sections": rsfw.Haar(100), "rtol": 0.0, "max_steps": 2},
}


def best_time(solve, repeats):
    """The least of `repeats` timings, after a call with no steps that compiles."""
    jax.block_until_ready(solve(max_steps=0))
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        solution = jax.block_until_ready(solve())
        times.append(time.perf_counter() - start)
    return min(times), solution


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--features", type=int, default=4_096)
    parser.add_argument("--seeds", type=int, default=32)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()

    inputs, labels, _, _ = load_higgs(options.rows, 0)
    features = RandomFourierFeatures(0, inputs.shape[1], options.features)(inputs)
    objective = rsfw.KernelLogistic(rsfw.FeatureKernel(features, 1e-8), labels, 1e-4)
    problem = (objective, jnp.zeros(options.rows, jnp.float32), objective.rkhs_ball(1.0))
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, features {features.shape}")
    print("case       steps   alone (s)   sweep (s)   per seed / alone   lane 0 / alone - 1")
    for case in options.cases:
        one = functools.partial(rsfw.minimize, *problem, **CASES[case])
        many = functools.partial(rsfw.sweep, *problem, seeds=options.seeds, **CASES[case])
        (alone, run), (together, runs) = best_time(one, options.repeats), best_time(many, options.repeats)
        print(
            f"{case:8} {int(run.num_steps):3} {int(runs.num_steps.max()):3} {alone:11.3f} {together:11.3f} "
            f"{together / options.seeds / alone:18.3f} {float(runs.value[0] / run.value - 1):20.1e}",
            flush=True,
        )


if __name__ == "__main__":
    main()
