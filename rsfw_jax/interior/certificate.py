"""The bound on f(x) − f* that weak duality gives.

For multipliers ν of the rows, let r = ∇f + Σνᵢ∇hᵢ. For every feasible s, convexity gives

    ∇f·(x − s) ≤ Σνᵢ·slackᵢ + r·(x − s),

and the last term is bounded over anything that holds the set: a box, or a curved member that is bounded.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.geometry import Geometry
from ..geometry.margins import SUM_ROUNDINGS
from ..geometry.oracle import Gradient, Request
from ..linalg.probes import generic_rows
from ..linalg.vectors import eps
from ..runtime.lanes import when
from ..sublevel.flatness import is_mostly_flat
from .enclosure import Box
from .line_search import Point
from .system import System

# A member's own bound, and the allowance for its rounding, may each use this share of the tolerance.
_SHARE_OF_TOLERANCE = 0.1


class Duality(NamedTuple):
    """The Lagrangian at a point, for multipliers whose signs are right."""

    system: System
    point: Point
    multipliers: Array
    residual: Array
    """∇f + Σνᵢ∇hᵢ over the rows."""
    noise: Array
    """The rounding of each entry of the residual. The gradients themselves are taken as given."""
    products: Array
    """Each multiplier times its slack, with the slack's rounding."""

    @classmethod
    def at(cls, system: System, point: Point, multipliers: Array) -> "Duality":
        measured, sizes = point.measured, jnp.abs(multipliers)
        pull = system.pull_of_rows(measured, multipliers)
        terms = system.split(sizes)[2] @ jnp.abs(system.row_normals(measured))
        residual = point.gradient + pull
        noise = eps(pull) * (SUM_ROUNDINGS * terms + jnp.abs(residual))
        # The difference of two near numbers is exact, so the slack of a bound has only a relative error.
        no = jnp.zeros(system.size, bool)
        is_row = system.joined(no, no, jnp.ones_like(system.is_equality), True)
        slacks = jnp.abs(measured.slacks) + jnp.where(is_row, SUM_ROUNDINGS * measured.rounding, 0)
        return cls(system, point, multipliers, residual, noise, jnp.where(sizes > 0, sizes * slacks, 0))

    @property
    def complementarity(self) -> Array:
        return jnp.sum(self.products)

    def costs_in(self, box: Box) -> Array:
        """For each entry, the largest rⱼ·(xⱼ − sⱼ) over the box."""
        x, downwards, upwards = self.point.x, self.residual + self.noise, self.noise - self.residual
        return jnp.maximum(
            jnp.where(downwards > 0, downwards * jnp.maximum(x - box.lower, 0), 0),
            jnp.where(upwards > 0, upwards * jnp.maximum(box.upper - x, 0), 0),
        )

    def gap(self, costs: Array) -> Array:
        total = jnp.sum(self.system.split(self.products)[2]) + jnp.sum(costs)
        is_sound = jnp.isfinite(jnp.sum(self.residual))
        return jnp.where(is_sound & ~jnp.isnan(total), (1 + SUM_ROUNDINGS * eps(total)) * total, jnp.inf)

    def costs_in_members(
        self, costs: Array, geometries: Sequence[Callable[[Array], Geometry] | None], tolerance: Array
    ) -> Array:
        """`costs`, lowered wherever a curved member's own oracle bounds its entries better.

        The members' entries are nested or apart, so the narrowest go first.
        """
        spans = [each.stop - each.start for each in self.system.curved]
        for index in sorted(range(len(spans)), key=spans.__getitem__):
            if (build := geometries[index]) is not None:
                costs = self._costs_in_member(costs, index, build, tolerance)
        return costs

    def _costs_in_member(
        self, costs: Array, index: int, build: Callable[[Array], Geometry], tolerance: Array
    ) -> Array:
        system, member = self.system, self.system.curved[index]
        x, present = member.part(self.point.x), jnp.sum(member.part(costs))
        own = system.of_curved(self.multipliers)[index] * self.point.measured.normals[index]
        on_lower, on_upper, _ = system.split(self.multipliers)
        at_lower, at_upper, _ = system.split(self.products)
        slope = member.part(self.residual - own + (on_upper - on_lower))
        noise = member.part(self.noise + eps(x) * (on_lower + on_upper)) * generic_rows(x, 1)[0]
        # The oracle's bound takes the place of the member's own product, which `gap` adds.
        paid = system.of_curved(self.products)[index]

        def by_oracle(_: Array) -> Array:
            geometry = build(x)
            request = Request(_SHARE_OF_TOLERANCE * tolerance, jnp.full_like(tolerance, jnp.inf))
            bounds = jax.vmap(lambda g: geometry.oracle.certificate(geometry.lift(x), Gradient(g), request))(
                jnp.stack([slope, noise, -noise])
            )
            total = bounds[0] + (bounds[1] + bounds[2]) / 2 + jnp.sum(member.part(at_lower + at_upper))
            return jnp.where(geometry.fault == 0, jnp.maximum(total - paid, 0), jnp.inf)

        is_wanted = ~(present <= _SHARE_OF_TOLERANCE * tolerance)
        constraint = member.constraint
        if not constraint.is_quadratic and constraint.strong_convexity() is None:
            is_wanted = when(is_wanted, lambda _: ~is_mostly_flat(constraint, x), is_wanted)
        found = when(is_wanted, by_oracle, present)
        lowered = jnp.where(found < present, found / len(x), member.part(costs))
        return costs.at[member.start : member.stop].set(lowered)
