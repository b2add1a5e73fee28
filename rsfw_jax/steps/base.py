"""The base classes of step rules."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..linalg.arrays import divide, norm
from ..sections.section import Move, Section
from .segment import Segment


class Rule(eqx.Module):
    """A way to move within a section, which may remember earlier steps."""

    _evaluates_objective: ClassVar[bool] = True
    """Whether it needs more of the objective than the gradient at the iterate."""
    _searches: ClassVar[bool] = False
    """Whether it tries step sizes until one makes progress."""

    def _start(self, dtype: Any) -> Any:
        return ()

    def _is_valid(self) -> Array:
        """Whether traced settings, which no constructor could check, are acceptable."""
        return jnp.bool(True)

    @abc.abstractmethod
    def _move(self, section: Section, memory: Any) -> tuple[Move, Any]: ...


class StepRule(Rule):
    """A rule for the Frank-Wolfe step size α. Subclass it and define `size`."""

    @abc.abstractmethod
    def size(self, segment: Segment) -> Array:
        """The step size, which is then clipped to [0, 1].

        `segment` has `step_index`, `value`, `gap`, `direction`, `value_at(size)` and `curvature()`.
        """

    def _move(self, section: Section, memory: Any) -> tuple[Move, Any]:
        segment = frank_wolfe_segment(section)
        return move_by(segment, self.size(segment)), memory


def frank_wolfe_segment(section: Section) -> Segment:
    return Segment(section.position, section.frank_wolfe_direction())


def move_by(segment: Segment, size: Array) -> Move:
    if jnp.shape(size) != ():
        raise ValueError(f"a step size must be a scalar, but has shape {jnp.shape(size)}")
    return segment._move(segment._probe(jnp.clip(jnp.asarray(size, segment.gap.dtype), 0, 1)))


def quadratic_size(gap: Array, curvature: Array) -> Array:
    """The α in [0, 1] that minimises −α·gap + ½α²·curvature, and 0 if there is no gap."""
    return jnp.where(gap > 0, jnp.where(curvature > gap, divide(gap, curvature), 1), 0)


def short_size(segment: Segment, lipschitz: Array) -> Array:
    length = norm(segment.direction)
    return quadratic_size(segment.gap, lipschitz * length * length)
