"""The base classes of section families."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..inputs.layout import Layout
from ..linalg.rows import Rows
from .problem import Position, Problem
from .section import Move, Section


class SectionFamily(eqx.Module):
    """A way to choose each step's section, which may remember earlier steps.

    Subclass it and define `count_rows` and `choose_section`. The memory is a pytree of arrays of fixed
    shapes. `rsfw_jax.testing.check_sections` tests the contract.
    """

    is_guided: ClassVar[bool] = False
    """Whether the rows follow the problem, so that `Corrective` is the step rule to use."""

    @abc.abstractmethod
    def count_rows(self, size: int) -> int:
        """The most rows that a section of a variable of this size has."""

    @abc.abstractmethod
    def choose_section(self, position: Position, memory: Any, key: Array) -> tuple[Section, Any]:
        """This step's section, as from `Section.along`, and the new memory."""

    def conformed_to(self, layout: Layout) -> "SectionFamily":
        """The family for a variable of this layout: sizes checked, and functions traced."""
        return self

    def fitted_to(self, problem: Problem, like: Array) -> "SectionFamily":
        """The family to use on this problem, whose variable is a vector such as `like`."""
        return self

    def share_of_space(self, size: int) -> float:
        """The share of the full oracle's progress that one section offers: d/n for a random one."""
        return 1.0

    def init_memory(self, position: Position, key: Array) -> Any:
        """The memory before the first step. By default there is none."""
        return ()

    def first_gap(self, position: Position, memory: Any) -> Array:
        """A lower bound on the gap at the start. If it is large, no certificate is computed there."""
        return jnp.zeros_like(position.scale)

    def record_move(self, memory: Any, position: Position, move: Move) -> Any:
        """The memory after the step from `position` has made this `move`."""
        return memory

    def record_jump(self, memory: Any) -> Any:
        """The memory after the iterate has moved outside any section, as it does to leave a saddle."""
        return memory


class Sections(SectionFamily):
    """A family of independent random sections. Subclass it and define `draw`."""

    @abc.abstractmethod
    def draw(self, key: Array, n: int, dtype: Any) -> Array:
        """Rows of shape (d, n) that span the section. Only their span matters."""

    def draw_rows(self, key: Array, size: int, dtype: Any) -> Rows:
        """As `draw`. Override it to give rows whose structure makes their products cheap."""
        rows = jnp.asarray(self.draw(key, size, dtype), dtype)
        if rows.ndim != 2 or rows.shape[1] != size or len(rows) == 0:
            raise ValueError(
                f"{type(self).__name__}.draw must return shape (d, {size}), but returned {rows.shape}"
            )
        return Rows(rows)

    def count_rows(self, size: int) -> int:
        return jax.eval_shape(lambda: self.draw_rows(jax.random.key(0), size, jnp.float32)).dense.shape[0]

    def share_of_space(self, size: int) -> float:
        return min(self.count_rows(size) / size, 1.0)

    def choose_section(self, position: Position, memory: Any, key: Array) -> tuple[Section, Any]:
        x = position.point.vector
        return Section.along(position, self.draw_rows(key, len(x), x.dtype), drawn=True), memory


def require_family(sections: Any) -> SectionFamily:
    if not isinstance(sections, SectionFamily):
        raise TypeError(f"sections must be a family such as Guided() or Haar(d), not {sections!r}")
    return sections
