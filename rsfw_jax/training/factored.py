"""A metric whose factorisation is kept from one update to the next."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.operators import Factor, Operator
from ..linalg.rows import Rows
from ..runtime.lifetimes import compiled
from ..runtime.precision import exact_arithmetic
from ..runtime.trees import cast, replaced, without_tangents
from ..sets.base import ConvexSet
from ..sets.ellipsoid import Ellipsoid


class Factored(Operator):
    operator: Operator
    known: Factor
    is_cheap = False

    @property
    def size(self) -> int | None:
        return self.operator.size

    def apply(self, rows: Rows) -> Array:
        return self.operator.apply(rows)

    def factor(self, like: Array) -> Factor:
        return self.known

    def curvature_floor(self, factor: Factor, like: Array) -> Array:
        """Zero: only a certificate reads this bound, and the transform gives none."""
        return jnp.zeros((), like.dtype)

    def conformed_to(self, like: Any, name: str) -> Operator:
        return Factored(self.operator.conformed_to(like, name), cast(self.known, like.dtype))


@compiled
@exact_arithmetic
def _factor(operator: Operator) -> Factor:
    floats = [leaf for leaf in jax.tree.leaves(operator) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    like = jnp.zeros(operator.size, jnp.result_type(jnp.float32, *floats))
    return operator.conformed_to(like, "metric").factor(like)


def with_factor(constraint: ConvexSet) -> ConvexSet:
    """The set, with its metric factored now if that is a stored matrix."""
    if not isinstance(constraint, Ellipsoid) or constraint.metric.is_cheap or constraint.metric.size is None:
        return constraint
    with jax.ensure_compile_time_eval():
        known = _factor(without_tangents(constraint.metric))
    return replaced(constraint, metric=Factored(constraint.metric, known))
