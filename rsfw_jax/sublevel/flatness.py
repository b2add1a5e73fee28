"""A quick test for a large sublevel set that is so elongated that its oracle would take it for unbounded."""

import jax.numpy as jnp
from jax import Array

from ..geometry.constraint import Constraint
from ..linalg.conjugate_gradients import KrylovRun, conjugate_gradients
from ..linalg.probes import generic_probe
from ..linalg.vectors import divide, eps, finite_part, plain_norm, unit
from ..linalg.whitening import LARGEST_FRAME, equilibrated_diagonal
from .descent import squared_hessian

# The set is flat if, in a good share of all directions, its curvature is this many times below the largest.
_FLATNESS = 3e4
# The relative residual at which conjugate gradients stop. They soon reach it if only a few directions are
# flat, and those do no harm.
_LEFT_OF_PROBE = 0.1
_ITERATIONS = 400
# Curvature is sampled away from x, by this share of its mean entry, so that no symmetry makes it vanish.
_OFFSET = 0.1


def is_mostly_flat(h: Constraint, x: Array) -> Array:
    """Whether h hardly curves in many directions, as the misfit of a blurred image does.

    A small set never counts as flat, since a dense `Frame` can precondition it.
    """
    if len(x) <= LARGEST_FRAME:
        return jnp.bool(False)
    probe, size = generic_probe(x), jnp.mean(jnp.abs(x))
    point = x + _OFFSET * jnp.where(size > 0, size, 1) * jnp.abs(probe)
    hessian = squared_hessian(h, point, jnp.zeros_like(x), jnp.zeros_like(size))
    mean = unit(probe) @ hessian(unit(probe))
    scales = finite_part(divide(1.0, jnp.sqrt(equilibrated_diagonal(hessian, mean, x))))
    # The shift keeps the run going where rounding leaves no curvature at all.
    shift = eps(x) ** 0.9

    def product(vector: Array) -> Array:
        return scales * hessian(scales * vector) + shift * vector

    def is_solved(run: KrylovRun) -> Array:
        return run.residual_energy < _LEFT_OF_PROBE**2

    run, _ = conjugate_gradients(product, probe, is_solved, limit=_ITERATIONS)
    return ~is_solved(run) & (plain_norm(run.solution) * run.largest_curvature > _FLATNESS) & (mean > 0)
