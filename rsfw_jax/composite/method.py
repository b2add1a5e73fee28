"""What the user's sections and step rule mean on a composite set, and the multipliers at the end of a run."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..geometry.geometry import Geometry
from ..interior.first_phase import completed
from ..interior.line_search import Point
from ..interior.preconditioning import LARGEST_DENSE
from ..linalg.vectors import eps, finite_part
from ..objectives.structured import StructuredObjective
from ..sections.base import SectionFamily, Sections
from ..sections.full import Full
from ..sections.guided import Guided
from ..sections.problem import Position
from ..steps.base import Rule
from ..steps.corrective import Corrective
from .body import Body
from .members import Members
from .sections import AlongEqualities, CentralPath, FollowPath, as_smooth


def composite_method(
    members: Members,
    objective: StructuredObjective,
    family: SectionFamily,
    rule: Rule | None,
    start: Array,
    is_exact: bool,
) -> tuple[Geometry, SectionFamily, Rule | None]:
    body = Body.of(members, start)
    if not isinstance(family, Guided):
        return (
            body.geometry(),
            AlongEqualities(family, body) if isinstance(family, Sections) else family,
            rule,
        )
    if not is_exact:
        return body.geometry(), Full(), rule
    path = body.path(as_smooth(objective))._replace(
        is_dense=len(start) <= (family.cache or LARGEST_DENSE), own_inverse=family.preconditioner
    )
    leads = rule is None or isinstance(rule, Corrective)
    central_path = CentralPath(body, objective, path, leads)
    return body.geometry(central_path.certificate), central_path, FollowPath() if leads else rule


def final_multipliers(family: SectionFamily, position: Position, memory: Any) -> tuple[Array, Array]:
    """The multipliers at a run's last point, zero where a constraint does not bind, and those that do."""
    body: Body = position.problem.geometry.opaque_set
    system, x = body.system, position.point.vector
    gradient = position.problem.objective.gradient(position.evaluation.partials, x)
    point = Point(x, position.evaluation.value, gradient, system.measure(x))
    if isinstance(family, CentralPath):
        state, lengths = memory.state, body.interior.lengths
        binds = family.path.binding(state._replace(point=state.point if not family.leads else point))
        # With max_steps=0 there is no path. A bound then binds if it is near and the gradient presses on it.
        is_near = point.measured.slacks <= eps(x) ** 0.5 * system.joined(lengths, lengths, 0 * system.bound)
        is_pressed = system.joined(gradient, -gradient, 0 * system.bound) >= 0
        binds = jnp.where(memory.has_begun, binds, system.is_held | (is_near & is_pressed))
    else:
        path, state = body.lowest(gradient)
        # Of a multiplier and its slack at x, the relatively smaller one is the one that tends to zero.
        depths = finite_part(jnp.maximum(system.measure(body.interior.center).slacks, point.measured.slacks))
        outweighs = state.multipliers * depths**2 >= position.scale * point.measured.slacks
        binds = system.is_held | (path.binding(state) & outweighs)
    on_rows = system.split(jnp.where(binds, state.multipliers, 0))[2]
    # A bound that binds takes up what the rows leave of the gradient, as a fixed entry's does.
    multipliers = jnp.concatenate([jnp.zeros(2 * len(x), x.dtype), on_rows])
    multipliers = completed(system._replace(is_held=binds), point.measured, gradient, multipliers)
    return body.duality(point, multipliers).multipliers, binds
