"""The problem restricted to one section. These objects live only while a step is traced."""

import abc
import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.arrays import unit
from ..linalg.factorisations import eigh
from ..linalg.lifted import Lifted
from ..linalg.operators import generic_vector
from ..linalg.orthonormal import whitener
from ..linalg.products import times, times_transpose
from ..linalg.rows import Rows
from ..objectives.model import Evaluation
from ..sets.geometry import Slice
from .problem import Position

_POWER_ITERATIONS = 30


class Move(NamedTuple):
    """The outcome of a step."""

    point: Lifted
    evaluation: Evaluation
    size: Array
    slope: Array
    """The slope along the step at its end. It is finite only if the new point and gradient are."""
    section_gap: Array
    """The largest ⟨g, x − s⟩ over the feasible s tried: a lower bound on the full gap."""
    estimated_gap: Array
    """The best cheap guess at the section's gap, which decides when to certify."""
    model_error: Array
    """How far the slope at the new point is from the quadratic model's, relative to the first slope."""
    blocked: Array
    """Whether the step was cut short by points where f is not finite."""
    concave: Array
    """Whether the step showed that f is not convex."""


@dataclasses.dataclass(frozen=True)
class Section(abc.ABC):
    position: Position

    @abc.abstractmethod
    def frank_wolfe_direction(self) -> Lifted:
        """s − x, for the s in the section that minimises ⟨g, s⟩."""

    @abc.abstractmethod
    def top_curvature(self) -> Array:
        """The largest eigenvalue of the compressed Hessian, or of its bound."""

    @property
    def is_representative(self) -> bool:
        """Whether this section's curvature is typical of the sections that follow."""
        return True

    def second_order(self) -> "SpannedSection | None":
        """The section with its compressed Hessian, or None if it is too large to have one."""
        return None

    def _kept_inside(self, direction: Lifted) -> Lifted:
        return direction.scaled(self.position.problem.geometry.feasible_share(self.position.point, direction))


@dataclasses.dataclass(frozen=True)
class WholeSection(Section):
    """The whole space, with the vertex that the full oracle gave."""

    vertex: Array

    def frank_wolfe_direction(self) -> Lifted:
        return self._kept_inside(self.position.problem.lift(Rows(self.vertex - self.position.point.vector)))

    def top_curvature(self) -> Array:
        problem, point = self.position.problem, self.position.point

        def power_step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            vector = unit(state[0])
            image = problem.objective.hessian_times(point, problem.lift(Rows(vector)))
            return image, vector @ image

        start = (generic_vector(point.vector), jnp.zeros_like(self.position.scale))
        return jax.lax.fori_loop(0, _POWER_ITERATIONS, power_step, start)[1]


@dataclasses.dataclass(frozen=True)
class SpannedSection(Section):
    """x + span(block), where `gram` holds the rows' inner products in the set's metric."""

    block: Lifted
    gram: Array
    rows: Rows | None = None
    """The rows as drawn. None for rows that were chosen rather than drawn."""
    hessian: Array | None = None
    """Given only if the rows' images are all at hand."""
    random_part: Array | None = None
    """The coordinates of the random rows, where they are only a part of the section."""
    lead: Array | None = None
    """The coordinates of the geometry's `lead`, if it has one."""

    @classmethod
    def along(cls, position: Position, rows: Rows) -> "SpannedSection":
        block = position.problem.lift(rows)
        return cls(position, block, position.problem.geometry.inner(block, block), rows)

    @property
    def is_representative(self) -> bool:
        return self.rows is not None

    @functools.cached_property
    def feasible(self) -> Slice:
        geometry, point = self.position.problem.geometry, self.position.point
        if self.lead is None:
            return geometry.restrict(point, self.block, self.gram)
        return geometry.restrict_with_lead(point, self.block, self.gram, self.lead)

    def slopes(self, partials: object) -> Array:
        objective = self.position.problem.objective
        return (objective.first_order_slopes if self.hessian is None else objective.slopes)(
            self.block, partials
        )

    def direction(self, coefficients: Array) -> Lifted:
        """The lifted step `coefficients @ rows`, shortened if rounding took it outside."""
        direction = self.block.combined(coefficients)
        if self.hessian is None:
            image = self.position.problem.objective.image_of_combination(coefficients, self.block)
            direction = direction._replace(objective_image=image)
        return self._kept_inside(direction)

    def frank_wolfe_direction(self) -> Lifted:
        return self.direction(self.feasible.vertex(self.slopes(self.position.observed)))

    def second_order(self) -> "SpannedSection":
        if self.hessian is not None:
            return self
        hessian = self.position.problem.objective.curvature(self.position.point, self.block, self.block)
        return dataclasses.replace(self, hessian=finite_symmetric(hessian))

    def top_curvature(self) -> Array:
        # Lifting again keeps the costly images inside the caller's branch, which few steps take.
        problem = self.position.problem
        block = self.block if self.rows is None else problem.lift(self.rows)
        basis = whitener(times_transpose(block.vector, block.vector))
        hessian = finite_symmetric(problem.objective.curvature_bound(self.position.point, block))
        return eigh(times(basis, hessian) @ basis.T)[0][-1]


def finite_symmetric(hessian: Array) -> Array:
    """The symmetric part. Undefined curvature counts as none, and the search along the step copes."""
    return jnp.where(jnp.isfinite(hessian + hessian.T), (hessian + hessian.T) / 2, 0)
