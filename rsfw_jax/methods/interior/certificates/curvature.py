"""A bound on f(x) − f* from curvature, which needs no enclosing box. docs/method.md outlines it.

Let C = Σzᵢ·slackᵢ, let r be the Lagrangian's gradient, and let s = x + d be feasible with f(s) ≤ f(x). Then
T = C − r·d is at least f(x) − f(s). T is also at least Σzᵢ·slackᵢ(s) plus the height of the Lagrangian above
its tangent at s. Those terms are not negative, so T bounds each of them, and with them a norm:
N(d) ≤ 2T + 2C' for any C' ≥ C. If r has the dual norm η < ½, then T ≤ C + η·N(d) bounds T.

N² adds up (zᵢ·∇hᵢ·d)² for every inequality, C' times the curvature that is known to hold everywhere, a term
for the distance within every finite interval, and cuts that convexity gives from a few points near x.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....blocks.jacobian import BlockDiagonal, Jacobian
from ....geometry.margins import SUM_ROUNDINGS
from ....linalg import whitening
from ....linalg.factorisations import cholesky, cholesky_solve
from ....linalg.orthonormal import whitener
from ....linalg.probes import generic_vector
from ....linalg.vectors import LinearMap, divide, eps, plain_norm
from ..cones.second_order import Frame
from ..kkt import as_matrix
from ..problem import Point, ScaledProblem
from ..projected_cg import estimated_diagonal
from .duality import Duality
from .enclosure import Box

MOST_PROBED = 128
"""The largest number of variables along which gradients of non-quadratic functions are sampled."""

_MOST_ITERATIONS = 2000


class KnownCurvature(NamedTuple):
    """What is known of the objective's curvature."""

    hessian: Array | LinearMap | None
    """A matrix B with ∇²f ⪰ B everywhere, in the scaled variables."""
    is_probed: bool
    """Whether f's gradient is sampled near x: f is known to be convex, and is not quadratic."""
    is_dense: bool


def _probed_entries(problem: ScaledProblem) -> np.ndarray:
    """The variables to sample along: all of a small problem's, and else the free ones if they are few."""
    is_free = problem.constraints.is_free | (problem.size <= MOST_PROBED)
    return np.flatnonzero(is_free) if is_free.sum() <= MOST_PROBED else np.zeros(0, int)


def _cuts(
    problem: ScaledProblem, duality: Duality, is_objective_probed: bool, allowance: Array
) -> tuple[Array, Array] | None:
    """Rows Δ and numbers β with Δ·d ≤ T + β, from the slopes at points on either side of x."""
    x, curved, probed = duality.point.x, problem.constraints.curved_span, _probed_entries(problem)
    degrees = (block.function.degree for block, _ in problem.constraints.curved_blocks)
    if not len(probed) or not (is_objective_probed or max(degrees, default=0) > 2):
        return None

    def slope_at(point: Point) -> Array:
        of_rows = problem.constraints.curved_jacobian(point.normals).transposed_times(
            duality.multipliers[curved]
        )
        of_rows += 0 * jnp.sum(point.values[curved])  # It is NaN outside the domain.
        return of_rows + (point.gradient + 0 * point.value if is_objective_probed else 0)

    bend = (problem.hessian if is_objective_probed else problem.row_curvature)(x, duality.multipliers)
    entries = jax.nn.one_hot(probed, len(x), dtype=x.dtype)
    axes = jnp.sqrt(allowance) * whitener(jax.vmap(bend)(entries) @ entries.T) @ entries
    points = x + jnp.concatenate([axes, -axes])
    slopes = jax.vmap(lambda x: slope_at(problem.evaluate(x)))(points)
    is_defined = jnp.all(jnp.isfinite(slopes).reshape(2, len(probed), -1), axis=(0, 2))
    changes = jnp.where(jnp.tile(is_defined, 2)[:, None], slopes - slope_at(duality.point), 0)
    return changes, jnp.sum(jnp.abs(changes * (points - x)), axis=1)


def _weighted_rows(problem: ScaledProblem, duality: Duality, box: Box, root: Array) -> tuple[Jacobian, Array]:
    """The rows of N²/C', and the weights of the entries and of those rows. `root` is √C'."""
    constraints, point, y = problem.constraints, duality.point, duality.multipliers
    span, size, jacobian = slice(constraints.num_intervals), problem.size, problem.jacobian(duality.point)
    lower, upper = constraints.lower.at[:size].set(box.lower), constraints.upper.at[:size].set(box.upper)
    farthest = jnp.maximum(point.values - lower, upper - point.values) + SUM_ROUNDINGS * point.rounding
    count = 2 * jnp.maximum(jnp.sum(jnp.isfinite(farthest[span]), dtype=y.dtype), 1)
    weights = [((y / root) ** 2 + divide(root, farthest, jnp.inf) ** 2 / count)[span]]
    parts = list(jacobian.parts)
    for index, (span, width) in enumerate(constraints.cones, len(parts) - len(constraints.cones)):
        z = -y[span].reshape(-1, width)
        frame, length = Frame.along(z[:, :-1]), plain_norm(z[:, :-1])
        eigenvalues = jnp.maximum(jnp.stack([z[:, -1] + length, z[:, -1] - length]) / root, 0)
        weights.append(frame.spread(eigenvalues[0] * eigenvalues[1], eigenvalues**2).ravel() / 2)
        parts[index] = BlockDiagonal(frame.rotated(parts[index].entries), parts[index].view)
    return Jacobian(tuple(parts), size), jnp.concatenate(weights)


