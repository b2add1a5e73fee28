"""The base classes of section families."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.layout import Layout
from ..linalg.rows import Rows
from .problem import Position, Problem
from .section import Move, Section, SpannedSection


class FamilyChoice(eqx.Module):
    """What a user passes as `sections`."""

    @abc.abstractmethod
    def _fitted(self, problem: Problem, layout: Layout) -> "Family":
        """The family for this problem, with its sizes settled and its functions traced."""


class Family(FamilyChoice):
    """A way to choose each step's section, which may remember earlier steps."""

    _calls_full_oracle: ClassVar[bool] = False
    _is_guided: ClassVar[bool] = False

    def _fitted(self, problem: Problem, layout: Layout) -> "Family":
        return self

    @abc.abstractmethod
    def _num_rows(self, size: int) -> int: ...

    def _coverage(self, size: int) -> float:
        """The share of the full oracle's progress that one section offers: d/n for a random one."""
        return 1.0

    def _start(self, position: Position, key: Array) -> Any:
        return ()

    @abc.abstractmethod
    def _section(self, position: Position, memory: Any, key: Array) -> tuple[Section, Any]: ...

    def _record(self, memory: Any, position: Position, move: Move) -> Any:
        return memory

    def _record_jump(self, memory: Any) -> Any:
        """The memory after the iterate has moved outside any section."""
        return memory


class Sections(Family):
    """A family of independent random sections. Subclass it and define `draw`."""

    @abc.abstractmethod
    def draw(self, key: Array, n: int, dtype: Any) -> Array:
        """Rows of shape (d, n) that span the section. Only their span matters."""

    def _rows(self, key: Array, size: int, dtype: Any) -> Rows:
        rows = jnp.asarray(self.draw(key, size, dtype), dtype)
        if rows.ndim != 2 or rows.shape[1] != size or len(rows) == 0:
            raise ValueError(
                f"{type(self).__name__}.draw must return shape (d, {size}), but returned {rows.shape}"
            )
        return Rows(rows)

    def _num_rows(self, size: int) -> int:
        return jax.eval_shape(lambda: self._rows(jax.random.key(0), size, jnp.float32)).dense.shape[0]

    def _coverage(self, size: int) -> float:
        return min(self._num_rows(size) / size, 1.0)

    def _section(self, position: Position, memory: Any, key: Array) -> tuple[Section, Any]:
        x = position.point.vector
        return SpannedSection.along(position, self._rows(key, len(x), x.dtype)), memory


def require_family(sections: Any) -> FamilyChoice:
    if not isinstance(sections, FamilyChoice):
        raise TypeError(f"sections must be a family such as Guided() or Haar(d), not {sections!r}")
    return sections
