"""The base class of feasible sets."""

import abc
import functools
from typing import Any

import equinox as eqx
from jax import Array

from ..geometry.constraint import Constraint
from ..geometry.geometry import Geometry
from ..geometry.oracle import Oracle
from ..geometry.oracle_region import as_point
from ..inputs.layout import Layout
from ..inputs.ranks import require_unbatched
from ..runtime.trees import cast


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

    def __and__(self, other: "ConvexSet") -> "ConvexSet":
        """The `Intersection` of the two."""
        return intersection_of(self, other) if isinstance(other, ConvexSet) else NotImplemented

    def conformed_to(self, layout: Layout) -> "ConvexSet":
        """The set for this variable: sizes checked, data cast, and functions traced."""
        return cast(self, layout.dtype)

    def paired_with(self, objective: Any) -> tuple[Any, "ConvexSet"]:
        """The conformed objective and set, arranged to share what they can."""
        return objective, self

    def constraint_functions(self, like: Array) -> tuple[Constraint, ...]:
        """A conformed set's functions on vectors such as `like`, if it has any."""
        return ()

    def build_geometry(self, start: Array) -> Geometry:
        """The solver's view of a conformed set. All one-off work is done here."""

        def lmo(g: Array) -> Array:
            return as_point(self.lmo(g), g, "lmo")

        return Geometry(
            constraints=(),
            oracle=Oracle.exact(lmo, lambda x: as_point(self.pull_inside(x), x, "pull_inside")),
            guides=lambda point, gradient: [lmo(gradient.vector) - point.vector, gradient.vector],
            opaque_set=self,
        )


@functools.singledispatch
def intersection_of(first: Any, *others: ConvexSet) -> ConvexSet:
    """What `&` calls. `Intersection`, which is built on this module, registers itself for all sets."""
    raise TypeError(f"a {type(first).__name__} is not a set")


def require_set(constraint: Any) -> ConvexSet:
    if isinstance(constraint, list | tuple | dict):
        raise TypeError(
            f"constraint must be one set, not a {type(constraint).__name__}. For several at once use "
            "Intersection(*sets) or a & b, and for a set on each part of the variable Product(sets)."
        )
    if not isinstance(constraint, ConvexSet):
        raise TypeError(
            f"constraint must be a set such as Ball or Ellipsoid, not {type(constraint).__name__}"
        )
    require_unbatched(constraint)
    return constraint
