"""The noise in f and its gradient, by Moré and Wild's estimate from neighbouring points.

A bound on the gap takes the computed gradient as exact. It is not where terms cancel, nor on the edge of f's
domain, where JAX may report a finite slope for an infinite one. Both show in the differences between
neighbouring points.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.lifted import Lifted
from ..linalg.probes import generic_rows
from ..linalg.products import dots
from ..linalg.rows import Rows
from ..linalg.vectors import eps, finite_part
from ..runtime.trees import all_finite
from .structured import Evaluation, StructuredObjective

# The longer steps go these powers of ε of the way to a point of the set.
_LONGER_POWERS = (0.48, 0.43, 0.38, 0.33)
# A few samples may all understate the noise in f, so the largest is multiplied by this.
_SAFETY_FACTOR = 4


class Noise(NamedTuple):
    value: Array
    partials: Any
    """The objective's partials, and below its gradient, with an independent sample of their error."""
    gradient: Array


def _displacements(x: Array, inside: Array, has_image: bool) -> Array:
    """Two opposite steps that go a few floating-point numbers, and move zeros too.

    A plain function may add a large constant, which hides so short a step. It gets longer ones as well, which
    lead towards the point `inside` and so stay in the set.
    """
    roundings = 2 + 16 * (jnp.abs(generic_rows(x, 1)[0]) - 1)  # Between 2 and 6.
    step = jnp.where(x == 0, jnp.finfo(x.dtype).tiny ** 0.5, -eps(x) * roundings * x)
    # Rounding away from zero first makes both x + step and x − step floating-point numbers.
    step = jnp.sign(step) * (jax.lax.optimization_barrier(jnp.abs(x) + jnp.abs(step)) - jnp.abs(x))
    longer = [] if has_image else [eps(x) ** power * (inside - x) for power in _LONGER_POWERS]
    return jnp.stack([step, -step, *longer])


def measure_noise(
    objective: StructuredObjective, point: Lifted, evaluation: Evaluation, gradient: Array, inside: Array
) -> Noise:
    """The noise at `point`, where f has this evaluation and gradient. `inside` is in the set too."""
    x, (value, partials) = point.vector, evaluation
    has_image = bool(jax.tree.leaves(point.objective_image))
    near = x[None] + _displacements(x, inside, has_image)
    steps = jax.lax.optimization_barrier(near) - x[None]

    def evaluate(neighbour: Lifted) -> tuple[Array, Any, Array]:
        """Errors in an image raise a convex f on average, at all points alike, so no change in f shows them.

        The rise is a quarter of the product of the changes in the image and in the partials.
        """
        near_value, near_partials = objective.evaluate(neighbour)
        rise = jnp.zeros_like(value)
        if has_image:
            change = neighbour.moved(-1, Lifted(x, point.objective_image))
            rise = objective.slopes(change, near_partials) - objective.slopes(change, partials)
        return near_value, near_partials, rise / 4

    values, near_partials, rises = jax.lax.map(evaluate, Lifted(near, objective.image(Rows(near))))
    gradients = jax.vmap(objective.gradient, (0, None))(near_partials, x)

    # By the mean value theorem, the change in f lies between those that the slopes at the two ends predict.
    here, there = jax.lax.map(lambda row: dots((row[0], gradient), row), (steps, gradients))
    change = values - value
    excess = jnp.maximum(jnp.minimum(here, there) - change, change - jnp.maximum(here, there))

    # A second difference cancels the curvature. Where one neighbour is outside f's domain, the other is used.
    is_defined = [all_finite((values[side], gradients[side])) for side in (0, 1)]

    def perturbed(own: Array, near: Array) -> Array:
        return own + sum(jnp.where(is_defined[side], near[side] - own, 0) for side in (0, 1))

    of_value = _SAFETY_FACTOR * jnp.max(finite_part(excess), initial=0) + 2 * jnp.max(
        finite_part(rises), initial=0
    )
    return Noise(
        jnp.where(is_defined[0] | is_defined[1], of_value, jnp.inf),
        jax.tree.map(perturbed, partials, near_partials),
        perturbed(gradient, gradients),
    )
