"""The solver's view of a feasible set, composed of parts."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..linalg.lifted import Lifted
from ..linalg.operators import ROUNDING_OF_DATA
from ..linalg.rows import Rows
from ..linalg.vectors import eps, norm
from ..runtime.causes import Cause, first_cause, first_of
from .constraint import Constraint
from .margins import START_ROUNDINGS
from .metric import Metric
from .oracle import Gradient, Oracle

# How many rows guided sections cache by default. More rows save few steps, and make each step costlier.
_CACHE_ROWS = 32


@dataclasses.dataclass(frozen=True, kw_only=True)
class Geometry:
    """A compact convex set on flat vectors of one dtype. It is built once, inside the compiled solve."""

    constraints: tuple[Constraint, ...]
    """The set is where every one of these functions is at most zero."""
    oracle: Oracle
    """The set's linear minimisation oracle and its certificate, as from `Oracle.exact`."""
    depths: tuple[Array, ...] = ()
    """The *depth* of each constraint, −h(center). Give the depths only to save that evaluation."""
    center: Array | None = None
    """A point well inside. With `depths` given, None stands for the origin, and saves some products."""
    metric: Metric = dataclasses.field(default_factory=Metric)
    """A matrix in whose norm the set is roughly a ball, as from `Metric.applying`."""
    extent: Array | None = None
    """Roughly the set's radius in the metric. None stands for the square root of its depth."""
    fault: Array | Cause = Cause.NONE
    """The `Cause`, if the set's parameters make no convex body."""
    guides: Callable[[Lifted, Gradient], list[Array]] | None = None
    """Up to three rows along which progress is likely, the most promising first. None stands for the
    residual, after its product with the metric's inverse if there is one."""
    projected_step: Callable[[Lifted, Gradient, Array], Array] | None = None
    """The projected gradient step for an objective of a given curvature. Sections need it where the
    boundary bends too sharply for its osculating ellipsoid to be of use."""
    cache_rows: int = _CACHE_ROWS
    has_domain: Array | None = None
    """Given if a constraint may be NaN just beyond the boundary, where rounding could put a step: whether it
    was found to be NaN or infinite anywhere near the set."""
    opaque_set: Any = None
    """For a set with no constraint function, the object whose `contains` and `section_lmo` stand in."""
    start_test: Callable[[Array], Array] | None = None
    """For an `opaque_set`, its own test of whether a point may serve as a start."""
    signature: Array | float = 0.0
    """A positive number that changes with those of the set's parameters that `constraints` do not show."""

    def __post_init__(self) -> None:
        for name in ("constraints", "depths"):
            if not isinstance(getattr(self, name), tuple | list):
                raise TypeError(f"a Geometry's {name} must be a tuple, with one entry for each constraint")
        if self.constraints and not self.depths:
            if self.center is None:
                raise TypeError("a Geometry needs a center inside the set, such as jnp.zeros_like(start)")
            depths = tuple(-constraint(self.center) for constraint in self.constraints)
            outside = first_cause(*((~(depth > 0), Cause.CENTER_OUTSIDE) for depth in depths))
            object.__setattr__(self, "depths", depths)
            object.__setattr__(self, "fault", first_of(first_cause((True, self.fault)), outside))

    @property
    def is_ellipsoid(self) -> bool:
        return len(self.constraints) == 1 and self.constraints[0].is_quadratic

    def members(self, lifted: Lifted) -> list[tuple[Constraint, Lifted]]:
        """Each constraint, paired with `lifted` reduced to that constraint's own image."""
        return [(each, lifted.for_constraint(index)) for index, each in enumerate(self.constraints)]

    def image(self, rows: Rows) -> tuple[Any, ...]:
        return tuple(constraint.image(rows) for constraint in self.constraints)

    def point_image(self, x: Array) -> tuple[Any, ...]:
        return tuple(constraint.lift(x).set_image for constraint in self.constraints)

    def lift(self, x: Array) -> Lifted:
        return Lifted(x, (), self.point_image(x))

    def from_center(self, x: Array) -> Array:
        return x if self.center is None else x - self.center

    def fingerprint(self, point: Lifted) -> Array:
        """A positive number that changes with the set's parameters."""
        members = zip(self.members(point), self.depths, strict=True)
        of_constraints = sum(jnp.abs(constraint.value(seen)) + depth for (constraint, seen), depth in members)
        return jnp.asarray(of_constraints + self.signature, point.vector.dtype)

    def is_inside(self, point: Lifted, roundings: float, share_of_depth: float = 0.0) -> Array:
        """Whether each h is at most `roundings` times its rounding error, plus this share of its depth."""
        if self.opaque_set is not None:
            x = point.vector
            inside = jnp.asarray(self.opaque_set.contains(x), bool).reshape(())
            if share_of_depth == 0:  # The set's own `contains` allows for rounding.
                return inside
            return inside | (norm(self.oracle.pull_inside(x) - x) <= roundings * eps(x) * norm(x))
        inside = jnp.bool(True)
        for (constraint, seen), depth in zip(self.members(point), self.depths, strict=True):
            inside &= satisfies(constraint, seen, roundings, share_of_depth * depth)
        return inside

    def admits(self, point: Lifted) -> Array:
        """Whether `point` may serve as a start.

        It may have been computed in float32, so h is allowed a millionth of the depth on top of rounding.
        """
        if self.start_test is not None:
            return self.start_test(point.vector)
        return self.is_inside(point, START_ROUNDINGS, ROUNDING_OF_DATA)


def satisfies(constraint: Constraint, point: Lifted, roundings: float, leeway: Array | float = 0.0) -> Array:
    value = constraint.value(point)
    return jnp.isfinite(value) & (value <= roundings * constraint.rounding(point) + leeway)
