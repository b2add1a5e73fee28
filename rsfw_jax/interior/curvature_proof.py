"""A bound on f(x) − f* that needs no box and no bounded member. docs/constraints.md outlines it.

Let C = Σνᵢ·slackᵢ, let r be the Lagrangian's gradient, and let s = x + d be feasible with f(s) ≤ f(x). Then
T = C − r·d is at least f(x) − f(s), and at least the sum of each multiplier times its slack at s and of how
far the Lagrangian lies above its tangent. Those terms are not negative, so T bounds each of them, and with
them a norm N(d) ≤ 2T + 2C' for any C' ≥ C. If r has the dual norm η < ½, then T ≤ C + η·N(d) bounds T.

N² adds up (νᵢ∇hᵢ·d)² for every inequality, C' times the curvature that is known to hold everywhere, the
distance within the enclosing box, and what convexity shows between x and a few points near it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.margins import SUM_ROUNDINGS
from ..linalg import whitening
from ..linalg.orthonormal import whitener
from ..linalg.probes import generic_rows
from ..linalg.vectors import LinearMap, divide, eps
from .certificate import Duality
from .enclosure import Box
from .line_search import Smooth
from .newton import NewtonSystem, inverse_root
from .preconditioning import LARGEST_DENSE, stand_in

# C' is at least this share of the tolerance: a larger one lets curvature absorb more of the residual.
_SHARE_OF_TOLERANCE = 0.25
_MOST_ITERATIONS = 2000


class Knowledge(NamedTuple):
    """What the objective contributes."""

    least_curvature: LinearMap | None = None
    """The product with a matrix that its Hessian is nowhere below."""
    convex: Smooth | None = None
    """The objective, if it is known to be convex and is not quadratic."""
    probed: tuple[int, ...] = ()
    """The entries along which the slopes of functions that are not quadratic are sampled."""


def _known_curvature(duality: Duality, of_objective: LinearMap | None) -> LinearMap:
    system, x = duality.system, duality.point.x

    def product(vector: Array) -> Array:
        total = jnp.zeros_like(x) if of_objective is None else of_objective(vector)
        for weight, each in zip(system.of_curved(duality.multipliers), system.curved, strict=True):
            if each.constraint.is_quadratic:
                total += weight * each.hessian_operator(x)(vector)
            elif (least := each.constraint.strong_convexity()) is not None:
                total += weight * least * each.embedded(each.part(vector), len(x))
        return total

    return product


def _cuts(duality: Duality, knowledge: Knowledge, allowance: Array) -> tuple[Array, Array] | None:
    """Rows Δ and numbers β with Δ·d ≤ T + β, from the slopes at points on either side of x."""
    system, x = duality.system, duality.point.x
    pairs = zip(system.of_curved(duality.multipliers), system.curved, strict=True)
    members = [(weight, each) for weight, each in pairs if not each.constraint.is_quadratic]
    if not knowledge.probed or not (members or knowledge.convex):
        return None

    def value_and_slope(point: Array) -> tuple[Array, Array]:
        value, slope = jnp.zeros_like(allowance), jnp.zeros_like(x)
        if knowledge.convex is not None:
            value, slope = knowledge.convex.value_and_gradient(point)
        for weight, each in members:
            height, normal = each.constraint.value_and_gradient(each.part(point))
            value, slope = value + weight * height, slope + weight * each.embedded(normal, len(x))
        return value, slope

    slope, bend = jax.linearize(lambda point: value_and_slope(point)[1], x)
    entries = jax.nn.one_hot(jnp.array(knowledge.probed), len(x), dtype=x.dtype)
    axes = jnp.sqrt(allowance) * whitener(jax.vmap(bend)(entries) @ entries.T) @ entries
    points = x + jnp.concatenate([axes, -axes])
    values, slopes = jax.vmap(value_and_slope)(points)
    is_defined = jnp.all(jnp.isfinite(values + jnp.sum(slopes, axis=1)).reshape(2, -1), axis=0)
    changes = jnp.where(jnp.tile(is_defined, 2)[:, None], slopes - slope, 0)
    return changes, jnp.sum(jnp.abs(changes * (points - x)), axis=1)


def _dual_norms(
    duality: Duality, rows: tuple[Array, Array], stiffness: Array, curvature: LinearMap, lengths: Array
) -> Callable[[Array], Array]:
    """Upper bounds on vᵀK⁻¹v, or infinity, where K is the matrix of N²/C' along the equalities."""
    x, is_fixed = duality.point.x, duality.system.lower == duality.system.upper
    floor = eps(x) * duality.complementarity / jnp.maximum(lengths, jnp.abs(x)) ** 2 + jnp.finfo(x.dtype).tiny
    hessian, product = stand_in(curvature, floor, len(x) <= LARGEST_DENSE)
    # Rounding must not pass for curvature.
    stiffness_left = stiffness - SUM_ROUNDINGS * eps(x) * (
        hessian if hessian.ndim == 1 else jnp.diag(hessian)
    )
    newton = NewtonSystem.of(inverse_root(hessian, stiffness + floor, is_fixed), *rows)
    compressed = newton.compressed(lambda vector: product(vector) + stiffness_left * vector)

    def padded(vector: Array) -> Array:
        along = newton.projected(vector)[0]
        return newton.projected(compressed(along))[0] + (vector - along)

    def energies(vectors: Array) -> Array:
        sides = jax.vmap(lambda each: newton.projected(newton.projected(newton.slopes(each))[0])[0])(vectors)
        ones = jnp.ones_like(sides[0])
        return whitening.solve(padded, sides, whitening.Frame(ones, ones), _MOST_ITERATIONS).energies

    return energies


