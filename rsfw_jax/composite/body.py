"""A composite set inside the compiled program: its interior, its oracles and its certificate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..geometry.geometry import Geometry
from ..geometry.margins import CONTAINS_ROUNDINGS, START_ROUNDINGS, SUM_ROUNDINGS
from ..geometry.oracle import Gradient, Oracle, Request
from ..interior.certificate import Duality
from ..interior.curvature_proof import Knowledge, gap_by_curvature
from ..interior.enclosure import Box, enclosing_box
from ..interior.first_phase import Interior, completed, find_interior, with_right_signs
from ..interior.line_search import Point, Smooth
from ..interior.path import Path, PathState
from ..interior.preconditioning import LARGEST_DENSE
from ..interior.section import lowest_in_section
from ..interior.system import System
from ..linalg.lifted import Lifted
from ..linalg.operators import ROUNDING_OF_DATA
from ..linalg.probes import generic_probe
from ..linalg.vectors import attainable_accuracy, eps, finite_part, norm
from ..runtime.causes import Cause, concerning, first_of
from ..runtime.lanes import when
from ..sets.smooth_set import SmoothSet
from .members import Members

# The box has done its job if its bound is within this factor of the complementarity, which no proof beats.
_LOOSE = 10
# A point that rounding has put outside retreats by a few roundings, and then by this many times more.
_RETREAT_GROWTH = 8
# A projection ends once its squared distance is within this share of the least.
_PROJECTION_ACCURACY = 1e-3


class Body(NamedTuple):
    members: Members
    interior: Interior
    box: Box
    fault: Array

    @classmethod
    def of(cls, members: Members, start: Array) -> "Body":
        system = members.system(start)
        box = enclosing_box(system)
        interior = find_interior(system, box, start)
        fault = concerning(interior.fault, members.involved(system, interior.is_blamed))
        return cls(members, interior, box, first_of(members.find_fault(system, start), fault))

    @property
    def system(self) -> System:
        return self.interior.system

    def path(self, objective: Smooth) -> Path:
        return Path.of(self.system, objective, self.interior.lengths)

    # Membership.

    def contains(self, x: Array) -> Array:
        return self.system.satisfied_by(x, CONTAINS_ROUNDINGS)

    def admits(self, x: Array) -> Array:
        """Whether `x` may serve as a start, which may have been computed in float32 or by another solver."""
        system, measured = self.system, self.system.measure(x)
        depths = finite_part(system.measure(self.interior.center).slacks)
        lengths = self.interior.lengths
        of_linear = jnp.abs(system.matrix) @ jnp.maximum(jnp.abs(x), lengths)
        sizes = jnp.maximum(
            system.joined(lengths, lengths, of_linear), system.joined(0 * x, 0 * x, 0 * of_linear, 1) * depths
        )
        rounding = measured.rounding + ROUNDING_OF_DATA / START_ROUNDINGS * sizes
        return ~jnp.any(system.violations(measured._replace(rounding=rounding), START_ROUNDINGS))

    def retracted(self, x: Array) -> Array:
        """`x` if it is in the set, else a point towards the centre. It is near if `x` nearly is in."""
        system, center = self.system, self.interior.center
        clipped = jnp.clip(x, system.lower, system.upper)
        outward = self.interior.space.tangential(jnp.where(system.is_fixed, 0, finite_part(clipped - center)))

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            retreat = state[2]
            point = jnp.where(retreat == 0, clipped, center + jnp.maximum(1 - retreat, 0) * outward)
            following = jnp.clip(_RETREAT_GROWTH * retreat, eps(x), (1 + retreat) / 2 + eps(x) ** 0.25)
            return point, self.contains(point) | (retreat >= 1), following

        first = (x, jnp.bool(False), jnp.zeros((), x.dtype))
        return jax.lax.while_loop(lambda state: ~state[1], attempt, first)[0]

    # Oracles.

    def projection(self, x: Array) -> Array:
        distance = Smooth(lambda y: ((y - x) @ (y - x) / 2, y - x), lambda _: lambda vector: vector)
        return (
            self.path(distance)
            ._replace(is_rough=True)
            .follow(self.interior.center, _PROJECTION_ACCURACY)
            .point.x
        )

    def lowest(self, g: Array) -> tuple[Path, PathState]:
        """The path to the lowest point along g."""
        path = self.path(Smooth.linear(g, self.interior.center))
        return path, path.follow(self.interior.center, attainable_accuracy(g))

    def lmo(self, g: Array) -> Array:
        """NaN if the set is unbounded along −g."""
        path, state = self.lowest(g)
        found = jnp.where(path.has_fled(state.point.x), jnp.nan, state.point.x)
        return jnp.where(jnp.all(g == 0), self.interior.center, found)

    def section_lmo(self, x: Array, g: Array, rows: Array) -> Array:
        return self.retracted(lowest_in_section(self.interior, x, g, rows))

    # Certificates.

    def duality(self, point: Point, multipliers: Array) -> Duality:
        multipliers = completed(self.system, point.measured, point.gradient, multipliers)
        return Duality.at(
            self.system, point, with_right_signs(self.system, multipliers, self.interior.balance)
        )

    def _member_geometries(self) -> list[Callable[[Array], Geometry] | None]:
        """The oracles worth compiling. Inside a box that is only an ellipsoid's, on a large problem."""
        is_boxed, is_large = self.members.is_boxed, self.members.size > LARGEST_DENSE
        return [
            smooth.build_geometry
            if not (is_boxed[member.span].all() or member.is_flat)
            or (is_large and curved.constraint.is_quadratic)
            else None
            for (member, smooth), curved in zip(
                self.members.of_kind(SmoothSet), self.system.curved, strict=True
            )
        ]

    def _may_use_curvature(self, knowledge: Knowledge) -> bool:
        if self.members.is_free.any():
            return knowledge.least_curvature is not None or knowledge.convex is not None
        return self.members.size <= LARGEST_DENSE or not self.members.is_boxed.all()

    def estimate_gap(self, duality: Duality, knowledge: Knowledge) -> tuple[Array, Array]:
        """What `bound_gap` is likely to give, and the bound from the box alone."""
        in_box = duality.gap(duality.costs_in(self.box))
        if not (self._may_use_curvature(knowledge) or any(self._member_geometries())):
            return in_box, in_box
        return jnp.where(in_box <= _LOOSE * duality.complementarity, in_box, duality.complementarity), in_box

    def bound_gap(self, duality: Duality, knowledge: Knowledge, request: Request) -> Array:
        """The cheapest proof that meets the request, or else the best."""
        costs, complementarity = duality.costs_in(self.box), duality.complementarity

        def is_wanting(gap: Array) -> Array:
            is_loose = gap > _LOOSE * complementarity
            has_begun = (complementarity > 0) | jnp.isinf(request.ceiling) | jnp.any(duality.multipliers != 0)
            return (gap > request.tolerance) & is_loose & (complementarity <= request.ceiling) & has_begun

        if any(geometries := self._member_geometries()):
            costs = when(
                is_wanting(duality.gap(costs)),
                lambda costs: duality.costs_in_members(costs, geometries, request.tolerance),
                costs,
            )
        gap = duality.gap(costs)
        if not self._may_use_curvature(knowledge):
            return gap

        def by_curvature(gap: Array) -> Array:
            # This proof needs the multipliers of implied equalities to be clearly positive.
            spare = jnp.abs(duality.point.gradient) @ self.interior.lengths + request.tolerance
            raised = with_right_signs(self.system, duality.multipliers, self.interior.balance, spare)
            found = gap_by_curvature(
                Duality.at(self.system, duality.point, raised),
                self.box,
                self.interior.lengths,
                knowledge,
                request.tolerance,
            )
            return jnp.fmin(gap, found)

        return when(is_wanting(gap), by_curvature, gap)

    def probed_entries(self) -> tuple[int, ...]:
        """All entries of a small problem, and else the free ones if they are few."""
        free = np.flatnonzero(self.members.is_free)
        if self.members.size <= LARGEST_DENSE:
            return tuple(range(self.members.size))
        return tuple(free.tolist()) if len(free) <= LARGEST_DENSE else ()

    def _frank_wolfe_gap(self, point: Lifted, gradient: Gradient, request: Request) -> Array:
        """The way down to the oracle's point, and the certificate of that point."""
        g, state = gradient.vector, self.lowest(gradient.vector)[1]
        knowledge = Knowledge(probed=self.probed_entries())
        beyond = self.bound_gap(self.duality(state.point, state.multipliers), knowledge, request)
        terms = g * (point.vector - state.point.x)
        gap = jnp.maximum(jnp.sum(terms) + beyond, 0) + SUM_ROUNDINGS * eps(g) * jnp.sum(jnp.abs(terms))
        return jnp.where(jnp.all(g == 0), 0, gap)

    def geometry(self, certificate: Any = None) -> Geometry:
        """The solver's view. Without a `certificate` from a path, the gap comes from the full oracle."""
        system, center = self.system, self.interior.center
        slacks = finite_part(jnp.abs(system.measure(center).slacks))
        return Geometry(
            constraints=(),
            oracle=Oracle(
                vertex=lambda _point, gradient, _warm_start: self.lmo(gradient.vector),
                certificate=certificate or self._frank_wolfe_gap,
                pull_inside=self.retracted,
                failure=Cause.FREE_PART if self.members.is_free.any() else Cause.OPEN_SET,
            ),
            fault=self.fault,
            opaque_set=self,
            start_test=self.admits,
            signature=jnp.sum(jnp.sqrt(slacks) * jnp.abs(generic_probe(slacks))) + norm(center),
        )
