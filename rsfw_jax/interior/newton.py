"""Newton's system under constraints, solved by projected conjugate gradients.

The step d and the multipliers y of the rows A solve

    (H + diag(stiffness))·d + Aᵀy = force,     A·d − diag(compliance)·y = shift.

A compliance of zero makes a row an equality. With a root of the first matrix, or of its diagonal, and one
more variable for each row, the second equation becomes a subspace, and the matrix on it near the identity.
That subspace comes from an orthogonal factorisation, since normal equations would lose twice the digits.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.factorisations import lane_by_lane
from ..linalg.orthonormal import relative_shift
from ..linalg.vectors import LinearMap, divide, eps, norm, plain_norm
from ..runtime.trees import select

# Each row keeps this many roundings of itself apart from the others, so that none is ever dependent.
_INDEPENDENT_ROUNDINGS = 16
# Up to this many rows, Gram-Schmidt written out is quicker than LAPACK, above all under `vmap`.
_MOST_ROWS_WRITTEN_OUT = 3
# A factorisation that meets negative curvature is repeated with this many times the shift.
_SHIFT_GROWTH = 30


@lane_by_lane
def _inverse_cholesky(matrix: Array) -> Array:
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


@lane_by_lane
def _householder(rows: Array) -> tuple[Array, Array]:
    basis, triangle = jnp.linalg.qr(rows.T)
    identity = jnp.eye(len(rows), dtype=rows.dtype)
    return basis.T, jax.lax.linalg.triangular_solve(triangle.T, identity, left_side=True, lower=True)


def _orthonormalised(rows: Array) -> tuple[Array, Array]:
    """An orthonormal basis of independent rows, and the matrix that turns the rows into it."""
    if len(rows) > _MOST_ROWS_WRITTEN_OUT:
        return _householder(rows)
    identity = jnp.eye(len(rows), dtype=rows.dtype)
    basis, transform = rows[:0], identity[:0]
    for row, recipe in zip(rows, identity, strict=True):
        for _ in range(2 if len(basis) else 0):
            overlaps = basis @ row
            row, recipe = row - overlaps @ basis, recipe - overlaps @ transform
        length = plain_norm(row)
        basis = jnp.concatenate([basis, row[None] / length])
        transform = jnp.concatenate([transform, recipe[None] / length])
    return basis, transform


def inverse_root(hessian: Array, stiffness: Array, is_fixed: Array) -> Array:
    """W with WᵀW near the inverse of hessian + diag(stiffness) on the entries that are not fixed.

    `hessian` is a matrix, or a diagonal, and W has the same form.
    """
    diagonal = jnp.abs(hessian if hessian.ndim == 1 else jnp.diagonal(hessian)) + stiffness
    scales = jnp.where(is_fixed, 0, divide(1.0, jnp.sqrt(diagonal), 1.0))
    if hessian.ndim == 1:
        return scales
    identity = jnp.eye(len(scales), dtype=scales.dtype)
    matrix = scales[:, None] * hessian * scales + identity * (stiffness * scales**2 + is_fixed)
    dominant = 1 + jnp.max(jnp.sum(jnp.abs(matrix), axis=1))

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return _inverse_cholesky(matrix + state[1] * identity), _SHIFT_GROWTH * state[1]

    root, _ = jax.lax.while_loop(
        lambda state: jnp.isnan(state[0][-1, -1]) & (state[1] < _SHIFT_GROWTH * dominant),
        attempt,
        (jnp.nan * identity, jnp.asarray(relative_shift(matrix), scales.dtype)),
    )
    return root * scales


class Solved(NamedTuple):
    step: Array
    multipliers: Array
    energy: Array
    """force·step, which is the square of Newton's decrement."""


