"""Plain functions as objectives."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax import Array

from ..inputs import checks
from ..inputs.layout import Layout
from ..inputs.snapshots import trace_objective
from ..linalg.lifted import Lifted
from ..linalg.products import is_large, with_split_products
from .structured import Evaluation, StructuredObjective


class FunctionObjective(StructuredObjective):
    """A function of the flat variable, with no image."""

    function: Callable[[Array], Array]

    def value(self, x: Array, image: Any) -> Array:
        return self.function(x)

    def _tuned(self, function: Callable[..., Any]) -> Callable[..., Any]:
        has_large_data = any(is_large(leaf) for leaf in jax.tree.leaves(self.function) if eqx.is_array(leaf))
        is_on_one_device = getattr(self.function, "device_use", None) is None
        return with_split_products(function) if has_large_data and is_on_one_device else function

    def evaluate(self, point: Lifted) -> Evaluation:
        evaluate = super().evaluate
        return self._tuned(lambda point: evaluate(point))(point)

    def hessian_operator(self, point: Lifted) -> Callable[..., Array]:
        gradient = jax.grad(lambda x: self.function(x))
        _, change = jax.linearize(gradient, point.vector)
        return lambda vector, _image=None: self._tuned(lambda vector: change(vector))(vector)


def as_objective(fun: Any, args: Any, layout: Layout) -> StructuredObjective:
    """`fun(x, *args)`, conformed to `layout`."""
    args = checks.arguments(args)
    if not isinstance(fun, StructuredObjective):
        return FunctionObjective(trace_objective(checks.function(fun, "fun"), args, layout))
    if args:
        raise TypeError(f"{type(fun).__name__} holds its own data and takes no args")
    return fun.conformed_to(layout)
