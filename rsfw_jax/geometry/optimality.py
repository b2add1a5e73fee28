"""Multiplier estimates for the KKT conditions ∇f + Σνᵢ∇hᵢ = 0 and νᵢ·hᵢ = 0, and rows for a section."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..linalg.lifted import Lifted
from ..linalg.vectors import divide
from .geometry import Geometry
from .margins import START_ROUNDINGS
from .oracle import Gradient


def lagrangian_gradient(
    geometry: Geometry, point: Lifted, outward: Lifted, vector: Array, partials: Any, radial_slope: Array
) -> Gradient:
    """∇f with the multipliers ν ≥ 0 that make the residual orthogonal to `outward`, which is x − centre.

    With several constraints, νᵢ·slackᵢ is made the same for all, as on a barrier's central path.
    """
    members = geometry.members(point)
    shares: list[Any] = [1] * len(members)
    if len(members) > 1:
        slacks = [jnp.abs(each.value(seen)) + each.rounding(seen) for each, seen in members]
        shares = [jnp.min(jnp.stack(slacks)) / slack for slack in slacks]
    rise: Any = sum(
        share * each.slopes(seen, outward.for_constraint(index))
        for index, (share, (each, seen)) in enumerate(zip(shares, members, strict=True))
    )
    multipliers = tuple(
        share * jnp.where(rise > 0, jnp.maximum(divide(-radial_slope, rise), 0), 0) for share in shares
    )
    terms = (weight * each.gradient(seen) for weight, (each, seen) in zip(multipliers, members, strict=True))
    return Gradient(vector, partials, radial_slope, multipliers, functools.reduce(jnp.add, terms, vector))


def binding_multipliers(geometry: Geometry, point: Lifted, gradient: Gradient, scale: Array) -> Array:
    """The multipliers, with zeros for constraints that do not bind, given that f varies by about `scale`."""
    found = []
    for (each, seen), depth, estimate in zip(
        geometry.members(point), geometry.depths, gradient.multipliers, strict=True
    ):
        # Of the multiplier and the slack, the relatively smaller one is the one that tends to zero.
        slack = -each.value(seen)
        binds = (estimate * depth >= scale * (slack / depth)) | (
            slack <= START_ROUNDINGS * each.rounding(seen)
        )
        found.append(jnp.where(binds, estimate, 0))
    return jnp.array(found, scale.dtype)


def inward_rows(geometry: Geometry, point: Lifted) -> list[Array]:
    """Rows that lead into the set, without which a section through a boundary point is thin."""
    x = point.vector
    if geometry.opaque_set is not None:
        return [geometry.oracle.vertex(point, Gradient(x), x) - x, x]
    normals = [] if geometry.is_ellipsoid else [each.gradient(seen) for each, seen in geometry.members(point)]
    return [geometry.from_center(x), *normals]


def guide_rows(geometry: Geometry, point: Lifted, gradient: Gradient) -> list[Array]:
    """Rows along which progress is likely."""
    if geometry.guides is not None:
        return geometry.guides(point, gradient)
    # H⁻¹ suits a binding constraint, and the identity a well-conditioned objective.
    preconditioned = geometry.metric.solve(gradient.residual)
    return [gradient.residual] if preconditioned is gradient.residual else [preconditioned, gradient.residual]
