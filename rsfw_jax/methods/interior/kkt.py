"""The Newton (KKT) system of the optimality conditions, and its solution by a dense factorisation.

With J the Jacobian of the rows, H the Lagrangian's Hessian and W the rows' weights, the system is

    (H + diag(stiffness))·dx + Jᵀ·dy = force,        J·dx − dy/W = shift.

The bounds are eliminated into the diagonal `stiffness`. Primal and dual regularisation, as in the proximal
method of multipliers, keep the matrix nonsingular when the problem is flat or its rows are dependent.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ...blocks.jacobian import Jacobian
from ...linalg.factorisations import lu, lu_solve
from ...linalg.vectors import LinearMap, divide, eps

# Primal regularisation is at least this many ε, relative to the matrix's diagonal.
_PRIMAL_ROUNDINGS = 4
# The matrix keeps the max(this, n) rows of largest weight. The other rows are eliminated.
_ROWS_ALWAYS_KEPT = 16


class Step(NamedTuple):
    dx: Array
    dy: Array
    """The change in the multipliers of the rows."""


class KKTSystem(NamedTuple):
    hessian: Array | LinearMap
    jacobian: Jacobian
    stiffness: Array
    """The diagonal term that the bounds add to H. It is infinite on the entries that are fixed."""
    weights: Array
    typical: Array
    """The curvature that an entry is scaled by if it has none of its own."""
    proximal: Array
    """The primal regularisation."""
    dual_proximal: tuple[Array | float, Array | float]
    """The pair (a, b) for which a row's dual regularisation is a + b·(its scaled length)."""

    @property
    def is_fixed(self) -> Array:
        return jnp.isinf(self.stiffness)

    def scales(self, diagonal: Array) -> Array:
        """The variables' scale factors, which bring the first block's diagonal near 1. Zero where fixed."""
        return jax.lax.rsqrt(jnp.abs(diagonal) + self.stiffness + self.typical)

    def compliances(self, lengths: Array) -> Array:
        """1/W plus the dual regularisation, for rows of these scaled lengths."""
        return (
            1 / self.weights
            + self.dual_proximal[0]
            + self.dual_proximal[1] * lengths
            + (eps(lengths) * lengths) ** 2
        )


class KKTSolver(Protocol):
    """A factorised `KKTSystem`."""

    @property
    def diagonal(self) -> Array:
        """An estimate of the magnitudes of the Hessian's diagonal."""

    def hessian_times(self, vector: Array) -> Array: ...

    def hessian_terms(self, x: Array) -> Array:
        """An estimate of |H|·|x|, to which the rounding error of a gradient is proportional."""

    def solve(self, force: Array, shift: Array, guess: Step, energy: Array) -> tuple[Step, Array]:
        """The step, and whether it met negative curvature.

        It corrects the `guess`, whose fixed entries it keeps. An iterative solver may leave a residual whose
        squared norm, in the preconditioner's metric, is `energy`.
        """


class DenseKKT(NamedTuple):
    """LU factorisation with partial pivoting of the augmented matrix.

    Eliminating a row of large weight would square the condition number, which float32 cannot afford. Rows of
    small weight are eliminated safely, so the cost is linear in the number of rows.
    """

    system: KKTSystem
    hessian: Array
    rows: Array
    kept: Array | slice
    eliminated_weights: Array | None
    scales: Array
    factor: tuple[Array, Array]

    @classmethod
    def factorize(cls, system: KKTSystem) -> "DenseKKT":
        size, dtype = len(system.stiffness), system.stiffness.dtype
        hessian = as_matrix(system.hessian, system.stiffness)
        rows, scales = system.jacobian.dense(dtype), system.scales(jnp.diagonal(hessian))
        scaled = rows * scales
        lengths = jnp.sum(scaled**2, axis=1)
        added = jnp.where(system.is_fixed, 1, (system.stiffness + system.proximal) * scales**2)
        first = scales[:, None] * hessian * scales + jnp.diag(added + _PRIMAL_ROUNDINGS * eps(scales))
        # Rows of large weight are scaled up to become the pivots, as Björck advises for least squares.
        second = system.compliances(jnp.sqrt(lengths))
        row_scales = jax.lax.rsqrt(eps(scales) * lengths + second)
        kept: Array | slice = slice(None)
        weights = None
        if len(rows) > (count := max(size, _ROWS_ALWAYS_KEPT)):
            kept = jax.lax.top_k(jnp.where(lengths > 0, system.weights * lengths, 0), count)[1]
            weights = jnp.minimum(system.weights, divide(eps(scales) ** -0.5, lengths, 1.0)).at[kept].set(0)
            first += (scaled.T * weights) @ scaled
        border = (row_scales[:, None] * scaled)[kept]
        matrix = jnp.block([[first, border.T], [border, -jnp.diag((second * row_scales**2)[kept])]])
        return cls(
            system, hessian, rows, kept, weights, jnp.concatenate([scales, row_scales[kept]]), lu(matrix)
        )

    @property
    def diagonal(self) -> Array:
        return jnp.abs(jnp.diagonal(self.hessian))

    def hessian_times(self, vector: Array) -> Array:
        return self.hessian @ vector

    def hessian_terms(self, x: Array) -> Array:
        return jnp.abs(self.hessian) @ jnp.abs(x)

    def solve(self, force: Array, shift: Array, guess: Step, energy: Array) -> tuple[Step, Array]:
        system, size = self.system, len(force)
        stiffness = jnp.where(system.is_fixed, 0, system.stiffness)
        force = force - self.hessian @ guess.dx - stiffness * guess.dx - guess.dy @ self.rows
        shift = shift - self.rows @ guess.dx + guess.dy / system.weights
        if self.eliminated_weights is not None:
            force += (self.eliminated_weights * shift) @ self.rows
        solved = self.scales * lu_solve(self.factor, self.scales * jnp.concatenate([force, shift[self.kept]]))
        dx, dy = solved[:size], solved[size:]
        if self.eliminated_weights is not None:
            dy = (self.eliminated_weights * (self.rows @ dx - shift)).at[self.kept].set(dy)
        return Step(guess.dx + dx, guess.dy + dy), jnp.bool(False)


def as_matrix(hessian: Array | LinearMap, like: Array) -> Array:
    return jax.vmap(hessian)(jnp.eye(len(like), dtype=like.dtype)) if callable(hessian) else hessian
