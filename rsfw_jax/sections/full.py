"""Classical Frank-Wolfe."""

from jax import Array

from .base import SectionFamily
from .problem import Position
from .section import Section, WholeSection


class Full(SectionFamily):
    """The whole space as the section: classical Frank-Wolfe, with the full oracle at every step."""

    def count_rows(self, size: int) -> int:
        return 1

    def init_memory(self, position: Position, key: Array) -> Array:
        """The memory is the last vertex, which warm-starts an iterative oracle."""
        return position.point.vector

    def choose_section(self, position: Position, memory: Array, key: Array) -> tuple[Section, Array]:
        vertex = position.problem.geometry.oracle.vertex(position.point, position.gradient(), memory)
        return WholeSection(position, vertex), vertex
