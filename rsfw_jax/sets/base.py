"""The base class of feasible sets."""

import abc
from typing import Any

import equinox as eqx
from jax import Array

from ..linalg.arrays import cast
from ..linalg.layout import Layout
from .geometry import Geometry
from .oracle_geometry import OracleGeometry


class ConvexSet(eqx.Module):
    """A compact convex set. Subclass it and define these four methods as traceable JAX functions.

    The solver calls them with flat vectors. `rsfw_jax.testing.check_set` tests their contract.
    """

    @abc.abstractmethod
    def contains(self, x: Any) -> Array:
        """Whether `x` lies in the set, up to rounding."""

    @abc.abstractmethod
    def lmo(self, g: Any) -> Any:
        """A point of the set that minimises ⟨g, s⟩. Certificates trust that it is exact."""

    @abc.abstractmethod
    def section_lmo(self, x: Any, g: Any, rows: Any) -> Any:
        """A point s = x + z @ rows of the set that minimises ⟨g, s⟩, for `x` in the set.

        `rows` has shape (d, n). They need not be orthonormal, and some may be zero.
        """

    @abc.abstractmethod
    def pull_inside(self, x: Any) -> Any:
        """`x` if it lies in the set, else a nearby point that does."""

    def _geometry(self, layout: Layout) -> Geometry:
        return OracleGeometry(cast(self, layout.dtype))

    def _bind(self, objective: Any, layout: Layout) -> tuple[Any, Geometry]:
        """The objective's model and this set's geometry, arranged to share what they can."""
        return objective, self._geometry(layout)


def require_set(constraint: Any) -> ConvexSet:
    if not isinstance(constraint, ConvexSet):
        raise TypeError(
            f"constraint must be a set such as Ball or Ellipsoid, not {type(constraint).__name__}"
        )
    return constraint
