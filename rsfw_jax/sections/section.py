"""The problem restricted to one section. These objects live only while a step is traced."""

import abc
import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.region import Region, kept_inside, restrict
from ..linalg.factorisations import eigh
from ..linalg.lifted import Lifted
from ..linalg.operators import generic_vector
from ..linalg.orthonormal import whitener
from ..linalg.products import times, times_transpose
from ..linalg.rows import Rows
from ..linalg.vectors import finite_part, unit
from ..objectives.structured import Evaluation
from .problem import Position

# The step size needs the top curvature only to within its safety factor.
_POWER_ITERATIONS = 30


class Move(NamedTuple):
    """The outcome of a step. Provisional."""

    point: Lifted
    evaluation: Evaluation
    step_size: Array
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
    """The feasible points of an affine subspace through the iterate. Provisional."""

    position: Position

    @staticmethod
    def along(position: Position, rows: Rows, *, drawn: bool = False) -> "SpannedSection":
        """The section that `rows` span. They are `drawn` if every step's have one distribution."""
        objective, geometry, _ = position.problem
        image, slopes = (
            objective.image_with_slopes(rows, position.observed) if drawn else (objective.image(rows), None)
        )
        block = Lifted(rows.dense, image, geometry.image(rows))
        gram = geometry.metric.inner(block, block)
        return SpannedSection(position, block, gram, rows if drawn else None, observed_slopes=slopes)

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


@dataclasses.dataclass(frozen=True)
class WholeSection(Section):
    """The whole space, with the vertex that the full oracle gave."""

    vertex: Array

    def frank_wolfe_direction(self) -> Lifted:
        problem, point = self.position.problem, self.position.point
        return kept_inside(problem.geometry, point, problem.lift(Rows(self.vertex - point.vector)))

    def top_curvature(self) -> Array:
        point = self.position.point
        hessian_times = self.position.problem.objective.hessian_operator(point)

        def power_step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            vector = unit(state[0])
            image = hessian_times(vector)
            return image, vector @ image

        start = (generic_vector(point.vector), jnp.zeros_like(self.position.scale))
        return jax.lax.fori_loop(0, _POWER_ITERATIONS, power_step, start)[1]


@dataclasses.dataclass(frozen=True)
class SpannedSection(Section):
    """x + span(block), where `gram` holds the rows' inner products in the set's metric."""

    block: Lifted
    gram: Array
    drawn_rows: Rows | None = None
    """None for rows that were chosen rather than drawn."""
    hessian: Array | None = None
    """Given only if the rows' images are all at hand."""
    random_part: Array | None = None
    """The coordinates of the random rows, where they are only a part of the section."""
    lead: Array | None = None
    """The coordinates of the geometry's projected step, if it has one."""
    observed_slopes: Array | None = None
    """The observed gradient's slopes along the rows, if they came with the rows' images."""

    @property
    def is_representative(self) -> bool:
        return self.drawn_rows is not None

    def region(self) -> Region:
        return restrict(self.position.problem.geometry, self.position.point, self.block, self.gram, self.lead)

    def slopes(self, partials: object) -> Array:
        objective = self.position.problem.objective
        return (objective.slopes_of_drawn_rows if self.hessian is None else objective.slopes)(
            self.block, partials
        )

    def direction(self, coefficients: Array) -> Lifted:
        """The lifted step `coefficients @ rows`, shortened if rounding took it outside."""
        problem, direction = self.position.problem, self.block.combined(coefficients)
        if self.hessian is None:
            image = problem.objective.image_of_combination(coefficients, self.block)
            direction = direction._replace(objective_image=image)
        return kept_inside(problem.geometry, self.position.point, direction)

    def frank_wolfe_direction(self) -> Lifted:
        slopes = self.slopes(self.position.observed) if self.observed_slopes is None else self.observed_slopes
        return self.direction(self.region().vertex(slopes))

    def second_order(self) -> "SpannedSection":
        if self.hessian is not None:
            return self
        hessian = self.position.problem.objective.curvature(self.position.point, self.block, self.block)
        return dataclasses.replace(self, hessian=finite_symmetric(hessian))

    def top_curvature(self) -> Array:
        # Lifting again keeps the costly images inside the caller's branch, which few steps take.
        problem = self.position.problem
        block = self.block if self.drawn_rows is None else problem.lift(self.drawn_rows)
        basis = whitener(times_transpose(block.vector, block.vector))
        stiffest = problem.objective.stiffest_point(self.position.point)
        hessian = finite_symmetric(problem.objective.curvature(stiffest, block, block))
        return eigh(times(basis, hessian) @ basis.T)[0][-1]


def finite_symmetric(hessian: Array) -> Array:
    """The symmetric part. Undefined curvature counts as none, and the search along the step copes."""
    return finite_part(hessian + hessian.T) / 2
