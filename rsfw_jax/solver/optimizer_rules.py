"""Step rules for the optax transform, which may know nothing of the objective but a gradient."""

import jax.numpy as jnp
from jax import Array

from ..linalg.arrays import divide, norm
from ..steps.base import Rule, StepRule
from ..steps.segment import Segment


class TrainingStep(StepRule):
    """An open-loop step, shortened where the set is large beside the parameters.

    A Frank-Wolfe step is a share of the way across the set. In a generous set any fixed schedule
    overwrites a network's initialisation and kills its units, so there the step becomes a share of
    the parameters' own norm (the linear term). The square restores the plain step as they near the
    boundary. The constant lets them leave zero, and keeps the sum of the steps infinite.
    """

    _evaluates_objective = False

    def size(self, segment: Segment) -> Array:
        share = divide(norm(segment._position.point.vector), norm(segment.direction))
        return 4 / (segment.step_index + 40) * jnp.minimum(0.01 + share / 4 + 2 * share**2, 1)


def missing_argument(rule: Rule, extra: str) -> ValueError:
    return ValueError(f"{type(rule).__name__} evaluates the objective: pass {extra}=... to update")


class _GradientSegment(Segment):
    """A segment that refuses what cannot be known without `value_fn`."""

    def __init__(self, segment: Segment, owner: "WithoutValueFn") -> None:
        self.step_index, self.gap, self.direction = segment.step_index, segment.gap, segment.direction
        self._owner = owner

    @property
    def value(self) -> Array:  # type: ignore[override]
        if self._owner.value is None:
            raise missing_argument(self._owner.rule, "value")
        return self._owner.value

    def value_at(self, size: Array) -> Array:
        raise missing_argument(self._owner.rule, "value_fn")

    def curvature(self) -> Array:
        raise missing_argument(self._owner.rule, "value_fn")


class WithoutValueFn(StepRule):
    """A rule that might evaluate the objective, allowed to run for as long as it does not."""

    rule: StepRule
    value: Array | None
    _evaluates_objective = False

    def _is_valid(self) -> Array:
        return self.rule._is_valid()

    def size(self, segment: Segment) -> Array:
        return self.rule.size(_GradientSegment(segment, self))
