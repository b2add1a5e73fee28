"""The kinds of constraint, each a `RowFunction` of one flat vector."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.constraint import Constraint
from ..linalg.vectors import LinearMap, eps
from ..runtime.causes import Cause, first_cause, first_of, no_fault
from ..runtime.lanes import has_constant_derivative
from ..runtime.trees import all_finite, replaced
from .base import Block, Interval, Linearisation, RowFunction, everywhere


def has_constant_hessian(function: Callable[[Array], Array], like: Array) -> bool:
    """Whether `function` is quadratic, as far as its Hessian shows.

    A convex function with kinks, such as an ℓ1 norm, may pass too. The Hessian is then a lower bound.
    """
    return has_constant_derivative(jax.grad(lambda x: function(x)), like)


class Entries(RowFunction):
    """Bounds on the variable: the rows are the entries of x."""

    lower: Array
    upper: Array
    is_finite: bool = eqx.field(static=True)
    """Whether both bounds are known to be finite before the program runs."""

    def __call__(self, x: Array) -> Array:
        return x

    def sides(self, like: Array) -> Interval:
        return self.lower, self.upper

    def find_fault(self, like: Array) -> Array:
        return bounds_fault(self.lower, self.upper)


def bounds_fault(lower: Array, upper: Array) -> Array:
    return first_cause((~jnp.all((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)), Cause.BOUNDS))


class Linear(RowFunction):
    """matrix·x ≤ side, or = side."""

    matrix: Array
    side: Array
    is_equality: bool = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return self.matrix @ x

    def sides(self, like: Array) -> Interval:
        return self.side if self.is_equality else everywhere(self.side)[0], self.side

    def linearise(self, x: Array) -> Linearisation:
        return Linearisation(self(x), self.matrix, eps(x) * (jnp.abs(self.matrix) @ jnp.abs(x)))

    def find_fault(self, like: Array) -> Array:
        is_sound = jnp.isfinite(self.side) if self.is_equality else self.side > -jnp.inf
        return first_cause((~(all_finite(self.matrix) & jnp.all(is_sound)), Cause.LINEAR_ROWS))


class Smooth(RowFunction):
    """The one row h(x) ≤ 0 of a `SmoothSet`."""

    smooth_set: Any
    constraint: Constraint = None  # type: ignore[assignment]
    is_quadratic: bool = eqx.field(static=True, default=False)

    def prepared(self, like: Array) -> "Smooth":
        h = self.smooth_set.sole_constraint(like)
        return replaced(self, constraint=h, is_quadratic=h.is_quadratic or has_constant_hessian(h, like))

    @property
    def degree(self) -> float:
        return 2 if self.is_quadratic else math.inf

    @property
    def is_opaque(self) -> bool:
        """Whether only the set's own oracle can tell how far it extends."""
        h = self.constraint
        return not self.is_quadratic and h.strong_convexity() is None and h.enclosing_box() is None

    def __call__(self, x: Array) -> Array:
        return self.constraint(x)[None]

    def sides(self, like: Array) -> Interval:
        return jnp.full(1, -jnp.inf, like.dtype), jnp.zeros(1, like.dtype)

    def find_fault(self, like: Array) -> Array:
        return self.smooth_set.fault_as_member(like)

    def linearise(self, x: Array) -> Linearisation:
        h, point = self.constraint, self.constraint.lift(x)
        return Linearisation(h.value(point)[None], h.gradient(point)[None], h.rounding(point)[None])

    def hessian_operator(self, x: Array, weights: Array) -> LinearMap:
        product = self.constraint.hessian_operator(x)
        return lambda vector: weights[0] * product(vector)

    def least_curvature(self, x: Array, weights: Array) -> LinearMap:
        if self.is_quadratic:
            return self.hessian_operator(x, weights)
        least = self.constraint.strong_convexity()
        return jnp.zeros_like if least is None else lambda vector: weights[0] * least * vector

    def enclosing_box(self, like: Array) -> Interval:
        known = self.constraint.enclosing_box() or everywhere(like)
        return jnp.broadcast_to(known[0], like.shape), jnp.broadcast_to(known[1], like.shape)


class Inequalities(RowFunction):
    """The rows h(x) − level ≤ 0, for an h with many convex entries."""

    h: Callable[[Array], Array]
    level: Array
    strong_convexity: Array | None
    """A lower bound on the Hessian's eigenvalues for every entry of h."""
    is_quadratic: bool = eqx.field(static=True, default=False)

    def prepared(self, like: Array) -> "Inequalities":
        return replaced(self, is_quadratic=has_constant_hessian(lambda x: jnp.sum(self.h(x)), like))

    @property
    def degree(self) -> float:
        return 2 if self.is_quadratic else math.inf

    def __call__(self, x: Array) -> Array:
        return (self.h(x) - self.level).ravel()

    def sides(self, like: Array) -> Interval:
        zeros = jnp.zeros(self.level.size, like.dtype)
        return zeros - jnp.inf, zeros

    def find_fault(self, like: Array) -> Array:
        return level_fault(self.level, self.strong_convexity)

    def linearise(self, x: Array) -> Linearisation:
        found = super().linearise(x)
        return found._replace(rounding=found.rounding + 2 * eps(x) * jnp.abs(self.level).ravel())

    def least_curvature(self, x: Array, weights: Array) -> LinearMap:
        if self.is_quadratic:
            return self.hessian_operator(x, weights)
        least = self.strong_convexity
        return jnp.zeros_like if least is None else lambda vector: jnp.sum(weights) * least * vector


