"""Balls of the norms of a matrix's singular values.

To project on such a ball, project the singular values. The derivative of that map is the formula of
Daleckii and Krein, as extended to singular values by Ding, Sun, Sun and Toh. Unlike the derivative of the
decomposition itself, it holds where singular values are repeated.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...geometry.margins import CONTAINS_ROUNDINGS, NORM_ROUNDINGS, SUM_ROUNDINGS
from ...linalg.factorisations import eigh, singular_values, svd
from ...linalg.vectors import divide, eps
from ...runtime.causes import Cause, first_cause, first_of
from ...runtime.precision import exact_arithmetic
from ..ellipsoid_geometry import radius_fault
from ..lp_projection import dual_direction, p_norm, project_with_slopes
from .base import SimpleSet
from .vectors import ball_multiplier, gap_to_support, onto_simplex


class Factors(NamedTuple):
    """A singular value decomposition, or its leading part: left·diag(values)·right."""

    left: Array
    values: Array
    right: Array

    @classmethod
    def of(cls, matrix: Array) -> "Factors":
        return cls(*svd(jax.lax.stop_gradient(matrix)))

    def with_values(self, values: Array) -> Array:
        return (self.left * values) @ self.right


ValueMap = Callable[[Any, Array], tuple[Array, Array]]
"""Maps (parameters, singular values) to (new singular values, the diagonal part of the map's Jacobian)."""


@jax.custom_jvp
def _differentiated_once(factors: Factors, _inputs: Any) -> Factors:
    return factors


@_differentiated_once.defjvp
def _refuse_second_derivative(_primals: Any, _tangents: Any) -> Any:
    raise TypeError(
        "the projection on a ball of matrices, and so a solution over one, has first derivatives only"
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def map_singular_values(function: ValueMap, parameters: Any, matrix: Array, factors: Factors) -> Array:
    """`matrix`, which has these `factors`, with `function` applied to its singular values."""
    return factors.with_values(function(parameters, factors.values)[0])


@map_singular_values.defjvp
@exact_arithmetic
def _map_singular_values_jvp(function: ValueMap, primals: Any, tangents: Any) -> tuple[Array, Array]:
    parameters, matrix, factors = primals
    left, old, right = _differentiated_once(factors, (parameters, matrix))
    is_tall, is_wide = (len(old) < side for side in matrix.shape)
    from_left, from_right = left.T @ tangents[1], tangents[1] @ right.T
    core = from_left @ right.T if is_wide else left.T @ from_right
    new, along_values, slopes = jax.jvp(
        function, (parameters, old), (tangents[0], jnp.diagonal(core)), has_aux=True
    )
    # A divided difference between values that rounding cannot tell apart is replaced by its limit.
    resolution, limit = eps(old) ** 0.5, (slopes[:, None] + slopes) / 2
    apart, together = old[:, None] - old, old[:, None] + old
    symmetric = jnp.where(jnp.abs(apart) > resolution * together, divide(new[:, None] - new, apart), limit)
    skew, outside = divide(new[:, None] + new, together, limit), divide(new, old, slopes)
    within = symmetric * (core + core.T) / 2 + skew * (core - core.T) / 2
    within = jnp.where(jnp.eye(len(old), dtype=bool), along_values, within)
    # The parts of the change that lie outside the spans of the singular vectors are scaled by `outside`.
    within -= (is_tall * outside + is_wide * outside[:, None]) * core
    change = (left @ within + from_right * outside if is_tall else left @ within) @ right
    if is_wide:
        change += (left * outside) @ from_left
    return map_singular_values(function, *primals), change


class MatrixBall(SimpleSet):
    """A ball of a norm of the singular values. The flat vector is a matrix with this many `columns`."""

    radius: Array
    columns: int = eqx.field(static=True)

    @abc.abstractmethod
    def norm(self, values: Array) -> Array:
        """The norm of a matrix with these singular values, given in descending order."""

    @abc.abstractmethod
    def dual_direction(self, values: Array) -> Array:
        """The values of norm 1 whose inner product with these is largest."""

    @abc.abstractmethod
    def project_values(self, values: Array) -> tuple[Array, Array]:
        """The projected singular values, and the diagonal part of their Jacobian: a `ValueMap`."""

    def matrix(self, v: Array) -> Array:
        return v.reshape(-1, self.columns)

    def _roundings(self, v: Array) -> float:
        """The relative error of a norm of computed singular values, in units of ε."""
        return NORM_ROUNDINGS + max(self.matrix(v).shape) ** 0.5

    def lmo(self, g: Array) -> Array:
        factors = Factors.of(self.matrix(g))
        return -factors.with_values(self.radius * self.dual_direction(factors.values)).ravel()

    def project_factored(self, v: Array, factors: Factors) -> Array:
        return map_singular_values(type(self).project_values, self, self.matrix(v), factors).ravel()

    def project(self, v: Array) -> Array:
        factors = Factors.of(self.matrix(v))
        return jnp.where(self.norm(factors.values) <= self.radius, v, self.project_factored(v, factors))

    def dual_norm(self, matrix: Array) -> Array:
        """The dual norm, by a factorisation, since an iterative method would only bound it from below."""
        values = singular_values(matrix)
        return self.dual_direction(values) @ values

    def gap(self, x: Array, g: Array) -> Array:
        return gap_to_support(g * x, self.radius * self.dual_norm(self.matrix(g)), self._roundings(g))

    def contains(self, x: Array) -> Array:
        roundings = CONTAINS_ROUNDINGS * SUM_ROUNDINGS + SUM_ROUNDINGS * self._roundings(x)
        return self.norm(singular_values(self.matrix(x))) <= self.radius * (1 + roundings * eps(x))

    def extent(self) -> Array:
        return self.radius

    def multiplier(self, x: Array, g: Array) -> Array:
        length = self.norm(singular_values(self.matrix(jax.lax.stop_gradient(x))))
        return ball_multiplier(jnp.sum(g * x), length, self.radius)

    def find_fault(self) -> Array:
        return radius_fault(self.radius)


class FlatNuclearBall(MatrixBall):
    def norm(self, values: Array) -> Array:
        return jnp.sum(values)

    def dual_direction(self, values: Array) -> Array:
        return jnp.zeros_like(values).at[0].set(1)

    def dual_norm(self, matrix: Array) -> Array:
        """The largest singular value, from the Gram matrix: LAPACK's SVD merges values within 100 ε."""
        size = jnp.max(jnp.abs(matrix))
        wide = divide(matrix if matrix.shape[0] <= matrix.shape[1] else matrix.T, size)
        return size * jnp.sqrt(eigh(wide @ wide.T)[0][-1])

    def project_values(self, values: Array) -> tuple[Array, Array]:
        is_inside, shrunk = jnp.sum(values) <= self.radius, onto_simplex(values, self.radius)
        return jnp.where(is_inside, values, shrunk), (is_inside | (shrunk > 0)).astype(values.dtype)


class FlatSpectralBall(MatrixBall):
    def norm(self, values: Array) -> Array:
        return values[0]

    def dual_direction(self, values: Array) -> Array:
        return jnp.ones_like(values)

    def project_values(self, values: Array) -> tuple[Array, Array]:
        is_free = values <= self.radius
        return jnp.where(is_free, values, self.radius), is_free.astype(values.dtype)


class FlatSchattenBall(MatrixBall):
    p: Array

    def norm(self, values: Array) -> Array:
        return p_norm(values, self.p)

    def dual_direction(self, values: Array) -> Array:
        direction = dual_direction(values, self.p / (self.p - 1))
        return divide(direction, self.norm(direction))

    def project_values(self, values: Array) -> tuple[Array, Array]:
        projected, slopes = project_with_slopes(values / self.radius, self.p)
        return self.radius * projected, slopes

    def find_fault(self) -> Array:
        is_sound = (self.p > 1) & jnp.isfinite(self.p)
        return first_of(first_cause((~is_sound, Cause.EXPONENT)), radius_fault(self.radius))
