"""The problem restricted to one section. These objects live only while a step is traced."""

import abc
import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.region import Region, kept_inside, restrict
from ..linalg.factorisations import eigh
from ..linalg.lifted import Lifted
from ..linalg.orthonormal import whitener
from ..linalg.probes import generic_vector
from ..linalg.products import times, times_transpose
from ..linalg.rows import Rows
from ..linalg.vectors import finite_part, quadratic_step_size, unit
from ..objectives.structured import Evaluation
from ..runtime.lanes import when
from .problem import Position

# The step size needs the top curvature only to within its safety factor.
_POWER_ITERATIONS = 30


class Move(NamedTuple):
    """The outcome of a step."""

    point: Lifted
    evaluation: Evaluation
    """Its `value` is f at the new point."""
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
    target: Any = 0
    """The `Target` that the step went towards, if the rule used the section's model."""
    notes: Any = None
    """The notes that `Model.after` returned for the section's family, if the rule used the model."""


class Target(enum.IntEnum):
    """The points of a section towards which a step may search, in the order in which they are tried."""

    MODEL_MINIMUM = 0
    SECTION_VERTEX = 1
    RANDOM_VERTEX = 2
    NONE = 3


class Model(NamedTuple):
    """What the objective's second-order model says about a section."""

    towards: Callable[[Array], tuple[Lifted, Array]]
    """The step to a `Target`, and the model's curvature along it."""
    random_gap: Array
    """The Frank-Wolfe gap of the random rows alone."""
    short_step_bound: Array
    """The most that the paper's short step on those rows could gain."""
    after: Callable[[Move], tuple[Array, Any]]
    """Once a move is made: a cheap estimate of the gap there, and notes for the section's family."""


def short_step_bound(gap: Array, curvature: Array) -> Array:
    """The most that a short step gains on a convex f, if its L is at least the `curvature` of a model."""
    return gap * quadratic_step_size(gap, curvature)


@dataclasses.dataclass(frozen=True)
class Section(abc.ABC):
    """The feasible points of an affine subspace through the iterate."""

    position: Position

    @staticmethod
    def along(position: Position, rows: Rows, *, drawn: bool = False) -> "SpannedSection":
        """The section that `rows` span. `drawn` says that they are random, with one law for all steps."""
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

    def feasible(self, step: Array) -> Lifted:
        """The lifted `step`, shortened if rounding took it outside."""
        problem = self.position.problem
        return kept_inside(problem.geometry, self.position.point, problem.lift(Rows(step)))

    def model(self) -> Model | None:
        """The quadratic model of f on the section, or None if the section is too large to have one."""
        return None


@dataclasses.dataclass(frozen=True)
class WholeSection(Section):
    """The whole space, with the vertex that the full oracle gave."""

    vertex: Array

    def frank_wolfe_direction(self) -> Lifted:
        return self.feasible(self.vertex - self.position.point.vector)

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
    """The compressed Hessian. It is given only if the rows' images are all available."""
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

    def model(self) -> Model:
        section, random_part = self.second_order(), self.random_part
        slopes, region = section.slopes(self.position.evaluation.partials), self.region()
        hessian: Any = section.hessian
        if random_part is None:
            random = region.vertex(slopes)
        elif len(random_part) == 0:
            random = jnp.zeros_like(slopes)
        else:
            random = region.within(random_part).vertex(random_part @ slopes) @ random_part

        def towards(target: Array) -> tuple[Lifted, Array]:
            matrix = jnp.where(target == Target.MODEL_MINIMUM, hessian, 0)
            step = when(target != Target.RANDOM_VERTEX, lambda _: region.minimize(slopes, matrix), random)
            return section.direction(step), step @ hessian @ step

        def after(move: Move) -> tuple[Array, None]:
            return jnp.maximum(region.estimate_gap(slopes), move.section_gap), None

        gap = jnp.maximum(-slopes @ random, 0)
        return Model(towards, gap, short_step_bound(gap, random @ hessian @ random), after)

    def second_order(self) -> "SpannedSection":
        """The section with its compressed Hessian."""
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