def level_fault(level: Array, strong_convexity: Array | None) -> Array:
    return first_cause(
        (~all_finite(level), Cause.H_NOT_FINITE),
        (strong_convexity is not None and ~(strong_convexity > 0), Cause.STRONG_CONVEXITY),
    )


class Conic(RowFunction):
    """‖x[:-1]‖ ≤ slope·x[-1], for vectors of this size."""

    slope: Array
    size: int = eqx.field(static=True)

    @property
    def cone_size(self) -> int:
        return self.size

    def row_scales(self, like: Array) -> Array:
        return jnp.where(jnp.arange(self.size) == self.size - 1, self.slope, 1)

    def __call__(self, x: Array) -> Array:
        return self.row_scales(x) * x

    def sides(self, like: Array) -> Interval:
        return everywhere(like)

    def find_fault(self, like: Array) -> Array:
        return first_cause((~((self.slope > 0) & jnp.isfinite(self.slope)), Cause.SLOPE))


class Offsets(RowFunction):
    """x − center, with no bounds. These are the vectors whose norms an `Epigraph` limits."""

    center: Array

    def __call__(self, x: Array) -> Array:
        return x - self.center

    def sides(self, like: Array) -> Interval:
        return everywhere(like)

    def find_fault(self, like: Array) -> Array:
        return first_cause((~all_finite(self.center), Cause.CENTER))


class Epigraph(RowFunction):
    """‖uᵢ‖ ≤ tᵢ for `count` vectors uᵢ, which are the rows of an affine function. It takes x and then t."""

    affine: RowFunction
    count: int = eqx.field(static=True)
    length: int = eqx.field(static=True)
    """The length of each vector uᵢ."""

    @property
    def cone_size(self) -> int:
        return self.length + 1

    def row_scales(self, like: Array) -> Array:
        return jnp.ones(self.count * self.cone_size, like.dtype)

    def __call__(self, x: Array) -> Array:
        vectors = self.affine(x[: -self.count]).reshape(self.count, self.length)
        return jnp.concatenate([vectors, x[-self.count :, None]], axis=1).ravel()

    def sides(self, like: Array) -> Interval:
        return everywhere(self.row_scales(like))

    def find_fault(self, like: Array) -> Array:
        return self.affine.find_fault(like[: -self.count])


class Composed(RowFunction):
    """A block's rows at matrix·x + offset."""

    inner: Block
    matrix: Array
    offset: Array
    is_section: bool = eqx.field(static=True, default=False)
    """Whether this is a section: the offset is feasible up to rounding, and columns may keep equalities."""

    @property
    def degree(self) -> float:
        return self.inner.function.degree

    @property
    def cone_size(self) -> int:
        return self.inner.function.cone_size

    def prepared(self, like: Array) -> "Composed":
        return replaced(self, inner=self.inner.prepared(jax.lax.stop_gradient(self.offset)))

    def find_fault(self, like: Array) -> Array:
        if self.is_section:
            return no_fault()
        own = first_cause((~all_finite((self.matrix, self.offset)), Cause.MAP))
        return first_of(own, self.inner.find_fault(self._image(like)))

    def _image(self, x: Array) -> Array:
        return self.matrix @ x + self.offset

    def __call__(self, x: Array) -> Array:
        return self.inner(self._image(x))

    def sides(self, like: Array) -> Interval:
        lower, upper = self.inner.sides(self.offset)
        if not self.is_section or self.cone_size:
            return lower, upper
        here = self.linearise(0 * like).values
        lower, upper = jnp.where(lower == upper, here, jnp.stack([lower, upper]))
        return jnp.minimum(lower, here), jnp.maximum(upper, here)

    def where(self, is_used: Array, x: Array) -> Array:
        return self.inner(self._image(x), is_used)

    def row_scales(self, like: Array) -> Array:
        return self.inner.row_scales(self.offset)

    def linearise(self, x: Array) -> Linearisation:
        columns = jnp.moveaxis(self.inner.view.take(self.matrix.T), 0, -1)
        of_image = eps(x) * (jnp.abs(self.matrix) @ jnp.abs(x) + jnp.abs(self.offset))
        if isinstance(self.inner.function, Entries):  # Its Jacobian is the identity, and may be vast.
            return Linearisation(self(x), columns.reshape(-1, len(x)), self.inner(of_image))
        values, inner, rounding = self.inner.linearise(self._image(x))
        sizes, jacobian = replaced(inner, entries=jnp.abs(inner.entries)), inner.entries @ columns
        if self.is_section:  # Columns that preserve an equality leave only rounding error in its row.
            noise = eps(x) ** 0.75 * jnp.sum(sizes.entries @ jnp.abs(columns), axis=-1, keepdims=True)
            jacobian = jnp.where(jnp.abs(jacobian) <= noise, 0, jacobian)
        return Linearisation(values, jacobian.reshape(-1, len(x)), jnp.fmax(rounding, sizes.times(of_image)))

    def _pulled_back(self, x: Array, weights: Array, is_least: bool) -> LinearMap:
        product = self.inner.curvature(self._image(x), weights, is_least)
        return lambda vector: product(self.matrix @ vector) @ self.matrix

    def hessian_operator(self, x: Array, weights: Array) -> LinearMap:
        return self._pulled_back(x, weights, is_least=False)

    def least_curvature(self, x: Array, weights: Array) -> LinearMap:
        return self._pulled_back(x, weights, is_least=True)
