"""Costs at the paper's sizes, on HIGGS in float32.

    RSFW_DATA=folder python benchmarks/scale.py {step,largest,guided,growth,structured,plain}

Run each in a process of its own: some measure peak memory or the first call.
"""

import argparse
import functools
import resource
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from common import hardware, higgs_objective, median_seconds, plain_kernel_logistic, steps_to, timed

import rsfw_jax as rsfw


def solver(objective, constraint, **options):
    x0 = jnp.zeros(objective.kernel.size, objective.kernel.features.dtype)
    return lambda max_steps, **more: rsfw.minimize(
        objective, x0, constraint, max_steps=max_steps, **options | more
    )


def seconds_per_step(solve, steps=10):
    solve(1).x.block_until_ready()
    return (median_seconds(lambda: solve(1 + steps)) - median_seconds(lambda: solve(1))) / steps


def product_seconds(function, *inputs):
    compiled = eqx.filter_jit(function)
    timed(lambda: compiled(*inputs))
    return median_seconds(lambda: compiled(*inputs), 7)


def step():
    """A Haar(100) step against its floor: one P @ Φ and three passes over Φ."""
    objective = higgs_objective(20_000, 4096, 1e-8, np.float32)
    features = objective.kernel.features
    ball, steps = objective.rkhs_ball(1.0, 1e-10), 5
    rules = rsfw.LineSearch(), rsfw.ShortStep(200.0)
    solvers = [solver(objective, ball, sections=rsfw.Haar(100), step=rule, rtol=0) for rule in rules]

    def one_round():
        block = product_seconds(jnp.matmul, jnp.ones((100, 20_000)), features)
        left = product_seconds(jnp.matmul, jnp.ones(20_000), features)
        right = product_seconds(jnp.matmul, features, jnp.ones(4096))
        floor = block + 1.5 * (left + right)
        return [seconds_per_step(solve, steps) / floor for solve in solvers]

    # The machine's speed drifts, so each round has its own floor.
    for rule, ratios in zip(rules, np.transpose([one_round() for _ in range(5)]), strict=True):
        print(
            f"{type(rule).__name__}: a step takes {np.median(ratios):.2f} times the floor "
            f"({ratios.min():.2f} to {ratios.max():.2f})"
        )


def largest():
    """The paper's largest case, at a radius that binds. Every iterate is checked in float64."""
    objective = higgs_objective(50_000, 8192, 1e-8, np.float32)
    features = objective.kernel.features
    iterates = []

    class Watched(rsfw.Directional):
        def size(self, segment):
            size = super().size(segment)
            jax.debug.callback(
                lambda a: iterates.append(np.array(a)),
                segment.position.point.vector + size * segment.direction,
            )
            return size

    radius = 0.3
    solve = solver(
        objective,
        objective.rkhs_ball(radius, 1e-10),
        sections=rsfw.Haar(100),
        step=Watched(),
        rtol=0,
    )
    seconds, solution = timed(lambda: solve(100))
    jax.effects_barrier()
    points, blocks = np.array(iterates, float), np.array_split(np.asarray(features), 100)
    weights = sum(
        piece @ block.astype(float)
        for piece, block in zip(np.array_split(points, 100, axis=1), blocks, strict=True)
    )
    worst = np.max(np.sum(weights**2, axis=1) + 1.01e-8 * np.sum(points**2, axis=1)) / radius**2
    print(
        f"R = {radius}: {len(iterates)} steps in {seconds:.1f} s, f = {solution.value:.6f}, "
        f"largest aᵀHa/R² = {worst:.8f}"
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"peak memory {peak / 1e9:.2f} GB, of which Φ is {features.nbytes / 1e9:.2f} GB")


