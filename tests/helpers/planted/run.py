"""Solve planted problems, and judge each answer in extended precision.

python tests/helpers/planted/run.py --count 5000
"""

import argparse
import collections
import functools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import rsfw_jax as rsfw

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).parents[1]))

from planted.problems import FAMILIES, FREE_ENTRIES, WIDE, curved_values, draw, objective, sublevel, widened

# How far outside a point may be, in roundings of the terms of a constraint.
ROUNDINGS = 16


def region(family, data):
    size = family.size - FREE_ENTRIES if family.curved == "product" else family.size
    linear = rsfw.Intersection(
        rsfw.Bounds(data["lower"][:size], data["upper"][:size]),
        rsfw.LinearEquality(data["equalities"][:, :size], data["values"]),
        rsfw.LinearInequality(data["inequalities"][:, :size], data["limits"]),
    )
    if family.curved == "sublevel":
        curved = rsfw.SublevelSet(Partial(functools.partial(sublevel, jnp), data), data["height"])
        return linear & curved & rsfw.LpBall(data["p"], data["radius"])
    whole = linear & rsfw.Ellipsoid(data["metric"], data["radius"], data["center"][:size])
    return rsfw.Product((whole, None)) if family.curved == "product" else whole


@functools.partial(jax.jit, static_argnums=0)
def solve(family, data, max_steps):
    fun, start = functools.partial(objective, jnp, data), data["start"]
    if family.curved == "product":
        hessian = data["square"] * data["factor"].T @ data["factor"]
        fun = rsfw.Quadratic(hessian, data["slope"] - hessian @ data["best"])
        start = start[:-FREE_ENTRIES], start[-FREE_ENTRIES:]
    solution = rsfw.minimize(fun, start, region(family, data), max_steps=max_steps)
    parts = (fun.hessian.matrix, fun.linear) if family.curved == "product" else None
    return solution, parts


def is_feasible(family, data, x):
    wide, x, roundoff = widened(data), x.astype(WIDE), ROUNDINGS * np.finfo(x.dtype).eps
    of_rows = np.abs(wide["inequalities"]) @ (np.abs(x) + roundoff**0.5 * wide["scales"]) + np.abs(
        wide["limits"]
    )
    of_equalities = np.abs(wide["equalities"]) @ (np.abs(x) + wide["scales"]) + np.abs(wide["values"])
    nudges = roundoff * np.diag(np.abs(x) + np.abs(wide.get("center", wide.get("origin"))))
    here, nearby = (
        np.array([curved_values(family, wide, each) for each in points]) for points in ([x], x + nudges)
    )
    of_curved = np.abs(nearby - here)[..., 0].sum(axis=0) + roundoff * np.abs(here[0]).sum(axis=1)
    if "metric" in data:
        outward = np.abs(x - wide["center"])[: len(data["metric"])]
        of_curved += roundoff * np.diagonal(wide["metric"]) @ outward**2
    return bool(
        np.all((wide["lower"] <= x) & (x <= wide["upper"]))
        and np.all(wide["inequalities"] @ x - wide["limits"] <= roundoff * of_rows)
        and np.all(np.abs(wide["equalities"] @ x - wide["values"]) <= roundoff * of_equalities)
        and np.all(here[0, :, 0] - here[0, :, 1] <= of_curved)
    )


def judge(family, data, notes, max_steps):
    """The solution, and the promise that it breaks, if any."""
    solution, parts = solve(family, data, max_steps)
    x, wide = np.concatenate(jax.tree.leaves(solution.x)), widened(data)

    def value(x):
        if parts is None:
            return objective(np, wide, x.astype(WIDE))
        hessian, linear = (np.asarray(part, WIDE) for part in parts)
        return x.astype(WIDE) @ (hessian @ x.astype(WIDE) / 2 + linear)

    if not np.isfinite(solution.value):
        return solution, "refused"
    if not is_feasible(family, data, x):
        return solution, "infeasible"
    excess = value(x) - value(data["best"]) - notes["doubt"]
    return solution, None if excess <= float(solution.gap) else "false gap"


def trial(name, dtype, seed):
    """One problem, solved to the end and also cut short: its status, its steps, and a broken promise."""
    data, notes = draw(FAMILIES[name], seed, dtype)
    solution, fault = judge(FAMILIES[name], data, notes, 300)
    fault = fault or judge(FAMILIES[name], data, notes, 1 + seed % 12)[1]
    return solution.status.name, int(solution.num_steps), fault, notes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=800)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--families", nargs="+", default=list(FAMILIES))
    parser.add_argument("--dtypes", nargs="+", default=["float64", "float32"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    each, faults = options.count // (len(options.families) * len(options.dtypes)), 0
    for name in options.families:
        for dtype in options.dtypes:
            seeds = range(options.first, options.first + each)
            results = {seed: trial(name, np.dtype(dtype).type, seed) for seed in seeds}
            steps = np.percentile([result[1] for result in results.values()], [50, 90, 100])
            print(name, dtype, "steps at 50%, 90% and most:", steps, flush=True)
            groups = collections.defaultdict(list)
            for seed, (status, _, fault, notes) in results.items():
                may_be_open = status == "UNCERTIFIED" and notes["closed_by"] == "nothing"
                groups[status + " (may be unbounded)" * may_be_open + f" {fault}" * bool(fault)].append(seed)
                faults += bool(fault)
            for label, found in sorted(groups.items()):
                print(f"    {len(found):5} {label}", *(found[:12] if label != "SUCCESS" else ()), flush=True)
    return faults


if __name__ == "__main__":
    sys.exit(bool(main()))
