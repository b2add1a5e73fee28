"""Symmetric linear operators, in the forms that metrics and Hessians are given in."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..inputs import checks
from ..inputs.closures import map_rows, trace
from ..runtime.causes import Cause, first_cause, first_of, no_fault
from ..runtime.lanes import when
from ..runtime.trees import cast
from .conjugate_gradients import conjugate_gradients
from .factorisations import cholesky, cholesky_solve
from .probes import generic_rows, generic_vector
from .rows import Rows
from .vectors import eps, norm
from .whitening import equilibrated_diagonal, verified_floor

ROUNDING_OF_DATA = 1e-6
"""The relative error to expect in data that may have passed through float32, whatever their dtype now."""

# In units of ε: the relative error of a product, and the smallest pivot relative to its diagonal entry.
_PRODUCT_ROUNDINGS = 100
_PIVOT_ROUNDINGS = 4
# Krylov steps in the test of definiteness: enough to catch a gross error of sign. Certificates look further.
_CURVATURE_STEPS = 30


class Factor(eqx.Module):
    """What is computed once per solve about a metric M."""

    solve: Callable[[Array], Array]
    """Applies M⁻¹ if `exact`, and a preconditioner otherwise."""
    diagonal: Array
    """The diagonal of M, or an estimate. It sets the rounding level of vᵀMv."""
    fault: Array
    """The `Cause`, if M was found not to be symmetric positive definite."""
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

    def stored_diagonal(self) -> Array | None:
        """The diagonal, if it can be read off."""
        return None

    def curvature_floor(self, factor: Factor, like: Array) -> Array:
        """A floor on the eigenvalues of M with its diagonal scaled to 1; zero if none was verified."""
        return verified_floor(self, factor.diagonal, like, factor.solve if factor.exact else None)

    def __call__(self, vectors: Array) -> Array:
        return self.apply(Rows(vectors))

    def conformed_to(self, like: Any, name: str) -> "Operator":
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
        return Factor(scaling(one), one, no_fault(), exact=True, is_scalar=True)


class Diagonal(Operator):
    entries: Array
    is_cheap = True

    @property
    def size(self) -> int:
        return len(self.entries)

    def apply(self, rows: Rows) -> Array:
        return rows.dense * self.entries

    def stored_diagonal(self) -> Array:
        return self.entries

    def factor(self, like: Array) -> Factor:
        return Factor(scaling(self.entries), self.entries, diagonal_fault(self.entries), exact=True)


class Dense(Operator):
    matrix: Array
    is_cheap = False

    @property
    def size(self) -> int:
        return len(self.matrix)

    def apply(self, rows: Rows) -> Array:
        return rows.times(self.matrix)

    def stored_diagonal(self) -> Array:
        return jnp.diagonal(self.matrix)

    def factor(self, like: Array) -> Factor:
        solve, pivots = cholesky_solver(self.matrix)
        diagonal = jnp.diagonal(self.matrix)
        definite = jnp.all(pivots > _PIVOT_ROUNDINGS * eps(like) * diagonal)

        def why_not(_: Array) -> Array:
            raised = self.matrix + eps(like) ** 0.5 * jnp.max(diagonal) * jnp.eye(len(like), dtype=like.dtype)
            is_semidefinite = jnp.all(jnp.isfinite(cholesky(raised))) | jnp.all(self.matrix == 0)
            return first_cause((is_semidefinite, Cause.METRIC_SINGULAR), (True, Cause.METRIC_INDEFINITE))

        fault = first_of(_form_fault(self, *probe(self, like)), when(~definite, why_not, no_fault()))
        return Factor(solve, diagonal, fault, exact=True)


class MatrixFree(Operator):
    """An operator known only by its action `v -> Mv`."""

    action: Callable[[Array], Array]
    is_cheap = False

    def apply(self, rows: Rows) -> Array:
        return map_rows(self.action, rows.dense)

    def conformed_to(self, like: Any, name: str) -> "MatrixFree":
        return MatrixFree(trace(self.action, name, (like,), like))

    def factor(self, like: Array) -> Factor:
        mean, symmetric = probe(self, like)
        diagonal = equilibrated_diagonal(self, mean, like)
        solve = scaling(diagonal)
        return Factor(
            solve,
            diagonal,
            first_of(_form_fault(self, mean, symmetric), curvature_fault(self, solve, like)),
            is_scalar=True,
        )


def probe(operator: Operator, like: Array) -> tuple[Array, Array]:
    """An estimate of the mean diagonal entry, and whether uᵀMv = vᵀMu on two generic vectors."""
    vectors = generic_rows(like, 2)
    images = operator(vectors)
    products = vectors @ images.T
    asymmetry = jnp.abs(products[0, 1] - products[1, 0])
    tolerance = max(ROUNDING_OF_DATA, _PRODUCT_ROUNDINGS * eps(like)) * jnp.sum(norm(images))
    return jnp.trace(products) / jnp.sum(vectors**2), asymmetry <= tolerance


def is_one_triangle(operator: Operator, symmetric: Array) -> Array:
    """Whether the operator is a dense triangular matrix. The entries are not read if it is `symmetric`."""
    if not isinstance(operator, Dense):
        return jnp.bool(False)

    def is_triangular(_: Array) -> Array:
        is_entry = operator.matrix != 0
        return ~(jnp.any(jnp.tril(is_entry, -1)) & jnp.any(jnp.triu(is_entry, 1)))

    return when(~symmetric, is_triangular, jnp.bool(False))


def _form_fault(operator: Operator, mean: Array, symmetric: Array) -> Array:
    return first_cause(
        (~jnp.isfinite(mean), Cause.METRIC_NOT_FINITE),
        (is_one_triangle(operator, symmetric), Cause.METRIC_TRIANGULAR),
        (~symmetric, Cause.METRIC_NOT_SYMMETRIC),
    )


def diagonal_fault(diagonal: Array) -> Array:
    return first_cause(
        (~jnp.all(jnp.isfinite(diagonal)), Cause.METRIC_NOT_FINITE),
        (jnp.any(diagonal < 0), Cause.METRIC_INDEFINITE),
        (jnp.any(diagonal == 0), Cause.METRIC_SINGULAR),
    )


def curvature_fault(
    product: Callable[[Array], Array], precondition: Callable[[Array], Array], like: Array
) -> Array:
    """The `Cause`, if a short Krylov run meets curvature that is not positive."""
    run, _ = conjugate_gradients(
        product,
        generic_vector(like),
        lambda run: norm(run.residual) < eps(like) ** 0.5,
        precondition,
        _CURVATURE_STEPS,
    )
    is_clear = run.last_curvature < -(eps(like) ** 0.5) * run.largest_curvature
    return first_cause(
        (run.indefinite & is_clear, Cause.METRIC_INDEFINITE),
        (run.indefinite | (run.iterations == 0), Cause.METRIC_SINGULAR),
    )


def seems_semidefinite(operator: Operator, like: Array) -> Array:
    """Whether it is symmetric, and a short Krylov run meets no curvature that is clearly negative."""
    mean, symmetric = probe(operator, like)
    margin = jnp.where(mean == 0, 1, eps(like) ** 0.5 * jnp.abs(mean))
    return symmetric & (curvature_fault(lambda row: operator(row) + margin * row, lambda row: row, like) == 0)
