"""The stochastic method on HIGGS: its rate over many seeds, and the cost of a step against its batch.

The problem is logistic regression in a ball that binds. SciPy supplies the optimum.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special

import rsfw_jax as rsfw
from rsfw_jax.experiments import load_higgs

RADIUS, DIMENSION, A_MB = 0.5, 7, 10.0
CHECKPOINTS = np.array([25, 50, 100, 200, 400])


def logistic(x, signed_row):
    return jax.nn.softplus(-signed_row @ x)


def least_loss(rows):
    found = scipy.optimize.minimize(
        lambda x: np.logaddexp(0, -rows @ x).mean(),
        np.zeros(rows.shape[1]),
        jac=lambda x: -scipy.special.expit(-rows @ x) @ rows / len(rows),
        constraints={"type": "ineq", "fun": lambda x: RADIUS**2 - x @ x, "jac": lambda x: -2 * x},
        tol=1e-14,
    )
    if not found.success:
        raise RuntimeError(f"SciPy found no reference optimum: {found.message}")
    print(f"f* = {found.fun:.6f} at norm {np.linalg.norm(found.x):.4f}")
    return found.fun


def solve(rows, batch, sections, key, max_steps, step=None):
    objective, start = rsfw.FiniteSum(logistic, rows, batch), jnp.zeros(rows.shape[1])
    return rsfw.minimize(
        objective,
        start,
        rsfw.Ball(RADIUS),
        sections=sections,
        step=step,
        key=key,
        rtol=0.0,
        max_steps=max_steps,
    )


def rate(rows, seeds):
    least, growing = least_loss(rows), rsfw.GrowingBatch(A_MB, DIMENSION / rows.shape[1])
    methods = {"Haar, growing": (growing, rsfw.Haar(DIMENSION))}
    print(f"mean of f(x_k) - f* over {seeds} seeds, and its slope against k on logarithmic axes")
    print(f"{'k':16}", *(f"{k:9}" for k in CHECKPOINTS))
    print(f"{'growing b_k':16}", *(f"{int(growing(k)):9}" for k in CHECKPOINTS))
    for name, (batch, sections) in methods.items():

        @jax.jit
        def values(rows, steps, batch=batch, sections=sections):
            return jax.vmap(lambda key: solve(rows, batch, sections, key, steps).value)(jnp.arange(seeds))

        errors = np.array([values(rows, steps) for steps in CHECKPOINTS]) - least
        mean = errors.mean(axis=1)
        slope = np.polyfit(np.log(CHECKPOINTS), np.log(mean), 1)[0]
        spread = np.max(errors.std(axis=1) / mean) / seeds**0.5
        print(f"{name:16}", *(f"{error:9.2e}" for error in mean), f" slope {slope:.2f}, s.e. ≤ {spread:.0%}")


def certify(rows, seeds):
    print(f"steps to the default tolerance with the default step, over {seeds} seeds")
    for batch, sections in ((32, rsfw.Guided()), (32, rsfw.Haar(DIMENSION))):
        problem = rsfw.FiniteSum(logistic, rows, batch), jnp.zeros(rows.shape[1]), rsfw.Ball(RADIUS)
        runs = rsfw.sweep(*problem, seeds=seeds, sections=sections)
        print(
            f"  {type(sections).__name__}, batch {batch}: {runs.success.sum()} certified, "
            f"median {np.median(runs.num_steps):.0f} steps, most {runs.num_steps.max()}"
        )


def cost(rows, steps=200):
    rows, beta0 = jnp.asarray(rows), 1e-6

    def seconds(batch, steps):
        start = time.perf_counter()
        solution = jax.block_until_ready(solve(rows, batch, rsfw.Haar(DIMENSION), 0, steps, step=0.01))
        elapsed = time.perf_counter() - start
        if solution.num_steps != steps:
            raise RuntimeError(f"the run ended early: {solution.status}")
        return elapsed

    print(f"microseconds per step with one compiled program, over {len(rows):,} rows")
    for size in (128, 512, 2048, 8192, 32768, len(rows)):
        # With so small a β₀ the batch hardly grows during the run.
        batch = rsfw.GrowingBatch((2 / beta0) ** 2 / (size - 0.5), beta0)
        long, short = (min(seconds(batch, count) for _ in range(3)) for count in (steps + 1, 1))
        print(f"  b_k = {size:6}: {1e6 * (long - short) / steps:8.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=["rate", "certify", "cost"])
    parser.add_argument("--rows", type=int, default=60_000)
    parser.add_argument("--seeds", type=int, default=32)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    split = load_higgs(arguments.rows, 0)
    signed_rows = split.train_inputs * split.train_labels[:, None]
    if arguments.measure == "rate":
        rate(signed_rows, arguments.seeds)
    elif arguments.measure == "certify":
        certify(signed_rows, arguments.seeds)
    else:
        cost(signed_rows)