class _Krylov(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    absorbed: Array
    """What the rows have taken of the residual, in the orthonormal basis."""
    residual_energy: Array
    second_energy: Array
    energy: Array
    iterations: Array
    done: Array


class NewtonSystem(NamedTuple):
    """The change of variables, and the basis of the rows in those variables."""

    root: Array
    basis: Array
    transform: Array

    @classmethod
    def of(cls, root: Array, rows: Array, give: Array) -> "NewtonSystem":
        """`root` is from `inverse_root`, and `give` holds the square roots of the compliances."""
        scaled = rows * root if root.ndim == 1 else rows @ root.T
        if len(rows) == 0:
            return cls(root, scaled, jnp.zeros((0, 0), rows.dtype))
        lengths = norm(scaled)
        give = jnp.maximum(give, _INDEPENDENT_ROUNDINGS * eps(rows) * lengths)
        give = jnp.where(give > 0, give, 1)
        lengths = jnp.hypot(lengths, give)
        basis, transform = _orthonormalised(jnp.concatenate([scaled, jnp.diag(give)], 1) / lengths[:, None])
        return cls(root, basis, transform / lengths)

    def slopes(self, force: Array) -> Array:
        scaled = self.root * force if self.root.ndim == 1 else self.root @ force
        return jnp.pad(scaled, (0, len(self.basis)))

    def step(self, coordinates: Array) -> Array:
        head = coordinates[: len(self.root)]
        return self.root * head if self.root.ndim == 1 else head @ self.root

    def compressed(self, product: LinearMap) -> LinearMap:
        """The product with the first matrix, in the new variables."""
        # Rounding leaves a trace in the fixed entries, which must not meet a singular matrix.
        is_live = jnp.pad(
            (self.root if self.root.ndim == 1 else jnp.diagonal(self.root)) != 0, (0, len(self.basis))
        )
        return lambda vector: jnp.where(is_live, self.slopes(product(self.step(vector))), vector)

    def projected(self, vector: Array) -> tuple[Array, Array]:
        """The part of `vector` that lies in the subspace, and the coordinates of the rest."""
        overlaps = self.basis @ vector
        return vector - overlaps @ self.basis, overlaps

    def shortest_step(self, shift: Array) -> Array:
        """The step that changes the rows by `shift` and is shortest in the root's norm."""
        return self.step((self.transform @ shift) @ self.basis)

    def solve(
        self,
        product: LinearMap,
        force: Array,
        is_enough: Callable[[Array, Array, Array], Array],
        limit: int,
        precondition: LinearMap | None = None,
    ) -> Solved:
        """Solve for a shift of zero. `product` applies the first matrix.

        `is_enough` gets the residual's energy now, at first and after one iteration. The step leads downhill
        however early the run stops, and follows negative curvature where it meets some.
        """
        apply = self.compressed(product)

        def search_direction(residual: Array) -> Array:
            return residual if precondition is None else self.projected(precondition(residual))[0]

        residual, absorbed = self.projected(self.slopes(force))
        residual, more = self.projected(residual)
        direction = search_direction(residual)
        first_energy = residual @ direction

        def iterate(state: _Krylov) -> _Krylov:
            image = apply(state.direction)
            curvature = state.direction @ image
            is_convex = curvature > 0
            bend = jnp.where(is_convex, curvature, jnp.maximum(-curvature, state.residual_energy))
            amount = state.residual_energy / bend
            residual, absorbed = self.projected(state.residual - amount * image)
            searched = search_direction(residual)
            energy = residual @ searched
            second = jnp.where(state.iterations == 0, energy, state.second_energy)
            return _Krylov(
                state.solution + amount * state.direction,
                residual,
                searched + energy / state.residual_energy * state.direction,
                state.absorbed + absorbed,
                energy,
                second,
                state.energy + amount * state.residual_energy,
                state.iterations + 1,
                ~is_convex | ~(energy > 0) | is_enough(energy, first_energy, second),
            )

        zero = jnp.zeros_like(first_energy)
        start = _Krylov(
            jnp.zeros_like(residual),
            residual,
            direction,
            absorbed + more,
            first_energy,
            first_energy,
            zero,
            jnp.int32(0),
            ~(first_energy > 0),
        )
        end = jax.lax.while_loop(lambda state: ~state.done & (state.iterations < limit), iterate, start)
        end = select(jnp.isfinite(end.energy + end.residual_energy), end, start)
        step = self.step(self.projected(end.solution)[0])
        return Solved(step, end.absorbed @ self.transform, end.energy)
