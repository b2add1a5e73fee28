"""Symmetric linear operators, in the forms that metrics and Hessians are given in."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from . import checks
from .arrays import cast, eps, norm
from .closures import map_rows, trace
from .conjugate_gradients import conjugate_gradients
from .factorisations import cholesky, cholesky_solve
from .probes import generic_rows
from .rows import Rows
from .whitening import equilibrated_diagonal, verified_floor


class Factor(eqx.Module):
    """What is computed once per solve about a metric M."""

    solve: Callable[[Array], Array]
    """Applies M⁻¹ if `exact`, and a preconditioner otherwise."""
    diagonal: Array
    """The diagonal of M, or an estimate. It sets the rounding level of vᵀMv."""
    valid: Array
    """False if M was found not to be symmetric positive definite."""
    exact: bool = eqx.field(static=True, default=False)
    is_scalar: bool = eqx.field(static=True, default=False)
    """Whether `solve` leaves a direction as it is, unless the variables' scales are far apart."""


def scaling(diagonal: Array) -> Callable[[Array], Array]:
    """Division by `diagonal`, as a pytree."""
    return jax.tree_util.Partial(_divided, diagonal)


def _divided(diagonal: Array, vectors: Array) -> Array:
    return vectors / diagonal


def cholesky_solver(matrix: Array) -> tuple[Callable[[Array], Array], Array]:
    """Multiplication of rows by the inverse of `matrix`, as a pytree, and the squared pivots."""
    factor = cholesky(matrix)
    return jax.tree_util.Partial(cholesky_solve, factor), jnp.diagonal(factor) ** 2


class Operator(eqx.Module):
    """A symmetric n × n matrix that is applied to rows."""

    is_cheap: eqx.AbstractClassVar[bool]
    """Whether it is diagonal, so that applying it again costs less than storing the result."""

    @abc.abstractmethod
    def apply(self, rows: Rows) -> Array:
        """`rows @ M`."""

    @abc.abstractmethod
    def factor(self, like: Array) -> Factor:
        """Check and factor the operator, for vectors of the shape and dtype of `like`."""

    @property
    def size(self) -> int | None:
        """n, or None if the operator suits any size."""
        return None

    def is_semidefinite(self, factor: Factor) -> Array:
        """Whether vᵀMv is known never to be negative, given the operator's own `factor`."""
        return factor.valid

    def curvature_floor(self, factor: Factor, like: Array) -> Array:
        """A floor on the eigenvalues of M with its diagonal scaled to 1; zero if none was verified."""
        return verified_floor(self, factor.diagonal, like, factor.solve if factor.exact else None)

    def __call__(self, vectors: Array) -> Array:
        return self.apply(Rows(vectors))

    def conform(self, like: Any, name: str) -> "Operator":
        """The operator in the dtype of `like`, after checking that the sizes agree."""
        if self.size is not None:
            checks.same_size(name, self.size, like.shape[0])
        return cast(self, like.dtype)


class Identity(Operator):
    is_cheap = True

    def apply(self, rows: Rows) -> Array:
        return rows.dense

    def factor(self, like: Array) -> Factor:
        one = jnp.ones((), like.dtype)
        return Factor(scaling(one), one, jnp.bool(True), exact=True, is_scalar=True)


class Diagonal(Operator):
    entries: Array
    is_cheap = True

    @property
    def size(self) -> int:
        return len(self.entries)

    def apply(self, rows: Rows) -> Array:
        return rows.dense * self.entries

    def factor(self, like: Array) -> Factor:
        valid = jnp.all((self.entries > 0) & jnp.isfinite(self.entries))
        return Factor(scaling(self.entries), self.entries, valid, exact=True)


class Dense(Operator):
    matrix: Array
    is_cheap = False

    @property
    def size(self) -> int:
        return len(self.matrix)

    def apply(self, rows: Rows) -> Array:
        return rows.times(self.matrix)

    def factor(self, like: Array) -> Factor:
        solve, pivots = cholesky_solver(self.matrix)
        diagonal = jnp.diagonal(self.matrix)
        definite = jnp.all(pivots > 4 * eps(like) * diagonal)
        return Factor(solve, diagonal, definite & probe(self, like)[1], exact=True)


class MatrixFree(Operator):
    """An operator known only by its action `v -> Mv`."""

    action: Callable[[Array], Array]
    is_cheap = False

    def apply(self, rows: Rows) -> Array:
        return map_rows(self.action, rows.dense)

    def conform(self, like: Any, name: str) -> "MatrixFree":
        return MatrixFree(trace(self.action, name, (like,), like))

    def factor(self, like: Array) -> Factor:
        mean, symmetric = probe(self, like)
        diagonal = equilibrated_diagonal(self, mean, like)
        solve = scaling(diagonal)
        return Factor(solve, diagonal, symmetric & seems_definite(self, solve, like), is_scalar=True)


def generic_vector(like: Array) -> Array:
    """A fixed vector that no symmetry of a user's problem is likely to respect."""
    return generic_rows(like, 1)[0]


def probe(operator: Operator, like: Array) -> tuple[Array, Array]:
    """An estimate of the mean diagonal entry, and whether uᵀMv = vᵀMu on two generic vectors."""
    vectors = generic_rows(like, 2)
    images = operator(vectors)
    products = vectors @ images.T
    asymmetry = jnp.abs(products[0, 1] - products[1, 0])
    tolerance = max(1e-6, 100 * eps(like)) * jnp.sum(norm(images))
    return jnp.trace(products) / jnp.sum(vectors**2), asymmetry <= tolerance


def seems_definite(operator: Operator, precondition: Callable[[Array], Array], like: Array) -> Array:
    """Whether a short Krylov run meets only positive curvature. Each certificate looks further."""
    state, _ = conjugate_gradients(
        operator,
        generic_vector(like),
        lambda state: norm(state.residual) < eps(like) ** 0.5,
        precondition,
        30,
    )
    return ~state.indefinite & (state.iterations > 0)
