"""The base class of objectives, and the model of a plain function."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax import Array

from ..linalg import checks
from ..linalg.closures import scalar_like, trace
from ..linalg.flat_functions import OnFlatVector
from ..linalg.layout import Layout, flatten
from ..linalg.placement import accepts_explicit_sharding
from .model import FunctionModel, Model


class Objective(eqx.Module):
    """A smooth convex function that carries its data as fields. Subclass it and define `__call__`.

    It receives the variable in the structure of `x0`. New values of its arrays do not recompile.
    """

    @abc.abstractmethod
    def __call__(self, x: Any) -> Array:
        """The scalar f(x)."""

    def _model(self, layout: Layout) -> Model:
        return function_model(self, (), layout)


class StructuredObjective(Objective):
    """A built-in objective, whose model is the one definition of its value."""

    def __check_init__(self) -> None:
        checks.not_overridden(self, ("__call__",), "Objective")

    @accepts_explicit_sharding
    def __call__(self, x: Any) -> Array:
        vector, layout = flatten(x, "x")
        with jax.default_matmul_precision("highest"):
            return self._model(layout)(vector)

    @abc.abstractmethod
    def _model(self, layout: Layout) -> Model: ...

    def _require_real(self, layout: Layout) -> None:
        layout.require_real(type(self).__name__, "write the objective as a plain function of it")


def function_model(fun: Callable[..., Any], args: tuple[Any, ...], layout: Layout) -> Model:
    flat = layout.flat
    return FunctionModel(trace(OnFlatVector(fun, args, layout), "fun", (flat,), scalar_like(flat)))


def as_model(fun: Any, args: Any, layout: Layout) -> Model:
    """The model of `fun(x, *args)`."""
    args = checks.arguments(args)
    if isinstance(fun, Objective) and not args:
        return fun._model(layout)
    if isinstance(fun, StructuredObjective):
        raise TypeError(f"{type(fun).__name__} holds its own data and takes no args")
    return function_model(checks.function(fun, "fun"), args, layout)
