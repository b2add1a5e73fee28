"""The README's problem against L-BFGS-B in variables scaled by the metric: medians of interleaved runs.

RSFW_DATA=folder OPENBLAS_NUM_THREADS=1 python benchmarks/headline.py
"""

import statistics

import jax
import numpy as np
from common import hardware, markdown_table, steps_to, timed
from peers import Trace, lbfgs_given_multiplier, lbfgs_without_constraint
from problems import higgs_diagonal
from suite import RTOL, solver

ERROR, REPEATS, CAP = 1e-3, 5, 2.5
PEERS = {"constraint ignored": lbfgs_without_constraint, "given the multiplier": lbfgs_given_multiplier}


def compare(radius):
    problem = higgs_diagonal(1e4, radius, np.float64, 1)
    solve, form = solver(problem, ""), problem.ball_form()
    reference = solve(rtol=1e-9, max_steps=100, history=True)
    optimum = float(reference.value - reference.gap)
    steps = steps_to(reference.history.value, optimum, ERROR)
    solve(max_steps=steps)

    def peer_seconds(peer):
        trace = Trace(form, 0.0, CAP, RTOL, float(reference.multiplier))
        peer(trace)
        index = steps_to([trace.initial, *trace.values], optimum, ERROR)
        return np.inf if index is None else trace.times[index - 1]

    rounds = [
        [timed(lambda: solve(max_steps=steps))[0], *map(peer_seconds, PEERS.values())] for _ in range(REPEATS)
    ]
    return [
        f"{statistics.median(each):.2f} ({min(each):.2f} to {max(each):.2f})" for each in np.transpose(rounds)
    ]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    header = ["R", "rsfw", *(f"L-BFGS-B, {name}" for name in PEERS)]
    print(
        markdown_table(header, [[radius, *compare(radius)] for radius in (1.0, 0.05)]), hardware(), sep="\n"
    )
