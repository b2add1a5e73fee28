"""The iteration's view of a feasible set."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..linalg.arrays import eps
from ..linalg.lifted import Lifted
from ..linalg.products import times_transpose
from ..linalg.rows import Rows


class Gradient(NamedTuple):
    """∇f, with the objective's partials for a set that was made from that objective."""

    vector: Array
    partials: Any = None


class Request(NamedTuple):
    """How hard an iterative certificate should work."""

    tolerance: Array
    """Any bound below this will do."""
    ceiling: Array
    """A gap that is known to be above this need not be bounded tightly."""

    def is_answered(self, lower: Array, upper: Array) -> Array:
        tight = upper - lower <= 0.01 * jnp.maximum(lower, self.tolerance)
        return (upper <= self.tolerance) | tight | (lower > self.ceiling)


class Slice(Protocol):
    """A set restricted to a section. Steps z are coefficients of the section's rows."""

    def vertex(self, slopes: Array) -> Array:
        """The feasible step that minimises slopes·z."""

    def minimize(self, slopes: Array, hessian: Array) -> Array:
        """A feasible step that minimises slopes·z + ½zᵀ·hessian·z, exactly or nearly."""

    def estimate_gap(self, slopes: Array) -> Array:
        """A cheap estimate of the section's Frank-Wolfe gap."""

    def within(self, coordinates: Array) -> "Slice":
        """The slice along the rows `coordinates @ rows`."""


class Geometry(eqx.Module):
    """A compact convex set on flat vectors of one dtype, with a metric in which to orthonormalise."""

    cache_rows: ClassVar[int] = 32
    """How many rows guided sections keep by default."""

    def linked(self, objective: Any) -> Self:
        """The geometry, given access to data that it shares with the objective."""
        return self

    def prepared(self, start: Array, for_vertices: bool) -> Self:
        """The geometry after its one-off work. `for_vertices` announces calls of `vertex`."""
        return self

    def is_valid(self) -> Array:
        return jnp.bool(True)

    def metric_diagonal(self) -> Array | None:
        """H, if the set is an ellipsoid whose metric is that diagonal or scalar."""
        return None

    def image(self, rows: Rows) -> Any:
        return ()

    def point_image(self, x: Array) -> Any:
        return self.image(Rows(x))

    def overlap(self, rows: Array, block: Lifted) -> Array:
        """The inner products of `rows`, whose images are not known yet, with a lifted block."""
        return times_transpose(rows, block.vector)

    def inner(self, left: Lifted, right: Lifted) -> Array:
        return self.overlap(left.vector, right)

    def without_noise(self, block: Lifted) -> Lifted:
        """A block of unit rows, with zeros for those whose length in the metric was only rounding error."""
        return block

    def precondition(self, rows: Array) -> Array:
        """The inverse of the metric applied to `rows`, or a cheap stand-in."""
        return rows

    def interior_point(self) -> Array | None:
        """A point inside the set; None stands for the origin."""
        return None

    def center_like(self, vector: Array) -> Array:
        center = self.interior_point()
        return jnp.zeros_like(vector) if center is None else center

    def from_center(self, x: Array) -> Array:
        center = self.interior_point()
        return x if center is None else x - center

    def settle(self, x: Array, lift: Callable[[Array], Lifted]) -> tuple[Lifted, Array]:
        """`x` pulled inside and lifted, and whether it was inside already, up to rounding."""
        return lift(self.pull_inside(x)), self.admits(x)

    def contains_surely(self, x: Array) -> Array:
        """Whether x would be inside in exact arithmetic too, as far as can be told."""
        return self.contains(x)

    def fingerprint(self, point: Lifted) -> Array:
        """A number that changes with the set's parameters."""
        return jnp.zeros((), point.vector.dtype)

    def radial_work(self, point: Lifted, gradient: Gradient) -> Array:
        """|g·(x − centre)|, the size of the terms that cancel in the gap."""
        return jnp.abs(gradient.vector @ self.from_center(point.vector))

    def multiplier(self, point: Lifted, gradient: Gradient, scale: Array) -> Array:
        """The Lagrange multiplier, for an objective that varies by about `scale`."""
        return jnp.zeros((), point.vector.dtype)

    def feasible_share(self, point: Lifted, direction: Lifted) -> Array:
        """The share of a step that stays inside. It is below 1 only through a small solve's error."""
        return jnp.ones((), point.vector.dtype)

    @abc.abstractmethod
    def contains(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def admits(self, x: Array) -> Array:
        """Whether x may serve as a start: a little more lenient than `contains`."""

    @abc.abstractmethod
    def pull_inside(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def restrict(self, point: Lifted, block: Lifted, gram: Array) -> Slice:
        """The slice through `point` along `block`, whose inner products are `gram`."""

    @abc.abstractmethod
    def vertex(self, point: Lifted, gradient: Gradient, warm_start: Array) -> Array:
        """The full oracle."""

    def certificate(self, point: Lifted, gradient: Gradient, request: Request) -> Array:
        """An upper bound on the full Frank-Wolfe gap, or infinity."""
        vertex = self.vertex(point, gradient, point.vector)
        gap = gradient.vector @ (point.vector - vertex)
        magnitude = jnp.abs(gradient.vector) @ (jnp.abs(point.vector) + jnp.abs(vertex))
        # The point is feasible itself, so a vertex that is clearly higher shows that the oracle is wrong.
        is_wrong = gap < -(eps(vertex) ** 0.5) * magnitude
        return jnp.where(is_wrong, jnp.inf, jnp.maximum(gap, 0) + 4 * eps(vertex) * magnitude)

    @abc.abstractmethod
    def guides(self, point: Lifted, gradient: Gradient) -> Array:
        """A few rows along which progress is likely, the most promising first."""

    def lead(self, point: Lifted, gradient: Gradient, curvature: Array) -> Array | None:
        """The projected gradient step for an objective of this curvature, if sections need it.

        They do where the boundary bends too sharply for its osculating ellipsoid to be of use.
        """
        return None

    def restrict_with_lead(self, point: Lifted, block: Lifted, gram: Array, lead: Array) -> Slice:
        """As `restrict`, given the coefficients of `lead` in the block."""
        return self.restrict(point, block, gram)

    def radial_multiplier(self, point: Lifted, gradient: Gradient) -> Array:
        """An estimate of the multiplier that needs no tolerance."""
        return jnp.zeros((), point.vector.dtype)

    def residual(self, point: Lifted, gradient: Gradient) -> Array:
        """The gradient of the Lagrangian, as far as it is known."""
        return gradient.vector

    def retreats(self, point: Lifted) -> Array:
        """Rows that lead into the set, without which a section through a boundary point is thin."""
        return self.from_center(point.vector)[None]
