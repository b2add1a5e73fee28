"""Sections of low rank for a nuclear ball, by subspace iteration.

Each projection multiplies its matrix by a basis that spans the rows of x, and projects on the part of the
ball whose columns lie in the span of that product. The result is feasible, and at least as near as the best
point with those rows, so a gradient step still descends. Its right singular vectors are the next basis. A
rank that fills the basis is handled by steps with a full decomposition.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...linalg.factorisations import qr, singular_values
from ...linalg.probes import quick_gaussian_rows
from ...linalg.vectors import eps
from ...runtime.lanes import when
from ...sets.simple.matrices import Factors, FlatNuclearBall
from ...sets.simple.vectors import gap_to_support
from .descent import Demand, Descent
from .sections import REDUCTION, Draw, Position, WholeSet

# A basis has `_SHARE` of the matrix's shorter side and at least `_FEWEST_ROWS` rows. It is not used if that
# exceeds `_LARGEST_SHARE` of the side.
_SHARE, _FEWEST_ROWS, _LARGEST_SHARE = 1 / 32, 32, 1 / 4
# The rank may fill this share of the basis. The other rows look for new directions.
_FULLEST = 7 / 8


class Basis(NamedTuple):
    rows: Array
    """The leading right singular vectors of the last matrix that was projected."""
    rank: Array
    """The rank of that matrix's projection."""


class _RememberingBall(FlatNuclearBall):
    """A nuclear ball whose projection also returns a `Basis` for the next one."""

    def _factors(self, matrix: Array, basis: Basis) -> Factors:
        return Factors.of(matrix)

    def project_from(self, v: Array, basis: Basis) -> tuple[Array, Basis]:
        factors = self._factors(jax.lax.stop_gradient(self.matrix(v)), basis)
        values = jax.lax.stop_gradient(self.project_values(factors.values)[0])
        rank = jnp.sum(values > self._roundings(v) * eps(v) * values[0], dtype=jnp.int32)
        return self.project_factored(v, factors), Basis(factors.right[: len(basis.rows)], rank)


class _LowRankBall(_RememberingBall):
    def _factors(self, matrix: Array, basis: Basis) -> Factors:
        columns, _ = qr(matrix @ basis.rows.T)
        right, values, left = Factors.of((columns.T @ matrix).T)
        return Factors(columns @ left.T, values, right.T)


@dataclasses.dataclass(frozen=True)
class LowRankSections(WholeSet):
    simple: FlatNuclearBall
    basis_size: int

    @classmethod
    def fitted_to(cls, whole: WholeSet, size: int) -> "LowRankSections | None":
        """These sections for a variable of `size` entries, or None if they do not apply or save no work."""
        if not isinstance(ball := whole.simple, FlatNuclearBall):
            return None
        side = min(ball.columns, size // ball.columns)
        basis_size = int(max(_SHARE * side, _FEWEST_ROWS))
        return (
            cls(whole.objective, ball, whole.has_hessian, basis_size)
            if basis_size <= _LARGEST_SHARE * side
            else None
        )

    def _random_rows(self, count: int, draw: Draw, like: Array) -> Array:
        return quick_gaussian_rows(*draw, count, like[: self.simple.columns]) / self.simple.columns**0.5

    def _fits(self, basis: Basis) -> Array:
        return basis.rank <= _FULLEST * self.basis_size

    def point_inside(self, guess: Array, x: Array) -> Array:
        return jnp.zeros_like(x)

    def start(self, x0: Array, draw: Draw) -> tuple[Position, Array]:
        ball = _RememberingBall(self.simple.radius, self.simple.columns)
        rows = qr(self._random_rows(self.basis_size, draw, x0).T)[0].T
        x, basis = when(
            jnp.any(x0 != 0), lambda old: ball.project_from(*old), (x0, Basis(rows, jnp.int32(0)))
        )
        return self._position_at(x, basis), ball.is_rounded_from(x0, x)

    def step(self, position: Position, demand: Demand, draw: Draw) -> Position:
        def descend(kind: type[_RememberingBall], position: Position) -> Position:
            point, progress, (rows, rank) = position
            basis = Basis(jnp.concatenate([rows[:-1], self._random_rows(1, draw, point.x)]), rank)
            descent = Descent(self.objective, kind(self.simple.radius, self.simple.columns), self.has_hessian)
            point, basis, progress = descent.run(point, basis, progress, demand.at_most(REDUCTION))
            return Position(point, progress, basis)

        def within_section(position: Position) -> Position:
            point, progress, basis = descend(_LowRankBall, position)
            return Position(point, progress.of_section(), basis)

        fits = self._fits(position.memory) & ~demand.is_stuck
        position = when(fits, within_section, position)
        return when(~fits, lambda position: descend(_RememberingBall, position), position)

    def estimate_gap(self, position: Position) -> Array:
        """A lower bound on the gap, from the basis's lower bound on the gradient's largest singular value."""
        (x, _, _, gradient), _, basis = position
        matrix = self.simple.matrix(gradient)
        columns, _ = qr(matrix @ basis.rows.T)
        return gap_to_support(gradient * x, self.simple.radius * singular_values((columns.T @ matrix).T)[0])