def _dual_norms(
    curvature: Array | LinearMap, rows: Jacobian, weights: Array, typical: Array, vectors: Array
) -> Array:
    """Upper bounds on √(vᵀK⁻¹v), or NaN or infinity, for K = curvature + the weighted entries and rows.

    A smaller weight gives a valid bound too, so weights whose rounding would swamp the rest are lowered.
    """
    size, roundoff = rows.size, eps(weights)
    stiffness, is_fixed = weights[:size], jnp.isinf(weights[:size])
    own = estimated_diagonal(curvature, typical) if callable(curvature) else jnp.abs(jnp.diagonal(curvature))
    squares = rows.entrywise(jnp.square)
    heaviest = divide(roundoff**-0.25, squares.times(1 / (own + stiffness + typical)))
    weights = jnp.minimum(weights[size:], heaviest)
    diagonal = own + stiffness + squares.transposed_times(weights)
    scales = jnp.where(is_fixed, 0, jax.lax.rsqrt(diagonal))
    # The diagonal is lowered by its rounding error, so that this error cannot count as curvature.
    added = (
        jnp.where(is_fixed, 1, stiffness * scales**2) - (SUM_ROUNDINGS + min(size, 1000) ** 0.5) * roundoff
    )
    rows, vectors = rows.scaled(jnp.sqrt(weights), scales), vectors * scales
    if not callable(curvature):
        dense = rows.dense(weights.dtype)
        factor = cholesky(scales[:, None] * curvature * scales + dense.T @ dense + jnp.diag(added))
        return jnp.sqrt(jnp.sum(vectors * cholesky_solve(factor, vectors), axis=1))

    def product(vector: Array) -> Array:
        return (
            scales * curvature(scales * vector) + rows.transposed_times(rows.times(vector)) + added * vector
        )

    ones = jnp.ones_like(scales)
    return jnp.sqrt(
        jnp.abs(whitening.solve(product, vectors, whitening.Frame(ones, ones), _MOST_ITERATIONS).energies)
    )


def gap_by_curvature(
    problem: ScaledProblem, duality: Duality, box: Box, known: KnownCurvature, least: Array
) -> Array:
    """The bound on f(x) − f*, or infinity. C' = max(C, `least`): a larger C' gives curvature more weight."""
    x, size, complementarity = duality.point.x, problem.size, duality.complementarity(problem)
    allowance = jnp.maximum(complementarity, least)
    root, on_bounds = jnp.sqrt(allowance), duality.multipliers[:size]
    rows, weights = _weighted_rows(problem, duality, box, root)
    tilt, reach = jnp.zeros_like(x), jnp.zeros_like(root)
    if (cuts := _cuts(problem, duality, known.is_probed, allowance)) is not None:
        # The cuts count as inequalities whose multipliers add up to one half.
        weight = 1 / (2 * len(cuts[0]))
        rows = Jacobian((*rows.parts, BlockDiagonal(cuts[0])), size)
        weights = jnp.concatenate([weights, jnp.full_like(cuts[1], (weight / root) ** 2)])
        tilt, reach = weight * jnp.sum(cuts[0], axis=0), weight * jnp.sum(cuts[1])

    of_rows, of_objective = problem.row_curvature(x, duality.multipliers, is_least=True), known.hessian
    curvature: Array | LinearMap
    if known.is_dense:
        curvature = as_matrix(of_rows, x) if problem.constraints.curved else jnp.zeros((size, size), x.dtype)
        curvature += 0 if of_objective is None else as_matrix(of_objective, x)
    else:
        curvature = (
            (lambda vector: of_rows(vector) + of_objective(vector)) if callable(of_objective) else of_rows
        )
    noise = (duality.noise + eps(x) * jnp.abs(on_bounds)) * generic_vector(x)
    vectors = jnp.stack([duality.residual + on_bounds, noise, tilt])
    typical = allowance / jnp.maximum(jnp.abs(x), 1) ** 2
    of_residual, of_noise, of_tilt = _dual_norms(curvature, rows, weights, typical, vectors) / root
    share = 2 * (of_residual + of_noise) / (1 - of_tilt)
    gap = (complementarity + share * (allowance + reach)) / (1 - share)
    return jnp.where((of_tilt < 1) & (share < 1), gap, jnp.inf)
