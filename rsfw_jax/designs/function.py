"""Designs that are known only by their action."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..inputs.closures import map_rows, trace
from ..inputs.flat_functions import OnFlatVector
from ..inputs.layout import Layout
from ..linalg.probes import generic_rows
from ..linalg.vectors import lenient_accuracy, norm
from ..runtime.causes import Cause, first_cause
from .base import Design


def _flat_result(function: Callable[[Any], Any], coefficients: Any) -> Any:
    result = function(coefficients)
    return result.ravel() if eqx.is_array(result) else result


class LinearFunction(Design):
    """`action` takes the coefficients in their own structure, and returns `num_rows` numbers in any shape."""

    action: Callable[[Any], Any]
    num_rows: int = eqx.field(static=True)
    num_columns: int = eqx.field(static=True, default=0)
    """Known once the design is conformed."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.num_rows, self.num_columns

    def conformed_to(self, layout: Layout) -> Design:
        function = OnFlatVector(jax.tree_util.Partial(_flat_result, self.action), (), layout)
        result = jax.ShapeDtypeStruct((self.num_rows,), layout.dtype)
        return LinearFunction(trace(function, "design", (layout.flat,), result), self.num_rows, layout.size)

    def forward(self, coefficients: Array) -> Array:
        return map_rows(lambda row: self.action(row), coefficients)

    def adjoint(self, weights: Array) -> Array:
        _, pull_back = jax.vjp(lambda row: self.action(row), jnp.zeros(self.num_columns, weights.dtype))
        return map_rows(lambda row: pull_back(row)[0], weights)

    def find_fault(self, like: Array) -> Array:
        """Test for linearity, which cached images require. A NaN passes, since it has a status of its own."""
        first, second = generic_rows(jnp.zeros(self.num_columns, like.dtype), 2)
        images = self.forward(jnp.stack([first, second, first - 3 * second]))
        error = norm(images[0] - 3 * images[1] - images[2])
        is_curved = error > lenient_accuracy(like) ** 2 * jnp.sum(norm(images))
        return first_cause((is_curved, Cause.DESIGN_NOT_LINEAR))
