"""The oracles of a composite set. Unless it is a box, each is a problem for the interior-point method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..blocks.base import Block
from ..blocks.constraints import Constraints
from ..blocks.functions import Composed
from ..geometry.geometry import Geometry
from ..geometry.margins import CONTAINS_ROUNDINGS, START_ROUNDINGS, SUM_ROUNDINGS
from ..geometry.oracle import Gradient, Oracle, Request
from ..linalg.lifted import Lifted
from ..linalg.operators import ROUNDING_OF_DATA
from ..linalg.orthonormal import orthonormal_rows
from ..linalg.vectors import attainable_accuracy, divide, eps, unit
from ..methods.base import Result
from ..methods.interior.method import InteriorMethod
from ..methods.interior.projected_cg import RowSpace
from ..methods.loop import run
from ..methods.settings import Settings
from ..methods.status import Status
from ..objectives.structured import StructuredObjective
from ..runtime.causes import Cause, first_cause
from ..runtime.lanes import when
from ..runtime.trees import all_finite

_MOST_STEPS = 200
# A projection ends once its squared distance is within this share of the least.
_PROJECTION_ACCURACY = 1e-3


class Proximal(StructuredObjective):
    """slope·(x − center) + ½·weight·‖x − center‖²"""

    center: Array
    slope: Array | float = 0.0
    weight: Array | float = 0.0

    @property
    def is_convex(self) -> bool:
        return True

    @property
    def is_quadratic(self) -> bool:
        return True

    def value(self, x: Array, image: object) -> Array:
        return (x - self.center) @ (self.slope + self.weight / 2 * (x - self.center))


def minimum(
    objective: Proximal, constraints: Constraints, rtol: float, certifies: bool = False, is_near: bool = False
) -> Result:
    """Minimise by the interior-point method, starting at the objective's centre.

    If the centre `is_near` the solution, the polish (Newton's method on the active set) is tried first.
    """
    x0 = objective.center
    settings = Settings(
        jnp.asarray(rtol, x0.dtype), jnp.zeros((), x0.dtype), jnp.bool(False), jnp.int32(_MOST_STEPS),
        feasible_start=False,
    )  # fmt: skip
    warm = jnp.zeros_like(constraints.lower) if is_near else None
    method = InteriorMethod.of(objective, constraints, settings, x0, warm, certifies=certifies)
    return run(method, x0, x0, None)[0]


def _fault(result: Result) -> Array:
    """The `Cause`, if the result is not feasible."""
    return first_cause(
        (result.status == Status.INVALID_SET, jnp.asarray(result.status._cause)),
        (~(result.state.memory.is_feasible_known | result.converged), Cause.NO_FEASIBLE_POINT),
    )


class CompositeOracles(NamedTuple):
    constraints: Constraints

    def _bounds(self, x: Array) -> tuple[Array, Array]:
        return self.constraints.lower[: len(x)], self.constraints.upper[: len(x)]

    def _require_sections(self, size: int) -> None:
        if size < self.constraints.size:
            raise TypeError(
                "A set with an L1Ball or a GroupBall among its members has corners, at which random sections "
                "stall, and so has no section_lmo. Use the default sections, or Full()."
            )

    def contains(self, x: Array) -> Array:
        return self.constraints.contains(x, CONTAINS_ROUNDINGS)

    def admits(self, x: Array) -> Array:
        """Whether `x` may serve as a start, which may have been computed in float32 or by another solver."""
        values, rounding, _ = self.constraints.measure(self.constraints.extended(x))
        rounding = rounding.at[: len(x)].max(eps(x) * jnp.mean(jnp.abs(x)))
        return self.constraints.is_satisfied(values, (START_ROUNDINGS + ROUNDING_OF_DATA / eps(x)) * rounding)

    def projection(self, x: Array, is_near: bool = False) -> tuple[Array, Array]:
        """`x` if it lies in the set, else very nearly its Euclidean projection, and the set's fault."""
        clipped, fault = jnp.clip(x, *self._bounds(x)), self.constraints.find_fault(x)
        if self.constraints.num_rows == 0:
            return clipped, fault

        def projected(_: tuple[Array, Array]) -> tuple[Array, Array]:
            result = minimum(Proximal(x, weight=1.0), self.constraints, _PROJECTION_ACCURACY, is_near=is_near)
            return result.x, _fault(result)

        return when(~self.contains(clipped) & (fault == 0) & all_finite(x), projected, (clipped, fault))

    def lowest(self, g: Array, x: Array, certifies: bool = False) -> tuple[Array, Array, Array]:
        """A point s that minimises ⟨g, s⟩, a bound on its suboptimality, and the set's fault.

        The point is NaN if the set is unbounded along −g. The search starts from `x`.
        """
        if self.constraints.num_rows == 0:
            lower, upper = self._bounds(x)
            corner = jnp.where(g > 0, lower, jnp.where(g < 0, upper, jnp.clip(x, lower, upper)))
            return corner, jnp.zeros((), g.dtype), self.constraints.find_fault(g)
        result = minimum(Proximal(x, slope=g), self.constraints, attainable_accuracy(g), certifies)
        return jnp.where(result.state.memory.is_unbounded, jnp.nan, result.x), result.gap, _fault(result)

    def section_lmo(self, x: Array, g: Array, rows: Array) -> Array:
        """Minimise ⟨g, s⟩ in the section's coordinates, with the rows' bounds moved so that x is feasible."""
        self._require_sections(len(x))
        columns = orthonormal_rows(orthonormal_rows(unit(rows))).T
        origin = jnp.zeros(len(rows), x.dtype)
        blocks = [Block(Composed(block, columns, x, is_section=True)) for block in self.constraints.blocks]
        objective = Proximal(origin, slope=unit(g) @ columns)
        result = minimum(objective, Constraints.of(blocks, origin), attainable_accuracy(x))
        step = jnp.where(result.state.memory.is_feasible_known, result.x, 0)
        return jnp.where(
            result.state.memory.is_unbounded, jnp.nan, jnp.clip(x + columns @ step, *self._bounds(x))
        )

    def along_equalities(self, rows: Array) -> Array:
        """`rows`, projected on the null space of the equalities and the fixed entries."""
        self._require_sections(rows.shape[1])
        constraints, size = self.constraints, self.constraints.size
        is_equality = constraints.lower == constraints.upper
        is_free, affine = (~is_equality[:size]).astype(rows.dtype), constraints.affine
        if not affine.parts:
            return rows * is_free
        lengths = jnp.sqrt(affine.entrywise(jnp.square).times(is_free))
        scales = jnp.where(constraints.of_affine_rows(is_equality), divide(1.0, lengths), 0)
        space = RowSpace.of(affine.scaled(scales, is_free), jnp.full_like(scales, eps(rows) ** 0.75))
        padded = jnp.pad(rows * is_free, ((0, 0), (0, len(scales))))
        return jax.vmap(lambda row: space.projected(space.projected(row)))(padded)[:, :size] * is_free

    def _frank_wolfe_gap(self, point: Lifted, gradient: Gradient, request: Request) -> Array:
        """⟨g, x − s⟩ for the oracle's point s, plus the bound on the suboptimality of s, plus rounding."""
        x, g = point.vector, gradient.vector
        vertex, beyond, _ = self.lowest(g, x, certifies=True)
        terms = jnp.where(g == 0, 0, g * (x - vertex))
        gap = jnp.maximum(jnp.sum(terms) + beyond, 0) + SUM_ROUNDINGS * eps(g) * jnp.sum(jnp.abs(terms))
        return jnp.where(jnp.all(g == 0), 0, gap)

    def geometry(self, start: Array) -> Geometry:
        """The subspace method's view of the set."""
        return Geometry(
            constraints=(),
            oracle=Oracle(
                vertex=lambda point, gradient, _warm_start: self.lowest(gradient.vector, point.vector)[0],
                certificate=self._frank_wolfe_gap,
                pull_inside=lambda x: self.projection(x, is_near=True)[0],
                failure=self.constraints.cause_of_no_bound,
            ),
            fault=self.projection(start, is_near=True)[1],
            opaque_set=self,
            start_test=self.admits,
            signature=self.constraints.signature(
                self.constraints.measure(self.constraints.extended(start)).rounding
            ),
        )
