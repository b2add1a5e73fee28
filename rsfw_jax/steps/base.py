"""The base classes of step rules."""

import abc
from typing import Any, ClassVar

import equinox as eqx
from jax import Array

from ..runtime.causes import no_fault
from ..sections.section import Move, Section
from .segment import Segment


class Rule(eqx.Module):
    """A way to move within a section, which may remember earlier steps.

    Subclass it and define `take_step`. The memory is a pytree of arrays of fixed shapes.
    `rsfw_jax.testing.check_rule` tests the contract.
    """

    evaluates_objective: ClassVar[bool] = True
    """Whether it needs more of the objective than the gradient at the iterate."""
    searches_for_step: ClassVar[bool] = False
    """Whether it tries step sizes until one makes progress."""

    @abc.abstractmethod
    def take_step(self, section: Section, memory: Any) -> tuple[Move, Any]:
        """The move, as from `Segment.move_by` or `Segment.move_to`, and the new memory."""

    def init_memory(self, dtype: Any) -> Any:
        """The memory before the first step. By default there is none."""
        return ()

    def find_fault(self) -> Array:
        """The `Cause`, if a traced setting that no constructor could check is out of range."""
        return no_fault()


class StepRule(Rule):
    """A rule for the Frank-Wolfe step size α. Subclass it and define `size`."""

    @abc.abstractmethod
    def size(self, segment: Segment) -> Array:
        """The step size, which is then clipped to [0, 1].

        `segment` has `step_index`, `value`, `gap`, `direction`, `value_at(size)` and `curvature()`.
        """

    def take_step(self, section: Section, memory: Any) -> tuple[Move, Any]:
        segment = Segment.frank_wolfe(section)
        return segment.move_by(self.size(segment)), memory
