"""Step sizes given by a formula: the paper's rules, and schedules."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..linalg import checks
from ..linalg.lanes import when
from ..sections.section import Move, Section
from .base import Rule, StepRule, frank_wolfe_segment, move_by, quadratic_size, short_size
from .segment import Segment


class OpenLoop(StepRule):
    """α_k = 2/(β₀k + 2). `beta0` β₀ defaults to d/n for random sections, and to 1 for the others."""

    beta0: Array | None
    _evaluates_objective = False

    def __init__(self, beta0: Any = None) -> None:
        self.beta0 = None if beta0 is None else checks.fraction(beta0, "beta0")

    def _is_valid(self) -> Array:
        assert self.beta0 is not None
        return (self.beta0 > 0) & (self.beta0 <= 1)

    def size(self, segment: Segment) -> Array:
        if self.beta0 is None:
            raise ValueError("OpenLoop has a default beta0 only when it is passed as step; give it one here")
        return 2 / (self.beta0 * segment.step_index + 2)


class ShortStep(StepRule):
    """α = min(1, gap/(L‖s − x‖²)) for a `lipschitz` constant L of the gradient."""

    lipschitz: Array
    _evaluates_objective = False

    def __init__(self, lipschitz: Any) -> None:
        self.lipschitz = checks.positive(lipschitz, "lipschitz")

    def _is_valid(self) -> Array:
        return (self.lipschitz > 0) & jnp.isfinite(self.lipschitz)

    def size(self, segment: Segment) -> Array:
        return short_size(segment, self.lipschitz)


class Directional(StepRule):
    """The short step with the exact curvature along s − x. It is exact for a quadratic."""

    def size(self, segment: Segment) -> Array:
        return quadratic_size(segment.gap, segment.curvature())


class SectionCurvature(Rule):
    """The short step with L = safety · λ_max(P·∇²f·Pᵀ), or the objective's bound on that matrix.

    L is taken from the first section, and again every `refresh` steps if that is given. Guided
    sections differ too much from step to step for that, and take it every time.
    """

    safety: Array
    refresh: int | None = eqx.field(static=True)

    def __init__(self, safety: Any = 1.5, refresh: int | None = None) -> None:
        self.safety = checks.positive(safety, "safety")
        self.refresh = None if refresh is None else checks.count(refresh, "refresh")

    def _is_valid(self) -> Array:
        return (self.safety > 0) & jnp.isfinite(self.safety)

    def _start(self, dtype: Any) -> Array:
        return jnp.zeros((), dtype)

    def _move(self, section: Section, memory: Array) -> tuple[Move, Array]:
        if self.refresh == 1 or not section.is_representative:
            curvature = section.top_curvature()
        else:
            due = memory <= 0
            if self.refresh is not None:
                due |= section.position.step_index % self.refresh == 0
            curvature = when(due, lambda _: section.top_curvature(), memory)
        segment = frank_wolfe_segment(section)
        return move_by(segment, short_size(segment, self.safety * curvature)), curvature


class Constant(StepRule):
    value: Array
    _evaluates_objective = False

    def _is_valid(self) -> Array:
        return (self.value >= 0) & (self.value <= 1)

    def size(self, segment: Segment) -> Array:
        return self.value


class Scheduled(StepRule):
    schedule: Callable[[Array], Any]
    _evaluates_objective = False

    def size(self, segment: Segment) -> Array:
        return self.schedule(segment.step_index)
