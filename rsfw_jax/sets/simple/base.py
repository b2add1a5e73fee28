"""What the projected method asks of a set."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...geometry.margins import CONTAINS_ROUNDINGS, START_ROUNDINGS, SUM_ROUNDINGS
from ...geometry.oracle import gap_to_vertex
from ...geometry.oracle_region import as_point
from ...linalg.operators import ROUNDING_OF_DATA
from ...linalg.products import dots
from ...linalg.vectors import eps, finite_part, norm
from ...runtime.causes import Cause, no_fault


class SimpleSet(eqx.Module):
    """A closed convex set of flat vectors. Subclass it and define `lmo` and `project`.

    The Jacobian of `project`, which JAX must be able to take, describes the face that a point lies on: it is
    the projector on the tangent space, damped where the set is curved. Newton steps and the derivatives of a
    solution need nothing else.
    """

    is_polyhedral: ClassVar[bool] = False
    """Whether all faces are flat, so that the Jacobian of `project` is an orthogonal projector."""
    failure: ClassVar[Cause] = Cause.OVERFLOW
    """What it means if the gap is infinite."""
    too_wide: ClassVar[Cause] = Cause.WIDE_SET
    """The cause to report if the gradient's rounding error times the set's width exceeds the tolerance."""

    @abc.abstractmethod
    def lmo(self, g: Array) -> Array:
        """A point that minimises ⟨g, s⟩. It has infinite entries if there is none."""

    @abc.abstractmethod
    def project(self, v: Array) -> Array:
        """The nearest point to `v` in the Euclidean norm."""

    @property
    def can_project(self) -> bool:
        return True

    def project_from(self, v: Array, basis: Any) -> tuple[Array, Any]:
        """`project`, for a set that carries a `basis` from each projection to the next."""
        return self.project(v), basis

    def gap(self, x: Array, g: Array) -> Array:
        """An upper bound on the Frank-Wolfe gap, the largest ⟨g, x − s⟩, that allows for rounding."""
        return gap_to_vertex(x, g, self.lmo(g))

    def contains(self, x: Array) -> Array:
        distance = norm(self.project(x) - x)
        return distance <= CONTAINS_ROUNDINGS * SUM_ROUNDINGS * eps(x) * norm(x)

    def is_rounded_from(self, x: Array, projected: Array) -> Array:
        """Whether `x`, which may have been computed in float32, is near enough to serve as a start."""
        share = START_ROUNDINGS * eps(x) + ROUNDING_OF_DATA
        squared_distance, squared_length = dots((projected - x, projected - x), (projected, projected))
        return jnp.sqrt(squared_distance) <= share * jnp.maximum(jnp.sqrt(squared_length), self.extent())

    def without_crossings(self, x: Array, v: Array) -> Array:
        """`v`, with zeros for the entries or groups that a step from `x` took through zero."""
        return v

    def extent(self) -> Array | float:
        """Roughly the set's radius, or zero if that is not known."""
        return 0.0

    def multiplier(self, x: Array, g: Array) -> Array:
        """The Lagrange multiplier at a minimiser `x` with gradient `g`, differentiable in both."""
        return jnp.zeros((), x.dtype)

    def find_fault(self) -> Array:
        """The `Cause`, if the parameters make no convex set."""
        return no_fault()

    def signature(self) -> Array | float:
        """A positive number that changes with the set's parameters."""
        arrays = filter(eqx.is_inexact_array, jax.tree.leaves(self))
        return sum((jnp.sum(finite_part(jnp.abs(array))) for array in arrays), 0.0)


class UsersSet(SimpleSet):
    """A user's `ConvexSet`, whose answers are checked for their shape."""

    given: Any
    failure = Cause.WRONG_ORACLE

    def lmo(self, g: Array) -> Array:
        return as_point(self.given.lmo(g), g, "lmo")

    def project(self, v: Array) -> Array:
        return as_point(self.given.project(v), v, "project")

    @property
    def can_project(self) -> bool:
        return bool(self.given.defines("project"))
