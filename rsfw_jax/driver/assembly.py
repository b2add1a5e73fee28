"""From a user's objects to a method, in two steps: one outside the compiled program and one inside it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..composite.base import Conformed
from ..composite.sections import AlongEqualities
from ..inputs import checks
from ..inputs.closures import trace_schedule
from ..inputs.layout import Layout
from ..methods.subspace.iteration import Iteration
from ..objectives.estimator import GradientEstimator
from ..objectives.structured import StructuredObjective
from ..runtime.trees import cast, replaced
from ..sections.base import SectionFamily, Sections, require_family
from ..sections.full import Full
from ..sections.guided import Guided
from ..sections.problem import Problem
from ..sets.base import ConvexSet, require_set
from ..steps.base import Rule
from ..steps.corrective import Corrective
from ..steps.formulas import OpenLoop, Scheduled
from ..steps.searches import LineSearch
from ..steps.secant import SecantStep

DEFAULT_SECTIONS = Guided()


def as_rule(step: Any) -> Rule:
    """A step rule from a rule, a schedule `k -> α` or a constant α."""
    if isinstance(step, Rule):
        return step
    if isinstance(step, type | str):
        raise TypeError(f"step must be a rule such as LineSearch(), a number or a schedule, not {step!r}")
    if callable(step):
        return Scheduled(step)
    return Scheduled(checks.scalar(step, "step", lambda known: (known >= 0) & (known <= 1), "in [0, 1]"))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Specification:
    """What the user asked for, with sizes checked, data cast and functions traced. It is plain data."""

    objective: StructuredObjective
    feasible_set: ConvexSet
    sections: SectionFamily
    rule: Rule | None

    @classmethod
    def of(
        cls, objective: StructuredObjective, constraint: Any, sections: Any, step: Any, layout: Layout
    ) -> "Specification":
        # Methods are looked up on the class, since Equinox builds a module for each bound method.
        feasible_set = type(require_set(constraint)).conformed_to(constraint, layout)
        objective, feasible_set = type(feasible_set).paired_with(feasible_set, objective)
        family = type(require_family(sections)).conformed_to(sections, layout)
        rule = None if step is None else cast(as_rule(step), layout.dtype)
        if isinstance(rule, Scheduled) and callable(rule.schedule):
            rule = Scheduled(trace_schedule(rule.schedule, "the step schedule", layout.flat))
        return cls(objective, feasible_set, family, rule)

    @property
    def leaves_the_method_open(self) -> bool:
        """Whether the gradient is exact, and the sections and the step rule are of the default kinds."""
        is_default = isinstance(self.sections, Guided) and isinstance(self.rule, Corrective | None)
        return is_default and self.objective.gradient_estimator().is_exact

    def build(self, start: Array, estimator: GradientEstimator | None = None) -> Iteration:
        """The subspace method's iteration, with its one-off work done and its defaults settled."""
        estimator = estimator or self.objective.gradient_estimator()
        family, rule = self.sections, self.rule
        geometry = self.feasible_set.build_geometry(start)
        if isinstance(self.feasible_set, Conformed):
            # At a corner of the set, a few guided rows would leave a section that is nearly a point.
            family = Full() if isinstance(family, Guided) else family
            family = AlongEqualities(family, geometry.opaque_set) if isinstance(family, Sections) else family
        elif isinstance(family, Guided) and not self.feasible_set.defines("section_lmo"):
            family = Full()
        problem = Problem(self.objective, geometry, estimator)
        family = family.fitted_to(problem, start)
        if rule is None and estimator.is_anchored:
            rule = SecantStep()
        if rule is None:
            rule = (Corrective() if family.is_guided else LineSearch()) if estimator.is_exact else OpenLoop()
        if isinstance(rule, OpenLoop) and rule.beta0 is None:
            beta0 = family.share_of_space(len(start)) if estimator.beta0 is None else estimator.beta0
            rule = replaced(rule, beta0=jnp.asarray(beta0, start.dtype))
        return Iteration(problem, family, rule)
