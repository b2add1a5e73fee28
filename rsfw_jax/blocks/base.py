"""A block of constraints: a function whose values are the *rows*, applied to each of some slices of x.

The rows lie between a lower and an upper bound, their *sides*, or in second-order cones.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.vectors import LinearMap, eps, finite_part
from ..runtime.causes import no_fault
from ..runtime.trees import replaced, tangents_only_if
from .jacobian import BlockDiagonal
from .views import Part, Slices, View

Interval = tuple[Array, Array]


class Linearisation(NamedTuple):
    values: Array
    jacobian: Any
    rounding: Array
    """The size of each value's rounding error."""


def everywhere(like: Array) -> Interval:
    return jnp.full_like(like, -jnp.inf), jnp.full_like(like, jnp.inf)


class RowFunction(eqx.Module):
    """A constraint function with one value for each row. By default it is affine, with JAX's derivatives."""

    @abc.abstractmethod
    def __call__(self, x: Array) -> Array:
        """The rows, differentiable in x and in the fields."""

    @abc.abstractmethod
    def sides(self, like: Array) -> Interval:
        """The lower and the upper bound of each row."""

    @property
    def degree(self) -> float:
        """1 for an affine function, 2 for a quadratic one, and else infinity."""
        return 1

    @property
    def cone_size(self) -> int:
        """The number of consecutive rows that form a second-order cone, or zero if they form none."""
        return 0

    def prepared(self, like: Array) -> "RowFunction":
        """The function with its one-off work done. The methods below need that, except `find_fault`."""
        return self

    def find_fault(self, like: Array) -> Array:
        """The `Cause`, if its parameters state no convex set."""
        return no_fault()

    def where(self, is_used: Array, x: Array) -> Array:
        """The rows at x. They have zero derivatives unless some entry of `is_used` is true."""
        function, x = tangents_only_if(jnp.any(is_used), (self, x))
        return function(x)

    def row_scales(self, like: Array) -> Array:
        """For a cone, the factor by which each row scales the corresponding entry of the member's vector."""
        raise NotImplementedError

    def linearise(self, x: Array) -> Linearisation:
        values = self(x)
        jacobian = finite_part((jax.jacrev if len(values) < len(x) else jax.jacfwd)(lambda x: self(x))(x))
        return Linearisation(values, jacobian, eps(x) * (jnp.abs(jacobian) @ jnp.abs(x)))

    def hessian_operator(self, x: Array, weights: Array) -> LinearMap:
        """The product with the Hessian of the weighted sum of the rows."""
        return jax.linearize(jax.grad(lambda x: weights @ self(x)), x)[1]

    def least_curvature(self, x: Array, weights: Array) -> LinearMap:
        """The product with a matrix that bounds the Hessian of `hessian_operator` from below at every x."""
        return jnp.zeros_like

    def enclosing_box(self, like: Array) -> Interval:
        """Lower and upper bounds on the entries of the points that satisfy the rows."""
        return everywhere(like)


class OnSlices(eqx.Module):
    """A `function` of flat vectors, a `RowFunction` or a `SimpleSet`, applied to each slice of `view`."""

    function: Any
    view: View = eqx.field(static=True, default=View())
    is_stacked: tuple[bool, ...] = eqx.field(static=True, default=())
    """For each axis of the view's batch, whether the function's arrays have it too."""

    def on_part(self, part: Part) -> Self:
        return replaced(self, view=self.view.within(part))

    def on_each(self, slices: Slices, is_stacked: bool) -> Self:
        return replaced(self, view=self.view.within(slices), is_stacked=(is_stacked, *self.is_stacked))

    def mapped(self, method: Callable[..., Any], *inputs: Array) -> Any:
        """`method(function, *inputs)` on each slice."""
        for is_stacked in reversed(self.is_stacked):
            axes = (eqx.if_array(0) if is_stacked else None, *[0] * len(inputs))
            method = eqx.filter_vmap(method, in_axes=axes)
        return method(self.function, *inputs)


class Block(OnSlices):
    """A `RowFunction` on slices. It has that function's methods, for the whole variable."""

    function: RowFunction

    def prepared(self, like: Array) -> "Block":
        """The block with its function prepared: once if the slices share it, and else for each slice."""
        first = self.view.take(like)[(0,) * len(self.is_stacked)]

        def prepare(function: RowFunction) -> RowFunction:
            return function.prepared(first)

        for _ in filter(None, self.is_stacked):
            prepare = eqx.filter_vmap(prepare)
        return replaced(self, function=prepare(self.function))

    def __call__(self, x: Array, is_used: Array | None = None) -> Array:
        """The rows. Slices with no row in `is_used` need no derivative, and may lack one, as a norm does."""
        if is_used is None or self.function.degree <= 2:
            return self.mapped(lambda function, x: function(x), self.view.take(x)).ravel()
        is_used = is_used.reshape(*self.view.batch, -1)
        return self.mapped(
            lambda function, x, is_used: function.where(is_used, x), self.view.take(x), is_used
        ).ravel()

    def row_scales(self, like: Array) -> Array:
        return self.mapped(lambda function, like: function.row_scales(like), self.view.take(like)).ravel()

    def sides(self, like: Array) -> Interval:
        lower, upper = self.mapped(lambda function, like: function.sides(like), self.view.take(like))
        return lower.ravel(), upper.ravel()

    def find_fault(self, like: Array) -> Array:
        return jnp.max(self.mapped(lambda function, like: function.find_fault(like), self.view.take(like)))

    def linearise(self, x: Array) -> Linearisation:
        values, entries, rounding = self.mapped(lambda function, x: function.linearise(x), self.view.take(x))
        return Linearisation(values.ravel(), BlockDiagonal(entries, self.view), rounding.ravel())

    def curvature(self, x: Array, weights: Array, is_least: bool = False) -> LinearMap:
        """`hessian_operator` or `least_curvature`. It is zero where undefined, as at a norm's centre."""
        slices, weights = self.view.take(x), weights.reshape(*self.view.batch, -1)

        def operator(function: RowFunction, x: Array, weights: Array) -> LinearMap:
            return (function.least_curvature if is_least else function.hessian_operator)(x, weights)

        def on_slices(vectors: Array) -> Array:
            return self.mapped(lambda *inputs: operator(*inputs[:3])(inputs[3]), slices, weights, vectors)

        product = on_slices if self.view.batch else operator(self.function, slices, weights)
        return lambda vector: self.view.put(finite_part(product(self.view.take(vector))))

    def enclosing_box(self, like: Array) -> Interval:
        lower, upper = self.mapped(lambda function, like: function.enclosing_box(like), self.view.take(like))
        return self.view.put(lower, -jnp.inf), self.view.put(upper, jnp.inf)
