"""Solve badly scaled random problems, and judge each answer in extended precision.

    python tests/helpers/wild/run.py --count 20000               # add --dtype to split it over two processes
    python tests/helpers/wild/run.py --count 2000 --only 'sublevel-*'
    python tests/helpers/wild/run.py dense:float32:17            # one problem again

The columns are the statuses; the problems that the dtype can solve, and those solved; the faults, in
capitals; and the remarks that `referee.py` defines. The exit code is 1 if an answer was at fault.
"""

import argparse
import collections
import fnmatch
import math
import sys
import time
from pathlib import Path

if __name__ == "__main__":
    sys.path[:1] = [str(folder) for folder in Path(__file__).parents[1:3]]
    import conftest  # noqa: F401  The suite's settings, so that a problem runs here as it does there.

import jax

from wild.families import DTYPES, FAMILIES, outcomes
from wild.referee import BEATEN, FAR_START, FAULTS, SLIGHT

STATUSES = "SUCCESS", "MAX_STEPS", "PRECISION_LIMIT", "STALLED", "UNCERTIFIED", "NONFINITE", "invalid"
COLUMNS = "count", *STATUSES, "solvable", "solved", *FAULTS, SLIGHT, FAR_START, BEATEN
HEADINGS = "count success steps precis stalled uncert nonfin invalid solvable solved"
HEADINGS += " FALSE GAP OUTSIDE NAN REFUSED slight far beaten CPU-s"


def shares(count, names, dtypes):
    """How many of `count` problems each family gets in each dtype, rounded up."""
    total = sum(FAMILIES[name].weight for name in names) * len(dtypes)
    return {name: math.ceil(count * FAMILIES[name].weight / total) for name in names}


def tally(results):
    counts = collections.Counter(count=len(results))
    for result in results:
        counts.update([result.status if result.status in STATUSES else "invalid", *result.findings])
        counts.update(
            solvable=int(result.solvable), solved=int(result.solvable and result.status == "SUCCESS")
        )
    return counts


def describe(result):
    return f"{result.name} {result.status} [{', '.join(result.findings)}] {result.details}"


def print_row(label, cells):
    print(f"{label:30}" + "".join(f"{cell or '.':>9}" for cell in cells), flush=True)


def survey(options):
    names = [name for name in FAMILIES if any(fnmatch.fnmatch(name, only) for only in options.only or "*")]
    if not names:
        sys.exit(f"no such family; choose from {', '.join(FAMILIES)}")
    dtypes, everything, began = [options.dtype] if options.dtype else list(DTYPES), [], time.process_time()
    print_row("", HEADINGS.split())
    for dtype in dtypes:
        for name, count in shares(options.count, names, dtypes).items():
            clock = time.process_time()
            results = list(outcomes(name, dtype, range(options.seed, options.seed + count)))
            print_row(
                f"{name} {dtype}", [*map(tally(results).get, COLUMNS), round(time.process_time() - clock)]
            )
            everything += results
        jax.clear_caches()
    print_row("all", [*map(tally(everything).get, COLUMNS), round(time.process_time() - began)])
    for result in everything:
        if result.findings or (options.unsolved and result.solvable and result.status != "SUCCESS"):
            print(describe(result))
    return everything


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("problems", nargs="*", metavar="FAMILY:DTYPE:SEED", help="problems to run alone")
    parser.add_argument("--count", type=int, default=2000, help="problems, shared among those selected")
    parser.add_argument(
        "--only", action="append", metavar="FAMILY", help="a name or pattern; may be repeated"
    )
    parser.add_argument("--dtype", choices=DTYPES)
    parser.add_argument("--seed", type=int, default=0, help="the first seed of each family")
    parser.add_argument("--unsolved", action="store_true", help="also list solvable problems that failed")
    options, results = parser.parse_args(), []
    for problem in options.problems:
        name, dtype, seed = problem.split(":")
        results += outcomes(name, dtype, [int(seed)])
        print(describe(results[-1]))
    return any(set(result.findings) & set(FAULTS) for result in results or survey(options))


if __name__ == "__main__":
    sys.exit(main())
