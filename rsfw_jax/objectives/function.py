"""Plain functions as objectives."""

from collections.abc import Callable
from typing import Any

from jax import Array

from ..inputs import checks
from ..inputs.closures import scalar_like, trace
from ..inputs.flat_functions import OnFlatVector
from ..inputs.layout import Layout
from .structured import StructuredObjective


class FunctionObjective(StructuredObjective):
    """A function of the flat variable, with no image."""

    function: Callable[[Array], Array]

    @classmethod
    def tracing(cls, fun: Callable[..., Any], args: tuple[Any, ...], layout: Layout) -> "FunctionObjective":
        flat = layout.flat
        return cls(trace(OnFlatVector(fun, args, layout), "fun", (flat,), scalar_like(flat)))

    def value(self, x: Array, image: Any) -> Array:
        return self.function(x)


def as_objective(fun: Any, args: Any, layout: Layout) -> StructuredObjective:
    """`fun(x, *args)`, conformed to `layout`."""
    args = checks.arguments(args)
    if not isinstance(fun, StructuredObjective):
        return FunctionObjective.tracing(checks.function(fun, "fun"), args, layout)
    if args:
        raise TypeError(f"{type(fun).__name__} holds its own data and takes no args")
    return fun.conformed_to(layout)
