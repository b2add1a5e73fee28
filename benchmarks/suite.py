"""Time our default solver, classical Frank-Wolfe and the peers to equal accuracy.

    RSFW_DATA=folder python benchmarks/suite.py --out results

It writes suite.json, suite.md and suite.png. Peers' solvers work in float64, and so does ours here;
`--float32` checks instead that our defaults succeed in float32 with a gap that float64 confirms.
"""

import argparse
import contextlib
import json
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import hardware, markdown_table, median_seconds, one_blas_thread, steps_to, timed
from peers import Trace, peers_for
from problems import PROBLEMS

import rsfw_jax as rsfw

ERRORS = (1e-2, 1e-3, 1e-6)
RTOL = 1e-6
FORMAT_VERSION = 1


def solver(problem, form, **options):
    def solve(**more):
        fun, args, constraint = problem.forms[form]()
        return rsfw.minimize(fun, problem.x0, constraint, args=args, **options, **more)

    return solve


def trace_ours(solve, cap):
    """f − f₀ along a run, from calls of growing length that each start afresh and end with a certificate."""
    first_call, start = timed(lambda: solve(max_steps=0))
    run = {
        "compile": first_call - timed(lambda: solve(max_steps=0))[0],
        "times": [],
        "values": [],
        "certified": None,
    }
    steps = 1
    while True:
        seconds, solution = timed(lambda steps=steps: solve(max_steps=steps))
        if seconds < 0.1:
            seconds = median_seconds(lambda steps=steps: solve(max_steps=steps))
        run["times"].append(seconds)
        run["values"].append(float(solution.value - start.value))
        run["gap"], run["steps"] = float(solution.gap), int(solution.num_steps)
        if solution.success:
            run["certified"] = seconds
        if solution.status != rsfw.Status.MAX_STEPS or seconds > 0.7 * cap:
            return run
        # Short runs are taken step by step. Beyond a quarter of the cap only a few lengths are affordable.
        growth = 1.2 if seconds < cap / 4 else 3
        steps = max(steps + 1, int(steps * min(growth, 1.1 * cap / seconds)))


def time_to(run, optimum, error):
    index = steps_to([0, *run["values"]], optimum, error)
    return None if index is None else run["times"][index - 1]


def measure(problem, cap, reference_steps):
    runs = {}
    for form in problem.forms:
        with one_blas_thread() if problem.x0.size > 10_000 else contextlib.nullcontext():
            runs[f"rsfw {form}".strip()] = trace_ours(solver(problem, form), cap / 4)
    runs["rsfw Full"] = trace_ours(solver(problem, "", sections=rsfw.Full()), cap / 4)
    solve = solver(problem, "")
    reference = solve(rtol=1e-9, max_steps=reference_steps)
    form = problem.ball_form()
    setup = median_seconds(lambda: problem.ball_form().data)
    for name, peer in peers_for(form).items():
        trace = Trace(form, setup, cap, RTOL, float(reference.multiplier))
        peer(trace)
        runs[name] = {
            "times": trace.times,
            "values": [value - trace.initial for value in trace.values],
            "certified": trace.certified,
        }
    initial = float(solve(max_steps=0).value)
    return {
        "optimum": float(reference.value) - initial,
        "optimum_gap": float(reference.gap),
        "runs": runs,
    }


def cells(result, run):
    """Seconds to each error, counted only if f* is certified that well, and to a certified stop."""
    optimum, gap = result["optimum"], result["optimum_gap"]
    times = []
    for error in ERRORS:
        # Against the certified lower bound f − gap, a reported error is never an understatement.
        known = gap <= 0.5 * error * -optimum
        times.append(time_to(run, optimum - gap, error) if known else "n/a")
    return [*times, run["certified"]]


def table(results, cap):
    def show(seconds):
        return seconds if isinstance(seconds, str) else "–" if seconds is None else f"{seconds:.3g}"

    rows = []
    for name, result in results.items():
        for index, (method, run) in enumerate(result["runs"].items()):
            compiling = f"{run['compile']:.1f}" if run.get("compile", 0) > 0.25 else ""
            rows.append([name if index == 0 else "", method, *map(show, cells(result, run)), compiling])
    header = ["problem", "method", *(f"{error:.0e}" for error in ERRORS), "certified", "compile"]
    legend = (
        f"Seconds. –: not before a certified stop or the cap of {cap:g} s (a quarter of that for ours). n/a: "
        "f* is not certified that well."
    )
    return f"{markdown_table(header, rows)}\n\n{legend} {hardware()}.\n"


def plot(results, path):
    columns = min(len(results), 4)
    rows = -(-len(results) // columns)
    figure, grid = plt.subplots(
        rows, columns, figsize=(3.6 * columns, 3.2 * rows + 0.5), squeeze=False, layout="constrained"
    )
    methods = list(dict.fromkeys(method for result in results.values() for method in result["runs"]))
    lines = {}
    for axes, (name, result) in zip(grid.flat, results.items(), strict=False):
        for method, run in result["runs"].items():
            errors = 1 - np.array(run["values"]) / result["optimum"]
            style = {
                "color": f"C{methods.index(method)}",
                "linewidth": 2.5 if method == "rsfw" else 1.2,
                "marker": ".",
                "markersize": 4,
            }
            (lines[method],) = axes.loglog(run["times"], np.maximum(errors, 1e-8), **style)
        axes.set(title=name, xlabel="seconds, after compilation", ylabel="relative error", ylim=(5e-9, 2))
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.grid(alpha=0.3)
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=min(len(lines), 2 * columns))
    figure.savefig(path, dpi=90)


def check_float32(problems):
    rows = []
    for name, problem in problems:
        for form in problem.forms:
            solution = solver(problem, form)()
            exact = problem.exact_gap(np.asarray(solution.x, float))
            rows.append(
                [
                    f"{name} {form}",
                    solution.status.name,
                    solution.num_steps,
                    f"{solution.gap:.3e}",
                    f"{exact:.3e}",
                ]
            )
    return markdown_table(["problem", "status", "steps", "gap", "gap in float64"], rows)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--out", type=Path, default=Path("results"), help="folder; problems already in it are kept"
    )
    parser.add_argument(
        "--cap", type=float, default=15, help="seconds allowed to each method on each problem"
    )
    parser.add_argument("--only", default="", help="run the problems whose name contains this")
    parser.add_argument("--shrink", type=int, default=1, help="divide the sizes by this, for a quick look")
    parser.add_argument(
        "--reference-steps", type=int, default=100, help="the most steps spent on certifying f*"
    )
    parser.add_argument(
        "--float32", action="store_true", help="check the float32 certificates, and time nothing"
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    dtype = np.float32 if options.float32 else np.float64
    problems = (
        (name, make(dtype, options.shrink)) for name, make in PROBLEMS.items() if options.only in name
    )
    if options.float32:
        print(check_float32(problems))
        return
    options.out.mkdir(parents=True, exist_ok=True)
    stored = options.out / "suite.json"
    results = json.loads(stored.read_text())["results"] if stored.exists() else {}
    for name, problem in problems:
        results[name] = measure(problem, options.cap, options.reference_steps)
        stored.write_text(
            json.dumps({"format_version": FORMAT_VERSION, "hardware": hardware(), "results": results})
        )
    results = {name: results[name] for name in PROBLEMS if name in results}
    (options.out / "suite.md").write_text(table(results, options.cap))
    plot(results, options.out / "suite.png")
    print(table(results, options.cap))


if __name__ == "__main__":
    main()
