"""What is special about equalities: rows that repeat others, and how closely a point can meet them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.vectors import divide, eps, finite_part, norm, unit

# Ruiz's method halves the logarithm of the imbalance in each pass.
_BALANCING_PASSES = 5
# A unit row depends on the others if no more than this many roundings of it are left beside them.
DEPENDENT_ROUNDINGS = 32
# A pivot has at least this share of the largest squared length that is left.
_PIVOT_SHARE = 0.01


def column_scales(matrix: Array) -> Array:
    """Positive numbers by which to divide the columns, so that rows and columns can be of one size."""

    def balance(_: int, scales: Array) -> Array:
        sizes = jnp.abs(matrix) / scales
        largest = jnp.max(divide(sizes, jnp.max(sizes, axis=1, keepdims=True)), axis=0, initial=0)
        return scales * jnp.where(largest > 0, jnp.sqrt(largest), 1)

    ones = jnp.ones(matrix.shape[1], matrix.dtype)
    return ones if len(matrix) == 0 else jax.lax.fori_loop(0, _BALANCING_PASSES, balance, ones)


class Balance(NamedTuple):
    """Sizes of a matrix's columns, and of its rows once the columns are divided by those."""

    columns: Array
    rows: Array

    @classmethod
    def of(cls, matrix: Array) -> "Balance":
        columns = column_scales(matrix)
        return cls(columns, jnp.max(jnp.abs(matrix) / columns, axis=1))


class RowSpace(NamedTuple):
    """The span of some rows, in balanced variables."""

    is_independent: Array
    """Marks rows that span it."""
    basis: Array
    scales: Array

    def tangential(self, steps: Array) -> Array:
        """The steps nearest to these, one or a block, that change none of the rows."""
        balanced = steps * self.scales
        for _ in range(2):
            balanced = balanced - (balanced @ self.basis.T) @ self.basis
        return balanced / self.scales


def row_space(matrix: Array, terms: Array) -> RowSpace:
    """Gram-Schmidt with pivoting. `terms` holds the size of the terms in each row's equation.

    A row that is left out is met only as closely as the others' rounding allows. So of the rows that are
    fairly independent, the one with the smallest terms is taken next.
    """
    scales = column_scales(matrix)
    none = jnp.zeros(len(matrix), bool)
    if len(matrix) == 0:
        return RowSpace(none, matrix, scales)

    negligible = (DEPENDENT_ROUNDINGS * eps(matrix)) ** 2
    sizes = finite_part(divide(terms, norm(matrix / scales)))

    def eliminate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, is_chosen, lengths = state
        is_candidate = (lengths >= _PIVOT_SHARE * jnp.max(lengths)) & (lengths > negligible)
        pivot = jnp.argmin(jnp.where(is_candidate, sizes, jnp.inf))
        chosen = jnp.where(is_chosen[:, None], rows, 0)
        axis = unit(rows[pivot] - (chosen @ rows[pivot]) @ chosen)
        rows = (rows - jnp.where(is_chosen, 0, rows @ axis)[:, None] * axis).at[pivot].set(axis)
        is_chosen = is_chosen.at[pivot].set(True)
        return rows, is_chosen, jnp.where(is_chosen, 0, jnp.sum(rows**2, axis=1))

    rows = unit(matrix / scales)
    rows, is_chosen, _ = jax.lax.while_loop(
        lambda state: jnp.max(state[2]) > negligible,
        eliminate,
        (rows, none, jnp.sum(rows**2, axis=1)),
    )
    return RowSpace(is_chosen, jnp.where(is_chosen[:, None], rows, 0), scales)


def combinations(matrix: Array, sides: Array) -> Array:
    """|C|, where row i of `matrix` is Σⱼ Cᵢⱼ·(row j) over independent rows, the smallest sides preferred."""
    if len(matrix) < 2:
        return jnp.zeros((len(matrix),) * 2, matrix.dtype)
    is_independent, basis, scales = row_space(matrix, finite_part(jnp.abs(sides)))
    lengths = norm(matrix / scales)
    coordinates = unit(matrix / scales) @ basis.T
    square = jnp.where(is_independent[:, None], coordinates, jnp.eye(len(matrix), dtype=matrix.dtype))
    sizes = jnp.abs(jnp.linalg.solve(square.T, coordinates.T).T)
    is_real = (sizes > eps(matrix) ** 0.5) & ~is_independent[:, None]
    return jnp.where(is_real, sizes * divide(lengths[:, None], lengths[None]), 0)
