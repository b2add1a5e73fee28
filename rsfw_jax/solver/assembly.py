"""From a user's objects to a method: shapes are checked, data cast, and functions traced."""

from typing import Any

import jax
import jax.numpy as jnp

from ..linalg import checks
from ..linalg.arrays import cast
from ..linalg.closures import scalar_like, trace
from ..linalg.layout import Layout
from ..objectives.model import Model
from ..sections.base import Family, require_family
from ..sections.guided import Guided
from ..sections.problem import Problem
from ..sets.base import require_set
from ..steps.base import Rule
from ..steps.corrective import Corrective
from ..steps.formulas import Constant, OpenLoop, Scheduled
from ..steps.searches import LineSearch
from .iteration import Method

DEFAULT_SECTIONS = Guided()
_STEP_INDEX = jax.ShapeDtypeStruct((), jnp.int32)


def as_rule(step: Any) -> Rule:
    """A step rule from a rule, a schedule `k -> α` or a constant α."""
    if isinstance(step, Rule):
        return step
    if isinstance(step, type | str):
        raise TypeError(f"step must be a rule such as LineSearch(), a number or a schedule, not {step!r}")
    if callable(step):
        return Scheduled(step)
    return Constant(checks.scalar(step, "step", lambda known: 0 <= known <= 1, "in [0, 1]"))


def _default_rule(objective: Model, family: Family) -> Rule:
    if objective.is_stochastic:
        return OpenLoop()
    return Corrective() if family._is_guided else LineSearch()


def assemble(objective: Model, constraint: Any, sections: Any, step: Any, layout: Layout) -> Method:
    problem = Problem(*require_set(constraint)._bind(objective, layout))
    family = require_family(sections)._fitted(problem, layout)
    rule = _default_rule(objective, family) if step is None else as_rule(step)
    if isinstance(rule, OpenLoop) and rule.beta0 is None:
        rule = OpenLoop(
            jnp.asarray(family._coverage(layout.size)) if objective.beta0 is None else objective.beta0
        )
    rule = cast(rule, layout.dtype)
    if isinstance(rule, Scheduled):
        rule = Scheduled(trace(rule.schedule, "the step schedule", (_STEP_INDEX,), scalar_like(layout.flat)))
    return Method(problem, family, rule)
