"""Solvers of min ½‖Ax − y‖² over a ball."""

import numpy as np
import scipy.sparse.linalg
from harness.methods import SelfStopping

from peers.lanczos import solve_diagonal


def normal_equations(design, targets, radius):
    """Forms AᵀA, and solves the secular equation in its eigenvectors: an SVD of A at the least cost."""
    eigenvalues, vectors = np.linalg.eigh(design.T @ design)
    return vectors @ solve_diagonal(eigenvalues, -(targets @ design) @ vectors, radius)[1]


def lsqr_peer(forward, backward, size, targets, radius, multiplier):
    operator = scipy.sparse.linalg.LinearOperator((len(targets), size), forward, backward, dtype=float)

    def solve(tolerance):
        x = scipy.sparse.linalg.lsqr(
            operator, targets, np.sqrt(multiplier), tolerance, tolerance, conlim=0, iter_lim=10 * size
        )[0]
        return x * (radius / np.linalg.norm(x)) if multiplier else x

    return SelfStopping("LSQR, given ν", solve)