def gap_by_curvature(
    duality: Duality, box: Box, lengths: Array, knowledge: Knowledge, tolerance: Array
) -> Array:
    """Only the stated equalities count as such, since the implied ones were found by an inexact search."""
    system, (x, _, _, measured), multipliers = duality.system, duality.point, duality.multipliers
    complementarity = duality.complementarity
    allowance = jnp.maximum(complementarity, _SHARE_OF_TOLERANCE * tolerance)
    root = jnp.sqrt(allowance)
    on_lower, on_upper, on_rows = system.split(multipliers)
    farthest = jnp.maximum(x - box.lower, box.upper - x)
    boxed = divide(root / jnp.sqrt(jnp.maximum(jnp.sum(jnp.isfinite(farthest)), 1).astype(x.dtype)), farthest)
    stiffness = (on_lower / root) ** 2 + (on_upper / root) ** 2 + boxed**2

    is_stated = jnp.pad(system.is_equality, (0, len(system.curved)))
    is_enforced = is_stated & system.split(system.is_enforced)[2]
    is_used = is_enforced | (~is_stated & (on_rows > 0))
    normals = jnp.where(is_used[:, None], system.row_normals(measured), 0)
    give = jnp.where(is_enforced, 0, divide(root, on_rows))
    tilt, reach = jnp.zeros_like(x), jnp.zeros_like(root)
    if (cuts := _cuts(duality, knowledge, allowance)) is not None:
        # The cuts count as inequalities whose multipliers add up to one half.
        weight = 1 / (2 * len(cuts[0]))
        normals = jnp.concatenate([normals, cuts[0]])
        give = jnp.concatenate([give, jnp.full_like(cuts[1], root / weight)])
        tilt, reach = weight * jnp.sum(cuts[0], axis=0), weight * jnp.sum(cuts[1])

    curvature = _known_curvature(duality, knowledge.least_curvature)
    residual = duality.residual + (on_upper - on_lower)
    noise = (duality.noise + eps(x) * (on_lower + on_upper)) * generic_rows(x, 1)[0]
    energies = _dual_norms(duality, (normals, give), stiffness, curvature, lengths)
    of_residual, of_noise, of_tilt = jnp.sqrt(jnp.abs(energies(jnp.stack([residual, noise, tilt])))) / root
    share = 2 * (of_residual + of_noise) / (1 - of_tilt)
    gap = (complementarity + share * (allowance + reach)) / (1 - share)
    return jnp.where((of_tilt < 1) & (share < 1), (1 + SUM_ROUNDINGS * eps(x)) * gap, jnp.inf)
