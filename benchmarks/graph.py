"""Graph learning on Covertype: the default solver, `Full`, and L-BFGS-B on the penalised form.

RSFW_DATA=folder python benchmarks/graph.py
"""

import argparse
import contextlib
import time

import equinox as eqx
import jax
import numpy as np
import scipy.optimize
from common import hardware, median_seconds, steps_to, timed

import rsfw_jax as rsfw
from rsfw_jax.experiments import knn_laplacian, load_covertype
from rsfw_jax.solver.iteration import advance, first_iterate
from rsfw_jax.solver.task import make_task

MU, GAMMA, BETA4, ERROR = 1e-6, 0.05, 0.01, 1e-4


class _Reached(Exception):
    pass


def penalised_lbfgs(laplacian, indices, labels, level, target, inner_tolerance):
    """Seconds until an iterate, scaled into the set, has a value below `target`.

    The multiplier starts at zero, and is then found by the secant method on log energy against log
    multiplier. Each solve is warm-started, and the checks of its iterates are not timed.
    """
    size, untimed = laplacian.shape[0], 0.0

    def parts(u):
        image = MU * u + GAMMA * (laplacian @ u)
        cubes = BETA4 * u * u * u
        return u @ image / 2, u @ cubes / 4, image + cubes

    def penalised(u, multiplier):
        errors = u[indices] - labels
        quadratic, quartic, normal = parts(u) if multiplier else (0, 0, np.zeros(size))
        gradient = len(labels) * multiplier * normal
        gradient[indices] += errors
        return errors @ errors / 2 + len(labels) * multiplier * (quadratic + quartic), gradient

    def check(u):
        nonlocal untimed
        start = time.perf_counter()
        quadratic, quartic, _ = parts(u)
        shrink = min(1, np.sqrt(2 * level / (quadratic + np.sqrt(quadratic**2 + 4 * quartic * level))))
        reached = np.mean((shrink * u[indices] - labels) ** 2) / 2 <= target
        untimed += time.perf_counter() - start
        if reached:
            raise _Reached

    start, u, multiplier, previous = time.perf_counter(), np.zeros(size), 0.0, None
    with contextlib.suppress(_Reached):
        for _ in range(30):
            options = {"ftol": inner_tolerance, "gtol": 0, "maxcor": 5}
            u = scipy.optimize.minimize(
                penalised, u, (multiplier,), "L-BFGS-B", True, callback=check, options=options
            ).x
            excess = np.log(sum(parts(u)[:2]) / level)
            if multiplier == 0:
                multiplier = 0.05 / level
                continue
            slope = (
                -1.0
                if previous is None
                else min((excess - previous[1]) / np.log(multiplier / previous[0]), -0.1)
            )
            previous, multiplier = (multiplier, excess), multiplier * np.exp(-excess / slope)
        return np.inf
    return time.perf_counter() - start - untimed


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--nodes", type=int, default=50_000)
    parser.add_argument("--cap", type=float, default=20, help="seconds allowed to Full")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    inputs, classes = load_covertype(options.nodes)
    laplacian, indices = knn_laplacian(inputs, 20), np.arange(options.nodes // 50 + 1)
    objective, x0 = rsfw.LabeledSquaredLoss(indices, classes[indices]), jax.numpy.zeros(options.nodes)
    print(hardware())
    for level in (1000.0, 9.0):
        constraint = rsfw.GraphEnergy(laplacian, MU, GAMMA, BETA4, level)

        def solve(constraint=constraint, **options):
            return rsfw.minimize(objective, x0, constraint, **options)

        reference = solve(history=True)
        optimum = max(float(reference.value - reference.gap), 0)
        target = optimum + ERROR * (0.5 - optimum)
        steps = steps_to(reference.history.value, optimum, ERROR)
        solve(max_steps=0).x.block_until_ready()
        whole = median_seconds(lambda steps=steps: solve(max_steps=steps))
        certified = timed(solve)[0]
        unlabelled = slice(len(indices), None)
        accuracy = np.mean(np.sign(reference.x[unlabelled]) == classes[unlabelled])
        print(
            f"τ = {level:g}: f = {reference.value:.6f}, gap {reference.gap:.1e}, "
            f"{reference.status.name}, accuracy {accuracy:.1%}"
        )
        print(
            f"  default: {steps} steps, {whole:.3f} s with its closing certificate; "
            f"certified to 1e-6 in {certified:.2f} s"
        )
        steps_only(objective, x0, constraint, 0, rsfw.Guided()).block_until_ready()
        steps_alone = median_seconds(
            lambda steps=steps, constraint=constraint: steps_only(
                objective, x0, constraint, steps, rsfw.Guided()
            )
        )
        print(f"  default, steps alone: {steps_alone:.3f} s")

        taken = 1
        steps_only(objective, x0, constraint, 0, rsfw.Full()).block_until_ready()
        while True:
            seconds, value = timed(
                lambda taken=taken, constraint=constraint: steps_only(
                    objective, x0, constraint, taken, rsfw.Full()
                )
            )
            if value <= target or seconds > options.cap / 2:
                break
            taken = max(taken + 1, int(taken * min(4, options.cap / seconds)))
        print(
            "  Full, steps alone: "
            f"error {(value - optimum) / (0.5 - optimum):.1e} after {taken} steps, {seconds:.2f} s"
        )
        for tolerance in (1e-3, 1e-4, 1e-6):
            seconds = penalised_lbfgs(laplacian, indices, classes[indices], level, target, tolerance)
            print(f"  L-BFGS-B, inner tolerance {tolerance:g}: {seconds:.3f} s")


@eqx.filter_jit
def _value_after(objective, x0, constraint, steps, sections):
    task = make_task(
        objective,
        x0,
        constraint,
        args=(),
        sections=sections,
        step=None,
        rtol=0,
        atol=0,
        max_steps=0,
        history=False,
        progress=False,
    )
    method = task.method.prepared(x0)
    point = method.problem.lift_point(x0)
    first = first_iterate(method, point, method.problem.objective.evaluate(point), jax.random.key(0))
    return jax.lax.fori_loop(
        0, steps, lambda _, iterate: advance(method, iterate, True)[0], first
    ).evaluation.value


def steps_only(objective, x0, constraint, steps, sections):
    """The solver's steps with no certificate, as the peer is timed."""
    return _value_after(objective, x0, constraint, jax.numpy.asarray(steps), sections)


if __name__ == "__main__":
    main()
