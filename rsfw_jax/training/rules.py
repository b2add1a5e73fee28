"""Step rules for the optax transform, which may know nothing of the objective but a gradient."""

import types
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..linalg.vectors import divide, norm
from ..steps.base import Rule, StepRule
from ..steps.segment import Segment

# Tuned empirically. `TrainingStep` says what each term is for.
_PACE, _DELAY = 4, 40
_FLOOR, _LINEAR, _SQUARE = 0.01, 0.25, 2


class TrainingStep(StepRule):
    """The open-loop step 4/(k + 40) · min(1, 0.01 + r/4 + 2r²), with r = ‖x‖/‖s − x‖ for the vertex s.

    A Frank-Wolfe step is a fraction of the way across the set. In a large set any fixed schedule overwrites a
    network's initialisation and kills its units, so there the linear term makes the step proportional to ‖x‖.
    The square restores the plain step as x nears the boundary. The constant lets x leave zero, and keeps the
    sum of the steps infinite.
    """

    evaluates_objective = False

    def size(self, segment: Segment) -> Array:
        share = divide(norm(segment.position.point.vector), norm(segment.direction))
        return (
            _PACE
            / (segment.step_index + _DELAY)
            * jnp.minimum(_FLOOR + _LINEAR * share + _SQUARE * share**2, 1)
        )


def missing_argument(rule: Rule, extra: str) -> ValueError:
    return ValueError(f"{type(rule).__name__} evaluates the objective: pass {extra}=... to update")


class WithoutValueFn(StepRule):
    """A rule for an `update` without `value_fn`. It raises only if `rule` does evaluate the objective."""

    rule: StepRule
    value: Array | None
    evaluates_objective = False

    def find_fault(self) -> Array:
        return self.rule.find_fault()

    def size(self, segment: Segment) -> Array:
        def refuse(*_: Any, **__: Any) -> Array:
            raise missing_argument(self.rule, "value_fn")

        known: Any = types.SimpleNamespace(
            step_index=segment.step_index,
            gap=segment.gap,
            direction=segment.direction,
            value_at=refuse,
            curvature=refuse,
        )
        if self.value is not None:
            known.value = self.value
        try:
            return self.rule.size(known)
        except AttributeError as error:
            if error.obj is known and error.name == "value":
                raise missing_argument(self.rule, "value") from None
            raise
