"""A user's set and objective, from examples/, beside the built-in ones that they mirror.

python benchmarks/own_parts.py
"""

import runpy
import statistics
from pathlib import Path

import jax
import jax.numpy as jnp
from common import hardware, timed

import rsfw_jax as rsfw

SAMPLES, SIZE, ROUNDS = 20_000, 1000, 15


def example(name):
    return runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"own_{name}.py"))


def main():
    design = jax.random.normal(jax.random.key(0), (SAMPLES, SIZE)) * jnp.geomspace(1, 0.01, SIZE)
    signs = jnp.sign(design.sum(1) + 5 * jax.random.normal(jax.random.key(1), (SAMPLES,)))
    weights, radius = jnp.geomspace(100, 1, SIZE), jnp.array(10.0)
    model, ellipsoid = rsfw.LinearModel(design, signs, "logistic"), rsfw.Ellipsoid(weights, radius)
    problems = {
        "built in": (model, ellipsoid),
        "own set": (model, example("set")["WeightedBall"](weights, radius)),
        "own objective": (example("objective")["Logistic"](design, signs), ellipsoid),
    }

    def solve(name):
        objective, constraint = problems[name]
        return rsfw.minimize(objective, jnp.zeros(SIZE), constraint)

    solutions = {name: solve(name) for name in problems}
    rounds = [{name: timed(lambda name=name: solve(name))[0] for name in problems} for _ in range(ROUNDS)]
    print(hardware())
    for name, solution in solutions.items():
        ratios = [each[name] / each["built in"] for each in rounds]
        print(
            f"{name}: {solution.status.name} at {solution.value:.6f} in {solution.num_steps} steps, "
            f"{statistics.median(each[name] for each in rounds):.3f} s, ratio {statistics.median(ratios):.2f}"
        )


if __name__ == "__main__":
    main()
