"""The sections of a composite set: segments of its central path, or a user's rows along its equalities."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.margins import SUM_ROUNDINGS
from ..geometry.oracle import Gradient, Request
from ..interior.curvature_proof import Knowledge
from ..interior.line_search import Point, Smooth
from ..interior.path import Path, PathState
from ..linalg.lifted import Lifted
from ..linalg.rows import Rows
from ..linalg.vectors import eps
from ..objectives.structured import StructuredObjective
from ..runtime.lanes import when
from ..runtime.trees import select, zeros_like_result
from ..sections.base import SectionFamily, Sections
from ..sections.problem import Position
from ..sections.section import Move, Section, WholeSection
from ..steps.base import Rule
from ..steps.segment import Segment
from .body import Body

# A path that sets out in mid-run goes this share of the way to the centre. It goes that share again for as
# long as f is not finite there, but at most this many times.
_SHARE_TO_CENTRE, _MOST_RETREATS = 0.05, 8
# The box's bound is at a new low below this share of the last.
_NARROWER = 0.5
# Beside the rows of the constraints, a step holds about this many vectors.
_VECTORS = 8


def as_smooth(objective: StructuredObjective) -> Smooth:
    def lifted(x: Array) -> Lifted:
        return Lifted(x, objective.image(Rows(x)))

    def value_and_gradient(x: Array) -> tuple[Array, Array]:
        value, partials = objective.evaluate(lifted(x))
        return value, objective.gradient(partials, x)

    return Smooth(value_and_gradient, lambda x: objective.hessian_operator(lifted(x)))


class PathMemory(NamedTuple):
    state: PathState
    has_begun: Array
    lowest_gap: Array


@dataclasses.dataclass(frozen=True)
class _ToPathPoint(WholeSection):
    """The segment from the iterate to `vertex`, which is the point of the path's `state`."""

    estimated_gap: Array
    state: PathState


class CentralPath(SectionFamily):
    """Each section is the segment from the iterate to the next point of the central path."""

    body: Body
    objective: StructuredObjective
    path: Path
    leads: bool
    """Whether the iterate is always the path's point, so that the run ends when the path does."""
    is_guided = True

    def count_rows(self, size: int) -> int:
        system = self.body.system
        return (size if self.path.is_dense else _VECTORS) + len(system.bound) + len(system.curved)

    def init_memory(self, position: Position, key: Array) -> PathMemory:
        x, path = position.point.vector, self.path
        blank = zeros_like_result(lambda: path.begin(Point(x, position.scale, x, path.system.measure(x))))
        return PathMemory(blank, jnp.bool(False), jnp.full_like(position.scale, jnp.inf))

    def first_gap(self, position: Position, memory: PathMemory) -> Array:
        """Even an optimal start waits for the path, which alone shows the multipliers."""
        return jnp.where(memory.has_begun, 0, jnp.full_like(position.scale, jnp.inf))

    def record_jump(self, memory: PathMemory) -> PathMemory:
        return memory._replace(has_begun=jnp.bool(False))

    def is_exhausted(self, memory: PathMemory) -> Array:
        return memory.state.is_exhausted & memory.has_begun & self.leads

    def _begin(self, position: Position, memory: PathMemory) -> PathMemory:
        x, center, path = position.point.vector, self.body.interior.center, self.path

        def attempt(state: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
            _, share, trials = state
            inside = jnp.where(share == 1, center, path.system.with_fixed_entries(x + share * (center - x)))
            return Point.at(path.system, path.objective, inside), _SHARE_TO_CENTRE * share, trials + 1

        point, *_ = jax.lax.while_loop(
            lambda state: (state[2] == 0) | (~state[0].is_finite & (state[2] < _MOST_RETREATS)),
            attempt,
            (
                memory.state.point,
                jnp.where(position.step_index == 0, jnp.ones((), x.dtype), _SHARE_TO_CENTRE),
                jnp.int32(0),
            ),
        )
        return PathMemory(path.begin(point), jnp.bool(True), jnp.full_like(memory.lowest_gap, jnp.inf))

    def choose_section(
        self, position: Position, memory: PathMemory, key: Array
    ) -> tuple[Section, PathMemory]:
        memory = when(~memory.has_begun, lambda old: self._begin(position, old), memory)
        state = self.path.advance(memory.state)
        duality = self.body.duality(state.point, state.multipliers)
        estimate, in_box = self.body.estimate_gap(duality, self._knowledge(position.point))
        # Steps that no longer lower f may still shrink the residual, on which a wide box's bound depends.
        is_narrower = in_box < _NARROWER * memory.lowest_gap
        state = state._replace(
            idle_steps=jnp.where(is_narrower, 0, state.idle_steps),
            is_exhausted=state.is_exhausted & ~is_narrower,
        )
        memory = PathMemory(state, memory.has_begun, jnp.where(is_narrower, in_box, memory.lowest_gap))
        return _ToPathPoint(position, state.point.x, jnp.maximum(estimate, state.unfinished), state), memory

    def _knowledge(self, point: Lifted) -> Knowledge:
        objective, probed = self.objective, self.body.probed_entries()
        if objective.is_quadratic:
            return Knowledge(lambda vector: objective.hessian_operator(point)(vector), None, probed)
        least = objective.curvature_floor() if objective.is_convex else None
        return Knowledge(
            None if least is None else lambda vector: least * vector,
            self.path.objective if objective.is_convex else None,
            probed,
        )

    def certificate(self, point: Lifted, gradient: Gradient, request: Request) -> Array:
        """The bound at the path's point, plus however much higher f is at the iterate."""
        state, has_begun, _ = request.section_memory
        x, value = point.vector, self.objective.evaluate(point).value
        anchor, behind = Point(x, value, gradient.vector, self.path.system.measure(x)), jnp.zeros_like(value)
        if not self.leads:
            rounding = SUM_ROUNDINGS * eps(x) * (jnp.abs(value) + jnp.abs(state.point.value))
            behind = jnp.where(has_begun, jnp.maximum(value - state.point.value, 0) + rounding, 0)
            anchor = select(has_begun, state.point, anchor)
        duality = self.body.duality(anchor, jnp.where(has_begun, state.multipliers, 0))
        return self.body.bound_gap(duality, self._knowledge(point), request) + behind


class FollowPath(Rule):
    """Go all the way to the path's point, which its own search has found."""

    searches_for_step = True

    def take_step(self, section: Section, memory: Any) -> tuple[Move, Any]:
        assert isinstance(section, _ToPathPoint)
        position, x = section.position, section.vertex
        point = position.problem.lift(Rows(x))
        move = Segment(position, point.moved(-1, position.point)).move_by(jnp.ones_like(x[0]))
        return move._replace(
            point=point,
            evaluation=position.problem.objective.evaluate(point),
            step_size=section.state.step_size,
            estimated_gap=section.estimated_gap,
            blocked=section.state.blocked,
        ), memory


class AlongEqualities(Sections):
    """A family's rows, projected so that they change no equality and no fixed entry."""

    family: Sections
    body: Body

    def draw(self, key: Array, n: int, dtype: Any) -> Array:
        rows = self.family.draw_rows(key, n, dtype).dense
        return self.body.interior.space.tangential(jnp.where(self.body.system.is_fixed, 0, rows))

    def count_rows(self, size: int) -> int:
        return self.family.count_rows(size)
