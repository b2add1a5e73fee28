"""Sets with a constraint function, whose public oracles are answered by their geometries."""

import abc

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.constraint import Constraint
from ..geometry.geometry import Geometry, satisfies
from ..geometry.margins import CONTAINS_ROUNDINGS
from ..geometry.oracle import Gradient
from ..geometry.region import kept_inside, restrict
from ..linalg.lifted import Lifted
from ..linalg.orthonormal import orthonormal_rows
from ..linalg.rows import Rows
from ..linalg.vectors import unit
from ..runtime.causes import Cause, first_cause
from .base import ConvexSet
from .compiled_set import Answer, CompiledSet, FlatOracles


def _contains(conformed: ConvexSet, x: Array) -> Array:
    functions = conformed.constraint_functions(x)
    return jnp.all(jnp.stack([satisfies(each, each.lift(x), CONTAINS_ROUNDINGS) for each in functions]))


def _lmo(conformed: ConvexSet, g: Array) -> Answer:
    geometry = conformed.build_geometry(g)
    center = jnp.zeros_like(g) if geometry.center is None else geometry.center
    return geometry.oracle.vertex(geometry.lift(center), Gradient(g), center), geometry.fault, True


def section_lmo_by_geometry(conformed: ConvexSet, x: Array, g: Array, rows: Array) -> Answer:
    geometry = conformed.build_geometry(x)
    point, rows = geometry.lift(x), orthonormal_rows(unit(rows))
    block = Lifted(rows, (), geometry.image(Rows(rows)))
    step = restrict(geometry, point, block, geometry.metric.inner(block, block)).vertex(rows @ unit(g))
    direction = kept_inside(geometry, point, block.combined(step))
    return x + direction.vector, geometry.fault, geometry.admits(point)


def _pull_inside(conformed: ConvexSet, x: Array) -> Answer:
    """A singular metric is no fault here: a point can be pulled into a cylinder, though it is unbounded."""
    geometry = conformed.build_geometry(x)
    fault = first_cause((geometry.fault != int(Cause.METRIC_SINGULAR), geometry.fault))
    return geometry.oracle.pull_inside(x), fault, True


class SmoothSet(CompiledSet):
    """A set with a constraint function. Subclass it and define `constraint_functions` and `build_geometry`.

    It gets Newton steps, a multiplier and derivatives, and may be a member of a composite set. Its four
    oracles follow from its geometry. They take arrays or pytrees, and return the same structure.
    """

    flat_oracles = FlatOracles(_contains, _lmo, section_lmo_by_geometry, _pull_inside)

    @abc.abstractmethod
    def constraint_functions(self, like: Array) -> tuple[Constraint, ...]:
        """A tuple with the set's `Constraint`, for flat vectors such as `like`."""

    @abc.abstractmethod
    def build_geometry(self, start: Array) -> Geometry:
        """The solver's view of the set, given the flat start. All one-off work is done here."""

    def sole_constraint(self, like: Array) -> Constraint:
        """The set's only constraint function, or a TypeError. `like` only gives the shape and dtype."""
        constraint, *others = self.constraint_functions(jax.lax.stop_gradient(like))
        if others:
            raise TypeError(
                f"{type(self).__name__} has several constraint functions, but needs exactly one to be "
                "differentiated or to be a member. Make each a set of its own, and join them with &."
            )
        return constraint

    def fault_as_member(self, like: Array) -> Array:
        """The `Cause`, if the parameters make no convex set. A member of a composite set may be unbounded."""
        fault = first_cause((True, self.build_geometry(like).fault))
        is_harmless = (fault == int(Cause.METRIC_SINGULAR)) | (fault == int(Cause.UNBOUNDED))
        return first_cause((~is_harmless, fault))
