"""Which method solves a problem. The manual has the same rule as a table."""

from jax import Array

from ..composite.base import Conformed
from ..composite.sections import SubspaceOnComposite
from ..methods.base import Method
from ..methods.interior.method import InteriorMethod
from ..methods.projected.ball.method import ProjectedNewton
from ..methods.projected.method import ProjectedMethod
from ..methods.subspace.method import SubspaceMethod
from ..sections.guided import Guided
from ..sections.whole_ball import WholeBall
from ..steps.corrective import Corrective
from .task import Task


def choose_method(task: Task, start: Array) -> Method:
    """The choice reads only types and shapes, so it is the same eagerly and under `jit`."""
    specification, settings = task.specification, task.settings
    objective, feasible_set = specification.objective, specification.feasible_set
    if not isinstance(feasible_set, Conformed):
        simple = feasible_set.as_simple()
        if simple is not None and specification.leaves_the_method_open:
            return ProjectedMethod.of(objective, simple, settings, start)
        problem, family, rule = iteration = specification.build(start)
        if isinstance(family, WholeBall) and type(rule) is Corrective:
            return ProjectedNewton.over(problem, family, settings, start)
        return SubspaceMethod(iteration, settings, start)
    sections = specification.sections
    if not (isinstance(sections, Guided) and objective.gradient_estimator().is_exact):
        return SubspaceOnComposite(specification.build(start), settings, start)
    members = feasible_set.members
    constraints = members.constraints(start)
    return InteriorMethod.of(
        objective,
        constraints,
        settings,
        start,
        members.warm_multipliers(constraints, task.multiplier0, start) if task.multiplier0 else None,
        cache=sections.cache,
        preconditioner=sections.preconditioner,
        rule=specification.rule,
    )
