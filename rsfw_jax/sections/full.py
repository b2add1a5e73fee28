"""Classical Frank-Wolfe."""

from jax import Array

from .base import Family
from .problem import Position
from .section import Section, WholeSection


class Full(Family):
    """The whole space as the section: classical Frank-Wolfe, with the full oracle at every step."""

    _calls_full_oracle = True

    def _num_rows(self, size: int) -> int:
        return 1

    def _start(self, position: Position, key: Array) -> Array:
        """The memory is the last vertex, which warm-starts an iterative oracle."""
        return position.point.vector

    def _section(self, position: Position, memory: Array, key: Array) -> tuple[Section, Array]:
        problem = position.problem
        vertex = problem.geometry.vertex(position.point, problem.gradient(position.observed), memory)
        return WholeSection(position, vertex), vertex
