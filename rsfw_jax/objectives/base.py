"""The base class of objectives."""

import abc
from typing import Any

import equinox as eqx
from jax import Array


class Objective(eqx.Module):
    """A smooth convex function that carries its data as fields. Subclass it and define `__call__`.

    It receives the variable in the structure of `x0`. New values of its arrays do not recompile.
    """

    @abc.abstractmethod
    def __call__(self, x: Any) -> Array:
        """The scalar f(x)."""
