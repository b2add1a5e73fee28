"""What the built-in sets share: four oracles that take pytrees, check them, and run compiled."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..inputs import checks
from ..inputs.layout import Layout, flatten
from ..inputs.ranks import KnowsRanks, require_unbatched
from ..runtime.causes import Cause, describe, first_cause, first_of
from ..runtime.devices.placement import accepts_explicit_sharding
from ..runtime.lifetimes import compiled
from ..runtime.precision import exact_arithmetic
from ..runtime.trees import all_finite
from .base import ConvexSet

Answer = tuple[Array, Array | Cause, Array | bool]
"""A point, the set's fault if it has one, and whether the oracle's input was acceptable."""


class FlatOracles(NamedTuple):
    """The four oracles, as functions of a conformed set and of flat vectors."""

    contains: Callable[..., Array]
    lmo: Callable[..., Answer]
    section_lmo: Callable[..., Answer]
    pull_inside: Callable[..., Answer]


class CompiledSet(ConvexSet, KnowsRanks):
    """A set whose oracles run compiled. They take arrays or pytrees, and return the same structure."""

    flat_oracles: ClassVar[FlatOracles]

    def __check_init__(self) -> None:
        checks.not_overridden(self, FlatOracles._fields, "ConvexSet")

    def describe_fault(self, cause: int) -> str:
        """The message of a cause, with what a conformed set can add to it."""
        return describe(cause)

    @accepts_explicit_sharding
    def contains(self, x: Any) -> Array:
        vector, layout = flatten(x, "x")
        require_unbatched(self)
        conformed: Any = self.conformed_to(layout)
        return _asked(conformed.flat_oracles.contains, conformed, vector)

    @accepts_explicit_sharding
    def lmo(self, g: Any) -> Any:
        vector, layout = flatten(g, "g")
        return self._answer("lmo", layout, vector)

    @accepts_explicit_sharding
    def section_lmo(self, x: Any, g: Any, rows: Any) -> Any:
        vector, layout = flatten(x, "x")
        block = checks.real_array(rows, "rows", 2).astype(layout.dtype)
        checks.same_size("a row of rows", block.shape[1], layout.size)
        return self._answer("section_lmo", layout, vector, layout.flatten(g, "g"), block)

    @accepts_explicit_sharding
    def pull_inside(self, x: Any) -> Any:
        vector, layout = flatten(x, "x")
        return self._answer("pull_inside", layout, vector)

    def _answer(self, oracle: str | Callable[..., Answer], layout: Layout, *vectors: Array) -> Any:
        """Run `oracle`, a function or the name of one of `flat_oracles`, and return its point unflattened.

        A fault in the set or the input raises a ValueError, or gives NaN under tracing.
        """
        require_unbatched(self)
        conformed: Any = self.conformed_to(layout)
        oracle = getattr(conformed.flat_oracles, oracle) if isinstance(oracle, str) else oracle
        point, fault, accepted = _asked(_vetted, oracle, conformed, *vectors)
        if cause := checks.concrete(fault):
            raise ValueError(conformed.describe_fault(int(cause)))  # type: ignore[arg-type]
        if (known := checks.concrete(accepted)) is not None and not known:
            raise ValueError("The input must be finite, and a section's x inside the set (see pull_inside).")
        return layout.unflatten(point)


@compiled
@exact_arithmetic
def _asked(question: Callable[..., Any], *inputs: Any) -> Any:
    return question(*inputs)


def _vetted(oracle: Callable[..., Answer], conformed: ConvexSet, *vectors: Array) -> Answer:
    point, fault, accepted = oracle(conformed, *vectors)
    accepted &= all_finite(vectors)
    fault = first_of(jnp.int32(fault), first_cause((accepted & ~all_finite(point), Cause.UNBOUNDED)))
    return jnp.where((fault == 0) & accepted, point, jnp.nan), fault, accepted
