"""The base class of feasible sets."""

import abc
import functools
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..geometry.constraint import Constraint
from ..geometry.geometry import Geometry
from ..geometry.oracle import Oracle
from ..geometry.oracle_region import as_point
from ..inputs.layout import Layout, flatten
from ..inputs.ranks import require_unbatched
from ..runtime.trees import cast
from .simple.base import SimpleSet, UsersSet


class ConvexSet(eqx.Module):
    """A compact convex set. Subclass it and define `lmo`, and `project` if you can, as JAX functions.

    The other methods are optional. `rsfw_jax.testing.check_set` tests the contract of those that are defined.
    """

    keeps_shape: ClassVar[bool] = False
    """Set it to True in a subclass, and its methods get and return the variable in its own shape or
    structure. Otherwise the solver calls them with flat vectors."""

    @abc.abstractmethod
    def lmo(self, g: Any) -> Any:
        """A point of the set that minimises ⟨g, s⟩. Certificates trust that it is exact."""

    def project(self, x: Any) -> Any:
        """The nearest point of the set in the Euclidean norm."""
        raise TypeError(f"{self._name} has no project. For a point of the set near x, use pull_inside(x).")

    def contains(self, x: Any) -> Array:
        """Whether `x` lies in the set, up to rounding. By default `project` decides."""
        self._require_projection("contains")
        vector, layout = flatten(x, "x")
        return UsersSet(_on_flat_vectors(self, layout)).contains(vector)

    def section_lmo(self, x: Any, g: Any, rows: Any) -> Any:
        """A point s = x + z @ rows of the set that minimises ⟨g, s⟩, for `x` in the set.

        `rows` has shape (d, n). They need not be orthonormal, and some may be zero. Only random sections
        need this method.
        """
        raise TypeError(
            f"{self._name} has no section_lmo, which random sections need. Use Guided() or Full()."
        )

    def pull_inside(self, x: Any) -> Any:
        """`x` if it lies in the set, else a nearby point that does. By default, the projection."""
        self._require_projection("pull_inside")
        return self.project(x)

    @property
    def _name(self) -> str:
        return type(self).__name__

    def defines(self, method: str) -> bool:
        """Whether the set has its own version of an optional method."""
        return next(kind for kind in type(self).__mro__ if method in vars(kind)) is not ConvexSet

    def _require_projection(self, method: str) -> None:
        if not self.defines("project"):
            raise TypeError(
                f"{self._name} defines neither {method} nor project. Define one of them, or solve with "
                "minimize's default sections and step, which need lmo alone."
            )

    def __and__(self, other: "ConvexSet") -> "ConvexSet":
        """The `Intersection` of the two."""
        return intersection_of(self, other) if isinstance(other, ConvexSet) else NotImplemented

    def conformed_to(self, layout: Layout) -> "ConvexSet":
        """The set *conformed* to this variable: sizes checked, data cast, and functions traced."""
        return _on_flat_vectors(cast(self, layout.dtype), layout)

    def as_simple(self) -> SimpleSet | None:
        """The projected method's view of a conformed set, or None if sections suit the set better."""
        return UsersSet(self) if self.defines("project") or not self.defines("section_lmo") else None

    def paired_with(self, objective: Any) -> tuple[Any, "ConvexSet"]:
        """The conformed objective and set, arranged to share what they can."""
        return objective, self

    def constraint_functions(self, like: Array) -> tuple[Constraint, ...]:
        """A conformed set's constraint functions, if it has any, for vectors such as `like`."""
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


class _OnFlatVectors(ConvexSet):
    """A set that `keeps_shape`, as the solver sees it."""

    shaped: ConvexSet
    layout: Layout = eqx.field(static=True)

    @property
    def _name(self) -> str:
        return self.shaped._name

    def defines(self, method: str) -> bool:
        return self.shaped.defines(method)

    def _point(self, method: str, *vectors: Array, **others: Array) -> Array:
        point = getattr(self.shaped, method)(*map(self.layout.unflatten, vectors), *others.values())
        return self.layout.flatten(point, f"the result of the set's {method}")

    def lmo(self, g: Array) -> Array:
        return self._point("lmo", g)

    def project(self, x: Array) -> Array:
        return self._point("project", x)

    def contains(self, x: Array) -> Array:
        return jnp.asarray(self.shaped.contains(self.layout.unflatten(x)))

    def section_lmo(self, x: Array, g: Array, rows: Array) -> Array:
        return self._point("section_lmo", x, g, rows=rows)

    def pull_inside(self, x: Array) -> Array:
        return self._point("pull_inside", x)


def _on_flat_vectors(feasible_set: ConvexSet, layout: Layout) -> ConvexSet:
    return _OnFlatVectors(feasible_set, layout) if feasible_set.keeps_shape else feasible_set


@functools.singledispatch
def intersection_of(first: Any, *others: ConvexSet) -> ConvexSet:
    """What `&` calls. Given a single set, it returns that set as a composite one.

    `Intersection`, which imports this module, registers the implementation for all sets.
    """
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
