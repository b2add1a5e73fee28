"""Solvers of min ½xᵀHx + gᵀx over a ball, from products with H: Lanczos, and SciPy's trlib.

GALAHAD's GLTR is left out. Its Python interface (galahad-optrove 5.5.3) loses x between the calls of its
reverse communication, so its answers fail the check. It also needs a second pass over the basis.
"""

import functools
import operator

import numpy as np
from harness.methods import TOLERANCES, SelfStopping
from harness.problem import RTOL

# SciPy's public `trust-krylov` wraps this in an outer loop, which would only add to its time.
from scipy.optimize._trlib import TRLIBQuadraticSubproblem

from peers.lanczos import lanczos

GAP_TOLERANCES = (RTOL, RTOL / 10, RTOL / 100)
"""Lanczos estimates the very gap that is asked for, so it needs a tighter one only if rounding misled it."""
RESIDUAL_TOLERANCES = TOLERANCES[::2]


def trlib(product, gradient, radius, rtol):
    """On the boundary it often stops early, whatever the tolerance. That is recorded as a miss."""
    subproblem = TRLIBQuadraticSubproblem(
        np.zeros(len(gradient)),
        lambda _: 0.0,
        lambda _: gradient,
        None,
        lambda _, vector: product(vector),
        tol_rel_i=rtol,
        tol_rel_b=rtol,
    )
    return subproblem.solve(radius)[0]


def lanczos_peer(solve, name="Lanczos"):
    """`solve(rtol)` gives an answer of `lanczos`."""
    point, products = operator.attrgetter("x"), operator.attrgetter("products")
    return SelfStopping(name, solve, GAP_TOLERANCES, point, products)


def krylov_peers(product, gradient, radius):
    return [
        lanczos_peer(functools.partial(lanczos, product, gradient, radius)),
        SelfStopping("SciPy trlib", functools.partial(trlib, product, gradient, radius), RESIDUAL_TOLERANCES),
    ]
