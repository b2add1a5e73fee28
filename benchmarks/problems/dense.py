"""Quadratics with dense data, where a factorisation competes. Forming and factoring matrices is timed."""

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from harness.methods import Ours, SelfStopping, eager
from harness.problem import Problem
from peers.lanczos import lanczos
from peers.least_squares import lsqr_peer, normal_equations
from peers.products import dense_products
from peers.trust_region import lanczos_peer
from scipy.linalg import blas

import rsfw_jax as rsfw
from problems.quadratic import convex_reference, quadratic_referee
from rsfw_jax.experiments import load_covertype


def covertype(dtype, shrink, radius=0.3):
    """Least squares on all 581,012 rows."""
    inputs, labels = (array.astype(dtype) for array in load_covertype(581_012 // shrink))
    (count, size), wide = inputs.shape, np.asarray(inputs, float)
    gram, linear = wide.T @ wide / count, -(labels @ wide) / count
    referee = quadratic_referee(gram.dot, linear, radius, np.mean(labels**2, dtype=float) / 2)
    x0, ball, design = jnp.zeros(size, dtype), rsfw.Ball(radius), jnp.asarray(inputs)

    def from_normal_equations(steps):
        return eager(rsfw.Quadratic(inputs.T @ inputs / count, -(labels @ inputs) / count), x0, ball)(steps)

    def peers(reference):
        return [
            SelfStopping("normal equations", lambda _: normal_equations(inputs, labels, radius), (None,)),
            lsqr_peer(*dense_products(design), size, labels, radius, count * reference.multiplier),
        ]

    ours = [
        Ours("rsfw LinearModel", eager(rsfw.LinearModel(design, labels, "squared"), x0, ball)),
        Ours("rsfw Quadratic", from_normal_equations),
    ]
    return Problem(referee, lambda: convex_reference(referee, gram.dot, linear), ours, peers)


def flat_quadratic(dtype, shrink, radius=10.0):
    """Dense Q and H with eigenvalues spread evenly over [1, 10]: no few directions matter most."""
    size, generator = 2000 // shrink, np.random.default_rng(0)

    def flat_matrix():
        basis = np.linalg.qr(generator.normal(size=(size, size)))[0]
        matrix = basis * np.linspace(1, 10, size) @ basis.T
        return ((matrix + matrix.T) / 2).astype(dtype).astype(float)

    hessian, metric = flat_matrix(), flat_matrix()
    linear = generator.normal(size=size).astype(dtype).astype(float)

    def whitened():
        """The factor U of H = UᵀU, and the product and the linear term in the variables b = Ux."""
        upper = scipy.linalg.cholesky(metric.T, check_finite=False)

        def product(b):
            return blas.dtrsv(upper, blas.dsymv(1.0, hessian.T, blas.dtrsv(upper, b)), trans=1)

        return upper, product, blas.dtrsv(upper, linear, trans=1)

    upper, *system = whitened()
    referee = quadratic_referee(*system, radius)
    objective = rsfw.Quadratic(jnp.asarray(hessian, dtype), linear.astype(dtype))
    constraint = rsfw.Ellipsoid(jnp.asarray(metric, dtype), radius)
    return Problem(
        referee,
        lambda: convex_reference(referee, *system),
        [Ours("rsfw", eager(objective, jnp.zeros(size, dtype), constraint), upper.dot)],
        lambda _: [lanczos_peer(lambda rtol: lanczos(*whitened()[1:], radius, rtol), "Cholesky and Lanczos")],
    )


PROBLEMS = {"Covertype": covertype, "flat quadratic": flat_quadratic}
