"""The bound on f(x) − f*: over a box if that suffices, and else by curvature or by a member's own oracle."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ....blocks.functions import Entries, Smooth
from ....geometry.margins import SUM_ROUNDINGS
from ....geometry.oracle import Gradient, Request
from ....linalg.probes import generic_vector
from ....linalg.vectors import eps
from ....objectives.noise import measure_noise
from ....objectives.structured import lifted
from ....runtime.lanes import when
from ....sublevel.flatness import is_mostly_flat
from ..cones.product import Cones
from ..problem import Point, ScaledProblem
from .curvature import MOST_PROBED, KnownCurvature, gap_by_curvature
from .duality import Duality
from .enclosure import Box

# The accuracy asked of a member's own oracle, as a share of the wanted gap.
_SHARE_OF_GAP = 0.1


def _needing_their_oracles(problem: ScaledProblem) -> list:
    """The non-quadratic members of a large problem that neither bounds nor known curvature confine."""
    constraints, is_boxed = problem.constraints, np.zeros(problem.size, bool)
    for block in constraints.blocks:
        if isinstance(block.function, Entries) and block.function.is_finite:
            is_boxed |= block.view.covered(problem.size)
    return [
        block
        for block, _ in constraints.curved_blocks
        if problem.size > MOST_PROBED
        and isinstance(block.function, Smooth)
        and block.function.is_opaque
        and not block.view.batch
        and not is_boxed[block.view.covered(problem.size)].all()
    ]


def _costs_in_members(problem: ScaledProblem, duality: Duality, costs: Array, wanted: Array) -> Array:
    """`costs` (see `Box.costs`), lowered where a member's own oracle gives a tighter bound on its entries."""
    size, lengths = problem.size, problem.lengths
    # The residual's rounding error takes its worst sign over a box, but only generic signs here.
    noise = duality.noise * generic_vector(costs)
    slopes = (
        jnp.stack([duality.residual + duality.multipliers[:size], noise, -noise]) * problem.unit / lengths
    )
    of_bounds = jnp.abs(duality.products[:size])
    for block in _needing_their_oracles(problem):
        member, view = block.function, block.view
        x, present = view.take(duality.point.x * lengths), jnp.sum(view.take(costs))

        def by_oracle(_: Array, member: Smooth = member, view=view, x: Array = x) -> Array:  # type: ignore[no-untyped-def]  # noqa: ANN001
            geometry = member.smooth_set.build_geometry(x)
            request = Request(_SHARE_OF_GAP * wanted * problem.unit, jnp.full_like(wanted, jnp.inf))
            bounds = jax.vmap(lambda g: geometry.oracle.certificate(geometry.lift(x), Gradient(g), request))(
                view.take(slopes)
            )
            total = jnp.sum(bounds) / problem.unit + jnp.sum(view.take(of_bounds))
            return jnp.where(geometry.fault == 0, total, jnp.inf)

        is_wanted = ~(present <= _SHARE_OF_GAP * wanted)
        is_wanted = when(is_wanted, lambda _, h=member.constraint, x=x: ~is_mostly_flat(h, x), is_wanted)  # type: ignore[misc]
        found = when(is_wanted, by_oracle, present)
        costs = jnp.where(view.put(jnp.full(len(x), found < present), False), found / len(x), costs)
    return costs


def bound_gap(
    problem: ScaledProblem,
    cones: Cones,
    box: Box,
    point: Point,
    multipliers: Array,
    known: KnownCurvature,
    inside: Array,
    wanted: Array,
) -> tuple[Array, Array]:
    """The bound on f(x) − f*, and the parts of it that are due to noise in f and in its gradient.

    `inside` is another point within the bounds.
    """
    objective, lengths = problem.objective, problem.lengths
    here = lifted(objective, point.x * lengths)
    gradient = point.gradient * problem.unit / lengths
    noise = measure_noise(objective, here, objective.evaluate(here), gradient, inside * lengths)
    of_gradient = jnp.abs(noise.gradient - gradient) * lengths / problem.unit
    of_value = (noise.value + objective._rounding_of_answer(here)) / problem.unit

    duality = Duality.at(problem, cones, point, jnp.where(jnp.all(gradient == 0), 0, multipliers))
    of_rows = duality.complementarity(problem, problem.size)
    duality = duality._replace(noise=duality.noise + of_gradient)
    costs = box.costs(point.x, duality.residual, duality.noise)
    in_box = of_rows + jnp.sum(costs)

    def by_curvature(gap: Array) -> Array:
        return jnp.fmin(gap, gap_by_curvature(problem, duality, box, known, wanted / 4))

    gap = when(~(in_box <= wanted), by_curvature, in_box)
    if _needing_their_oracles(problem):
        lowered = when(
            ~(gap <= wanted), lambda costs: _costs_in_members(problem, duality, costs, wanted), costs
        )
        gap = jnp.fmin(gap, of_rows + jnp.sum(lowered))
    gap = (1 + SUM_ROUNDINGS * eps(gap)) * gap + of_value
    owed = jnp.sum(jnp.where(of_gradient > eps(gap) ** 0.5 * (1 + jnp.abs(point.gradient)), costs, 0))
    return jnp.where(jnp.isnan(gap + jnp.sum(duality.residual)), jnp.inf, gap), jnp.stack([of_value, owed])
