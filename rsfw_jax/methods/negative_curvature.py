"""A search for negative curvature by conjugate gradients.

On a generic right-hand side they either meet negative curvature or shrink the residual. The residual never
shrinks along an eigenvector with a negative eigenvalue, so a small one shows that there is none.
"""

import jax.numpy as jnp
from jax import Array

from ..linalg.products import dots
from ..linalg.vectors import LinearMap, eps
from ..runtime.lanes import inner_loop
from ..runtime.trees import select

# A generic vector has about 1 along any eigenvector, and rarely less than this.
UNLIKELY_PART = 0.01
# Curvature counts as negative below this many roundings of the largest.
_CURVATURE_ROUNDINGS = 100
# The curvature that is returned is within this factor of the lowest, if the products suffice.
_SHIFT_GROWTH = 1.25


def lowest_curvature(hessian_times: LinearMap, start: Array, products: Array) -> tuple[Array, Array]:
    """A unit direction and its curvature, which is zero unless a clearly negative one was found.

    The first negative curvature met is barely negative, so the search starts again with a shifted matrix.
    """

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        best, lowest, direction, residual, energy, shift, largest, left = state
        image = hessian_times(direction)
        squared_length, curvature, stretch = dots((direction, direction), (direction, image), (image, image))
        curvature, largest = curvature / squared_length, jnp.fmax(largest, jnp.sqrt(stretch / squared_length))
        noise, turns = _CURVATURE_ROUNDINGS * eps(start) * largest, ~(curvature + shift > 0)
        way = direction / jnp.sqrt(squared_length)
        best, lowest = select(curvature < jnp.minimum(lowest, -noise), (way, curvature), (best, lowest))

        onwards = residual - energy / (squared_length * (curvature + shift)) * (image + shift * direction)
        residual = jnp.where(turns, len(start) ** 0.5 * way, onwards)
        (new_energy,) = dots((residual, residual))
        direction = residual + jnp.where(turns, 0, new_energy / energy) * direction
        raised = jnp.maximum(-_SHIFT_GROWTH * curvature, 2 * noise + shift)
        goes_on = jnp.where(turns, raised > shift, new_energy > UNLIKELY_PART**2)
        shift, left = jnp.where(turns, raised, shift), jnp.where(goes_on, left - 1, 0)
        return best, lowest, direction, residual, new_energy, shift, largest, left

    zero = jnp.zeros((), start.dtype)
    first: tuple[Array, ...] = (start, zero, start, start, start @ start, zero, zero, products)
    # The shift is never negative. Reading it too spares XLA its search for a trip count, as in `until`.
    best, lowest, *_ = inner_loop(lambda state: (state[-1] > 0) & (state[5] >= 0), iterate, first)
    return best, lowest
