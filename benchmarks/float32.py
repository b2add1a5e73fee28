"""Check that our defaults succeed in float32, with a gap that NumPy confirms in float64. Nothing is timed.

RSFW_DATA=folder python benchmarks/float32.py
"""

import argparse
import re
import sys

import jax
import numpy as np
from harness.methods import DEFAULT_MAX_STEPS, statuses
from problems import GROUPS
from problems.headline import disturbed
from reporting.tables import markdown_table

CHECKED_GROUPS = ("operators", "headline", "higgs", "dense", "batches")


def check(name, problem):
    """A row for each of our forms. The figures are those of the lane whose certificate has least to spare."""
    for method in problem.ours:
        solution = method.solve(DEFAULT_MAX_STEPS)
        reported = np.ravel(solution.gap).astype(float)
        answer = method.answer(solution)
        exact = bound = np.ravel(problem.referee.value_and_gap(answer)[1])
        if np.any(exact > reported):
            # Rounding in the gradient moves the gap far more than the error, which may still be covered.
            bound = np.ravel(problem.referee.error_bound(answer))
        lane = np.argmax(bound - reported)
        sound = "yes" if np.all(exact <= reported) else "error only" if np.all(bound <= reported) else "NO"
        figures = (f"{figure[lane]:.3e}" for figure in (reported, exact, bound))
        yield name, method.name, statuses(solution), int(np.max(solution.num_steps)), *figures, sound


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", default="", metavar="REGEX", help="check the problems whose names match")
    parser.add_argument("--shrink", type=int, default=1, help="divide the sizes by this")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = [
        row
        for group in CHECKED_GROUPS
        for name, build in GROUPS[group].items()
        if re.search(options.only, name) and build is not disturbed
        for row in check(name, build(np.float32, options.shrink))
    ]
    if not rows:
        parser.error(f"no problem matches {options.only!r}")
    header = ["problem", "form", "status", "steps", "gap", "gap in float64", "error at most", "sound"]
    print(markdown_table(header, rows))
    if any(row[2] != "SUCCESS" or row[-1] != "yes" for row in rows):
        sys.exit("Not every solve succeeded with a sound gap.")


if __name__ == "__main__":
    main()
