"""The feasible region of a section: the steps z for which x + z @ rows is in the set.

Every kind of region has four methods:

- `vertex(slopes)`: the feasible step that minimises slopes·z.
- `minimize(slopes, hessian)`: a feasible step that minimises slopes·z + ½zᵀ·hessian·z, exactly or nearly.
- `estimate_gap(slopes)`: a cheap estimate of the section's Frank-Wolfe gap.
- `within(coordinates)`: the region along the rows `coordinates @ rows`.
"""

import jax.numpy as jnp
from jax import Array

from ..linalg.lifted import Lifted
from ..linalg.vectors import divide, eps
from .ellipsoid_region import EllipsoidRegion, longest_step
from .geometry import Geometry
from .newton_region import NewtonRegion
from .oracle_region import OracleRegion

Region = EllipsoidRegion | NewtonRegion | OracleRegion


def restrict(
    geometry: Geometry, point: Lifted, block: Lifted, gram: Array, lead: Array | None = None
) -> Region:
    """The region through `point` along `block`, whose inner products in the metric are `gram`.

    `lead` holds the coefficients of the geometry's projected step, if it is in the block.
    """
    if geometry.opaque_set is not None:
        return OracleRegion(geometry.opaque_set, point.vector, block.vector)
    if geometry.is_ellipsoid:
        ((constraint, seen),) = geometry.members(point)
        return EllipsoidRegion.from_gram(
            gram, constraint.slopes(seen, block.for_constraint(0)), -constraint.value(seen)
        )
    roundness = [
        jnp.ones_like(depth) if geometry.extent is None else divide(depth, geometry.extent**2)
        for depth in geometry.depths
    ]
    point, block = (lifted._replace(objective_image=()) for lifted in (point, block))
    return NewtonRegion(geometry.constraints, eps(gram) * jnp.stack(roundness), point, block, gram, lead)


def kept_inside(geometry: Geometry, point: Lifted, direction: Lifted) -> Lifted:
    """`direction`, shortened if rounding took it outside an ellipsoid. Other regions stay inside anyway."""
    if not geometry.is_ellipsoid:
        return direction
    ((constraint, seen),), row = geometry.members(point), direction.as_block()
    slope, slack = constraint.slopes(seen, direction.for_constraint(0)), -constraint.value(seen)
    longest = longest_step(geometry.metric.inner(row, row)[0, 0], slope, jnp.maximum(slack, 0))
    return direction.scaled(jnp.minimum(longest, 1))
