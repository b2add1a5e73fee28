"""Build the suite's CUTEst trust-region subproblems: the Hessian and the gradient at the standard start.

    pip install sif2jax==0.0.8 scipy
    python benchmarks/build_cutest.py $RSFW_DATA/cutest_subproblems.npz [NAME ...]

CUTEst is by Gould, Orban and Toint (2015), and sif2jax is its translation into JAX. This script needs nothing
of ours, so it can run in an environment of its own. Importing sif2jax takes a minute or two.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import scipy.sparse

NAMES = """ARGLINA ARGTRIGLS BDQRTIC BROYDN7D CHNROSNB CRAGGLVY DIXMAANE1 DIXMAANL DIXMAANM1 DIXMAANP
DMN15103LS DQRTIC EG2 EIGENBLS ENGVAL1 FLETBV3M FLETCBV2 FLETCBV3 FREUROTH GENROSE LIARWHD LUKSAN12LS
LUKSAN17LS NONCVXU2 QING SPARSINE SROSENBR VARDIM"""
ROWS_AT_ONCE = 100
"""The Hessian is made sparse a block at a time, so that it never exists as a dense matrix."""


def subproblem(problem):
    start = jax.numpy.asarray(problem.y0, float)
    gradient = jax.grad(lambda x: problem.objective(x, problem.args))
    rows = jax.jit(jax.vmap(lambda direction: jax.jvp(gradient, (start,), (direction,))[1]))
    blocks = (
        rows(np.eye(min(ROWS_AT_ONCE, start.size - first), start.size, first))
        for first in range(0, start.size, ROWS_AT_ONCE)
    )
    hessian = scipy.sparse.vstack([scipy.sparse.csr_array(np.asarray(block)) for block in blocks])
    hessian = scipy.sparse.csr_array((hessian + hessian.T) / 2)
    arrays = {part: getattr(hessian, part) for part in ("data", "indices", "indptr")}
    return arrays | {"gradient": np.asarray(gradient(start))}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", type=Path)
    parser.add_argument("names", nargs="*", default=NAMES.split(), help="default: the suite's 28")
    options = parser.parse_args()
    if options.file.exists():
        parser.error(f"{options.file} exists already")
    jax.config.update("jax_enable_x64", True)
    import sif2jax  # Its problems make their arrays as they are imported, in the precision set by then.

    known = {problem.name: problem for problem in sif2jax.unconstrained_minimisation_problems}
    if unknown := set(options.names) - known.keys():
        parser.error(f"sif2jax has no unconstrained problem {', '.join(sorted(unknown))}")
    arrays = {}
    for name in options.names:
        arrays |= {f"{name}/{part}": array for part, array in subproblem(known[name]).items()}
        print(name, flush=True)
    options.file.parent.mkdir(parents=True, exist_ok=True)
    np.savez_compressed(options.file, **arrays)


if __name__ == "__main__":
    main()
