"""Time our defaults against the solvers that an expert would pick, to equal and checked accuracy.

    RSFW_DATA=folder python benchmarks/suite.py [GROUP ...]
    python benchmarks/report.py

The groups are cutest, operators, headline, higgs, graph, dense, batches and latency. Each problem is merged
into the results file as it finishes. Everything runs in float64. To time another checkout of the solver, put
it on PYTHONPATH and name another file with --out.
"""

import argparse
import functools
import os
import re
import sys
import time
import traceback
from pathlib import Path

from harness import results

REPEATS, CAP = 5, 20.0
SCRATCH = Path("results/scratch.json")
THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


def parse():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("groups", nargs="*", help="default: all")
    add("--only", default="", metavar="REGEX", help="run the problems whose names match")
    add("--ours-only", action="store_true", help="run no peers")
    add("--repeats", type=int, default=REPEATS, help="interleaved rounds")
    add("--cap", type=float, default=CAP, help="seconds for a peer's solve; ours has three times as long")
    add("--shrink", type=int, default=1, help="divide the sizes by this, for a quick look")
    add(
        "--threads",
        type=int,
        help="BLAS and OpenMP threads for all; default: one a core, whatever is exported",
    )
    add("--out", type=Path, help=f"default: benchmarks/results/suite.json, or {SCRATCH} for a reduced run")
    options = parser.parse_args()
    if min(options.repeats, options.shrink, options.cap) <= 0:
        parser.error("--repeats, --shrink and --cap must be positive")
    reduced = options.ours_only or options.shrink > 1 or options.repeats < REPEATS or options.threads
    options.out = options.out or (SCRATCH if reduced else results.PUBLISHED)
    return parser, options


def jobs(options):
    """For each group, the functions that measure its problems. One that has nothing to time gives None."""
    import jax
    import latency
    import numpy as np
    from harness.measure import measure
    from problems import GROUPS

    jax.config.update("jax_enable_x64", True)
    settings = {"repeats": options.repeats, "with_peers": not options.ours_only}

    def job(build):
        problem = build(np.float64, options.shrink)
        return measure(problem, cap=options.cap, **settings) if problem.goals else None

    return {
        group: {name: functools.partial(job, build) for name, build in builders.items()}
        for group, builders in GROUPS.items()
    } | {"latency": {latency.NAME: functools.partial(latency.measure, **settings)}}


def main():
    parser, options = parse()
    # The libraries read these as they load, which is why they are imported no earlier.
    for variable in THREAD_VARIABLES:
        os.environ.pop(variable, None)
        if options.threads:
            os.environ[variable] = str(options.threads)
    from harness.environment import environment
    from reporting.tables import progress_lines

    available = jobs(options)
    if unknown := set(options.groups) - available.keys():
        parser.error(f"no group {', '.join(sorted(unknown))}; choose from {', '.join(available)}")
    chosen = [
        (group, name, job)
        for group in options.groups or available
        for name, job in available[group].items()
        if re.search(options.only, name)
    ]
    if not chosen:
        parser.error(f"no problem matches {options.only!r}")
    run = environment() | {name: getattr(options, name) for name in ("repeats", "cap", "shrink")}
    failed = []
    for group, name, job in chosen:
        start = time.perf_counter()
        try:
            record = job()
        except Exception:  # The other problems are still worth having.
            traceback.print_exc()
            failed.append(name)
            continue
        if record:
            results.store(options.out, name, {"group": group} | record, run)
            print(
                f"{name} ({time.perf_counter() - start:.0f} s)", *progress_lines(record), sep="\n", flush=True
            )
    print(f"Results are in {options.out}")
    if failed:
        sys.exit(f"Not measured, for the errors above: {', '.join(failed)}")


if __name__ == "__main__":
    main()
