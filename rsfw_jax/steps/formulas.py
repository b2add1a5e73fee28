"""Step sizes given by a formula: the paper's rules, and schedules."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..inputs import checks
from ..linalg.vectors import norm, quadratic_step_size
from ..runtime.causes import Cause, first_cause, no_fault
from ..runtime.lanes import when
from ..sections.section import Move, Section
from .base import Rule, StepRule
from .segment import Segment


def _short_step_size(segment: Segment, lipschitz: Array) -> Array:
    length = norm(segment.direction)
    return quadratic_step_size(segment.gap, lipschitz * length * length)


class OpenLoop(StepRule):
    """α_k = 2/(β₀k + 2). `beta0` β₀ defaults to d/n for random sections, and to 1 for the others.

    A `GrowingBatch` supplies its own.
    """

    beta0: Array | None
    evaluates_objective = False

    def __init__(self, beta0: Any = None) -> None:
        self.beta0 = None if beta0 is None else checks.fraction(beta0, "beta0")

    def find_fault(self) -> Array:
        assert self.beta0 is not None
        return first_cause((~((self.beta0 > 0) & (self.beta0 <= 1)), Cause.STEP_RULE))

    def size(self, segment: Segment) -> Array:
        if self.beta0 is None:
            raise ValueError("OpenLoop has a default beta0 only when it is passed as step; give it one here")
        return 2 / (self.beta0 * segment.step_index + 2)


class ShortStep(StepRule):
    """α = min(1, gap/(L‖s − x‖²)) for a `lipschitz` constant L of the gradient."""

    lipschitz: Array
    evaluates_objective = False

    def __init__(self, lipschitz: Any) -> None:
        self.lipschitz = checks.positive(lipschitz, "lipschitz")

    def find_fault(self) -> Array:
        return first_cause((~((self.lipschitz > 0) & jnp.isfinite(self.lipschitz)), Cause.STEP_RULE))

    def size(self, segment: Segment) -> Array:
        return _short_step_size(segment, self.lipschitz)


class Directional(StepRule):
    """The short step with the exact curvature along s − x. It is exact for a quadratic."""

    def size(self, segment: Segment) -> Array:
        return quadratic_step_size(segment.gap, segment.curvature())


class SectionCurvature(Rule):
    """The short step with L = safety · λ_max(P·∇²f·Pᵀ), or the objective's bound on that matrix.

    L is taken from the first section, and again every `refresh` steps if that is given. Guided
    sections differ too much from step to step for that, so L is recomputed for each of them.
    """

    safety: Array
    refresh: int | None = eqx.field(static=True)

    def __init__(self, safety: Any = 1.5, refresh: int | None = None) -> None:
        self.safety = checks.positive(safety, "safety")
        self.refresh = None if refresh is None else checks.count(refresh, "refresh")

    def find_fault(self) -> Array:
        return first_cause((~((self.safety > 0) & jnp.isfinite(self.safety)), Cause.STEP_RULE))

    def init_memory(self, dtype: Any) -> Array:
        return jnp.zeros((), dtype)

    def take_step(self, section: Section, memory: Array) -> tuple[Move, Array]:
        if self.refresh == 1 or not section.is_representative:
            curvature = section.top_curvature()
        else:
            due = memory <= 0
            if self.refresh is not None:
                due |= section.position.step_index % self.refresh == 0
            curvature = when(due, lambda _: section.top_curvature(), memory)
        segment = Segment.frank_wolfe(section)
        return segment.move_by(_short_step_size(segment, self.safety * curvature)), curvature


class Scheduled(StepRule):
    """Step sizes that are fixed in advance: a constant, or a function of the step's index."""

    schedule: Array | Callable[[Array], Any]
    evaluates_objective = False

    def find_fault(self) -> Array:
        if callable(self.schedule):
            return no_fault()
        return first_cause((~((self.schedule >= 0) & (self.schedule <= 1)), Cause.STEP_RULE))

    def size(self, segment: Segment) -> Array:
        return self.schedule(segment.step_index) if callable(self.schedule) else self.schedule
