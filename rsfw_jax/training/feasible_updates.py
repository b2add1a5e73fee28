"""Updates that are still feasible after the caller has added them to the parameters and rounded."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.geometry import Geometry
from ..geometry.oracle import Gradient
from ..inputs.layout import Layout
from ..linalg.lifted import Lifted
from ..linalg.probes import generic_vector
from ..runtime.trees import select

# The first retreat towards the centre, in units of ε. It is small because rounding errors mostly cancel.
_FIRST_MARGIN = 1 / 8


def rounded(value: Array, dtype: Any) -> Array:
    """`value` as `dtype` would hold it. XLA is free to skip a cast to 16 bits and back, but not this."""
    limits = jnp.finfo(dtype)
    normal = jax.lax.reduce_precision(value, limits.nexp, limits.nmant)
    if dtype != jnp.float16:
        return normal
    # `reduce_precision` flushes subnormal numbers to zero, and in float16 small updates are subnormal.
    spacing = float(limits.smallest_subnormal)
    return jnp.where(jnp.abs(value) < float(limits.tiny), jnp.round(value / spacing) * spacing, normal)


def next_margin(margin: Array, layout: Layout) -> Array:
    """The next retreat, as a fraction of the way to the centre. It is a power of two, so it reaches 1."""
    return jnp.maximum(
        2 * margin, max(float(jnp.finfo(dtype).eps) for dtype in layout.dtypes) * _FIRST_MARGIN
    )


def _outward(geometry: Geometry, x: Array) -> Array:
    """The direction from a point well inside the set to `x`."""
    if geometry.opaque_set is None:
        return geometry.from_center(x)
    # A user's set names no centre, and need not contain the origin.
    near, far = (geometry.oracle.vertex(Lifted(x), Gradient(sign * generic_vector(x)), x) for sign in (1, -1))
    return x - (near + far) / 2


def feasible_updates(geometry: Geometry, layout: Layout, params: Any, target: Array) -> tuple[Any, Array]:
    """Updates that take `params` to `target`, or as little inside it as rounding allows.

    Also returns whether the sum is in the set. It is not if the dtype is too coarse to hit the set.
    """
    wide_dtypes = tuple(jnp.promote_types(dtype, jnp.float32) for dtype in layout.dtypes)
    wide = Layout(layout.structure, layout.shapes, wide_dtypes)
    old = jax.tree.map(lambda leaf: leaf.astype(jnp.promote_types(leaf.dtype, jnp.float32)), params)
    dtypes = jax.tree.unflatten(layout.structure, layout.dtypes)
    outward = _outward(geometry, target)

    def change(new: Array, old: Array, dtype: Any) -> Array:
        # A float64 leaf among narrower ones is rounded to float32 in `target`. That alone must not move it.
        return jnp.where(new == rounded(old, layout.dtype), 0, rounded(new - old, dtype))

    def attempt(state: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        margin = state[0]
        new = wide.unflatten(target - margin * outward)
        updates = jax.tree.map(change, new, old, dtypes)
        landed = jax.tree.map(lambda update, old, dtype: rounded(old + update, dtype), updates, old, dtypes)
        inside = geometry.is_inside(geometry.lift(wide.flatten(landed, "params")), roundings=-1)
        return next_margin(margin, layout), updates, inside

    start = (jnp.zeros((), target.dtype), old, jnp.bool(False))
    _, updates, inside = jax.lax.while_loop(lambda state: ~state[2] & (state[0] <= 1), attempt, start)
    updates = select(jnp.all(jnp.isfinite(target)), updates, jax.tree.map(jnp.zeros_like, old))
    return jax.tree.map(lambda update, dtype: update.astype(dtype), updates, dtypes), inside
