"""The iteration's view of an objective."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.closures import derivative_along
from ..linalg.lifted import Lifted
from ..linalg.products import inner, times, times_transpose
from ..linalg.rows import Rows


class Evaluation(NamedTuple):
    """The value at a point, and whatever the model needs to give slopes there."""

    value: Array
    partials: Any


class LowRank(NamedTuple):
    """The matrix weight·ΦΦᵀ + floor·I."""

    features: Array
    weight: Array
    floor: Array


class Model(eqx.Module):
    """An objective on flat vectors of one dtype.

    Only `__call__` is required: the defaults use automatic differentiation, and the partials are
    the gradient. A structured objective caches linear images and overrides the rest.
    """

    is_stochastic: ClassVar[bool] = False

    @property
    def is_quadratic(self) -> bool:
        return False

    @property
    def is_convex(self) -> bool:
        """Whether convexity is known, which spares the search for negative curvature."""
        return False

    @property
    def needs_averaging(self) -> bool:
        """Whether the noise of `sample_gradient` persists, and must be averaged away."""
        return False

    @property
    def beta0(self) -> Array | None:
        """The open-loop constant that the batch sizes were made for, if any."""
        return None

    @abc.abstractmethod
    def __call__(self, x: Array) -> Array:
        """f(x) from scratch, differentiable in x and in the data."""

    def is_valid(self) -> Array:
        """Whether traced settings, which no constructor could check, are acceptable."""
        return jnp.bool(True)

    def image(self, rows: Rows) -> Any:
        return ()

    def image_of_combination(self, coefficients: Array, block: Lifted) -> Any:
        """The image of `coefficients @ block`, by the route that needs least of the block's images.

        The compiler drops images that nothing reads, so a first-order step never pays for them.
        """
        return self.image(Rows(times(coefficients, block.vector)))

    def evaluate(self, point: Lifted) -> Evaluation:
        return Evaluation(*jax.value_and_grad(self)(point.vector))

    def sample_gradient(self, x: Array, key: Array, step: Array) -> Array:
        """What a step sees of the gradient, for a model that `is_stochastic`."""
        raise NotImplementedError

    def gradient(self, partials: Any) -> Array:
        return partials

    def slopes(self, directions: Lifted, partials: Any) -> Array:
        """⟨∇f, direction⟩ for one direction or a block, from their images."""
        return inner(directions.vector, partials)

    def first_order_slopes(self, block: Lifted, partials: Any) -> Array:
        """As `slopes`, by the route that needs least of the block's images."""
        return inner(block.vector, self.gradient(partials))

    def hessian_times(self, point: Lifted, directions: Lifted) -> Array:
        return derivative_along(jax.grad(self), point.vector, directions.vector)

    def curvature(self, point: Lifted, left: Lifted, right: Lifted) -> Array:
        """The compressed Hessian left·∇²f·rightᵀ, where `left` has no more rows than `right`."""
        return times_transpose(self.hessian_times(point, left), right.vector)

    def curvature_bound(self, point: Lifted, block: Lifted) -> Array:
        """A bound on the compressed Hessian that holds everywhere, if one is known; else its value."""
        return self.curvature(point, block, block)

    def low_rank_curvature(self) -> LowRank | None:
        """A stand-in for the Hessian in all but its few steepest directions, if there is one."""
        return None

    def range_rows(self, point: Lifted, noise: Callable[[int], Array]) -> Array:
        """Random rows that lean towards high curvature. `noise(width)` draws Gaussian rows."""
        rows = noise(len(point.vector))
        return self.hessian_times(point, Lifted(rows, self.image(Rows(rows))))


class FunctionModel(Model):
    """A plain function of the flat variable."""

    function: Callable[[Array], Array]

    def __call__(self, x: Array) -> Array:
        return self.function(x)