def guided():
    """The default solver to 1e-4 on the RKHS ball, against products with K and against Haar(100) to 1e-2."""
    objective = higgs_objective(50_000, 8192, 1e-8, np.float32)
    vector, features = jnp.ones(50_000), objective.kernel.features
    plain = product_seconds(lambda features, vector: features @ (vector @ features), features, vector)
    tuned = product_seconds(objective.kernel, vector)
    print(f"a product with K: {plain:.3f} s as Φ @ (v @ Φ), {tuned:.3f} s as FeatureKernel does it")
    for radius in (1.0, 0.3):
        solve = solver(objective, objective.rkhs_ball(radius), rtol=0)
        first_call, _ = timed(lambda solve=solve: solve(1))
        values = [np.log(2), *(float(solve(steps).value) for steps in range(1, 5))]
        reference = solve(8)
        optimum = float(reference.value)
        steps = steps_to(values, optimum - float(reference.gap), 1e-4) or 5
        seconds = median_seconds(lambda solve=solve, steps=steps: solve(steps))
        certified, solution = timed(lambda solve=solve: solve(100, rtol=None))
        print(
            f"R = {radius}: first call {first_call:.1f} s; f* within {reference.gap:.1e}; "
            f"1e-4 after {steps} steps, "
            f"{seconds:.3f} s = {seconds / plain:.1f} plain or {seconds / tuned:.1f} tuned products; "
            f"{solution.status.name} after {solution.num_steps} steps, {certified:.3f} s"
        )
        haar = solver(objective, objective.rkhs_ball(radius), sections=rsfw.Haar(100), rtol=0, history=True)
        solution = haar(40)
        errors = (np.asarray(solution.history.value) - optimum) / (np.log(2) - optimum)
        per_step = seconds_per_step(
            solver(objective, objective.rkhs_ball(radius), sections=rsfw.Haar(100), rtol=0), 3
        )
        needed = steps_to(solution.history.value, optimum, 1e-2)
        outcome = f"reaches 1e-2 after {needed} steps" if needed else f"is at {errors[-1]:.1e} after 40 steps"
        print(
            f"  Haar(100) {outcome}, at {per_step:.2f} s each: "
            f"{(needed or 40) * per_step / seconds:.0f} times our time"
        )


def growth():
    """The first call, and a certified solve's time and memory at n and 10n."""
    figures = []
    # At this m neither Φ fits a CPU's cache.
    for size in (5000, 50_000):
        objective = higgs_objective(size, 4096, 1e-3, np.float32)
        constraint = rsfw.Ellipsoid(np.geomspace(1, 1e6, size))
        solve = solver(objective, constraint)
        compiling, _ = timed(lambda solve=solve: solve(0))
        seconds, solution = timed(lambda solve=solve: solve(1000))
        program = eqx.filter_jit(lambda *problem: solver(*problem)(10)).lower(objective, constraint).compile()
        memory = program.compiled.memory_analysis()
        figures.append((seconds, memory.temp_size_in_bytes + memory.output_size_in_bytes))
        print(
            f"n = {size}: compiling {compiling:.1f} s, {solution.status.name} after "
            f"{solution.num_steps} steps and {seconds:.1f} s, {figures[-1][1] / 1e6:.1f} MB beside Φ",
            flush=True,
        )
    print("growth: time {:.1f}, memory {:.1f}".format(*np.divide(figures[1], figures[0])))


def structured():
    """A step with 100 rows of each random family on the RKHS ball."""
    objective = higgs_objective(20_000, 4096, 1e-8, np.float32)
    for family in (rsfw.Haar, rsfw.SparseSign, rsfw.Coordinates):
        seconds = seconds_per_step(solver(objective, objective.rkhs_ball(), sections=family(100), rtol=0))
        print(f"{family.__name__}(100): {seconds * 1e3:.0f} ms a step")


def plain():
    """A plain function in a barely binding ellipsoid: the default against release 0.1's cache and sketch."""
    objective = higgs_objective(20_000, 10_000, 1e-8, np.float32)
    problem = plain_kernel_logistic, jnp.zeros(20_000), rsfw.Ellipsoid(np.geomspace(1, 1e4, 20_000))
    data = objective.kernel.features, objective.kernel.ridge, objective.loss.targets
    for name, sections in (("Guided()", rsfw.Guided()), ("Guided(sketch=63)", rsfw.Guided(sketch=63))):
        solve = functools.partial(rsfw.minimize, *problem, args=data, sections=sections)
        timed(functools.partial(solve, max_steps=0))
        seconds, solution = timed(solve)
        print(f"{name}: {solution.status.name} after {solution.num_steps} steps and {seconds:.1f} s")


if __name__ == "__main__":
    commands = {command.__name__: command for command in (step, largest, guided, growth, structured, plain)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("command", choices=commands)
    command = commands[parser.parse_args().command]
    print(hardware())
    command()
