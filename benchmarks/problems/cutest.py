"""Trust-region subproblems of CUTEst at the standard start. Many are indefinite."""

import functools
import os
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from harness.methods import Ours, jitted
from harness.problem import Problem, Reference
from peers.lanczos import lanczos
from peers.products import sparse_product
from peers.trust_region import krylov_peers

import rsfw_jax as rsfw
from problems.quadratic import TIGHT_RTOL, quadratic_referee

FILE_NAME = "cutest_subproblems.npz"
RADII = (1.0, 100.0)
DUAL_RTOL = 1e-8
MOST_FACTORISATIONS = 200


def _path():
    return Path(os.environ.get("RSFW_DATA", "")) / FILE_NAME


def _read(name):
    if not _path().exists():
        raise FileNotFoundError(
            f"no {FILE_NAME} in the folder RSFW_DATA; benchmarks/build_cutest.py makes it"
        )
    with np.load(_path()) as file:
        gradient = file[f"{name}/gradient"]
        parts = tuple(file[f"{name}/{part}"] for part in ("data", "indices", "indptr"))
    return scipy.sparse.csr_array(parts, shape=(len(gradient),) * 2), gradient


def _solve_if_definite(matrix, right_side):
    """With no pivoting, the signs on U's diagonal are those of a symmetric matrix's eigenvalues."""
    try:
        factor = scipy.sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    except RuntimeError:  # Exactly singular.
        return None
    definite = np.array_equal(factor.perm_r, factor.perm_c) and np.all(factor.U.diagonal() > 0)
    return factor.solve(right_side) if definite else None


def global_optimum(hessian, gradient, radius, referee):
    """The dual bound −½gᵀ(H + νI)⁻¹g − ½νR² holds wherever H + νI is definite, and is tight at its best ν.

    Lanczos's multiplier usually closes the gap at once. In the hard case, bisection takes over.
    """
    guess = lanczos(hessian.__matmul__, gradient, radius, TIGHT_RTOL)
    primal, identity = referee(guess.x)[0], scipy.sparse.eye_array(len(gradient))
    negligible = DUAL_RTOL * abs(primal) / radius**2
    low, high = 0.0, 2 * (np.linalg.norm(gradient) / radius + abs(hessian).sum(axis=1).max())
    multiplier, best = guess.multiplier + negligible, Reference(-np.inf, np.nan)
    for _ in range(MOST_FACTORISATIONS):
        x = _solve_if_definite(hessian + multiplier * identity, -gradient)
        if x is not None:
            best = max(best, Reference((gradient @ x - multiplier * radius**2) / 2, multiplier))
        low, high = (multiplier, high) if x is None or x @ x > radius**2 else (low, multiplier)
        if min(primal - best.value, (high - low) * radius**2) <= DUAL_RTOL * abs(best.value) < np.inf:
            return best
        multiplier = (low + high) / 2
    raise ArithmeticError("the dual bound did not converge")


def subproblem(name, radius, dtype, _shrink):
    hessian, gradient = _read(name)
    referee = quadratic_referee(hessian.__matmul__, gradient, radius)
    objective = rsfw.Quadratic(hessian.astype(dtype), gradient.astype(dtype))
    return Problem(
        referee,
        lambda: global_optimum(hessian, gradient, radius, referee),
        [Ours("rsfw", jitted(objective, jnp.zeros(len(gradient), dtype), rsfw.Ball(radius)))],
        lambda _: krylov_peers(sparse_product(hessian), gradient, radius),
        rival="Lanczos",
    )


def _problems():
    """Whatever the file holds. Without the file, one problem whose builder says how to get it."""
    if not _path().exists():
        return {"CUTEst": functools.partial(subproblem, "", RADII[0])}
    with np.load(_path()) as file:
        names = sorted({key.partition("/")[0] for key in file})
    return {
        f"{name} R={radius:g}": functools.partial(subproblem, name, radius)
        for name in names
        for radius in RADII
    }


PROBLEMS = _problems()
