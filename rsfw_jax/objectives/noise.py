"""The noise in f and its gradient, by Moré and Wild's estimate from neighbouring points.

A bound on the gap takes the computed value and gradient as exact. They are not where terms cancel, as with
columns that have large offsets or in Φᵀa for a kernel's ball of large radius. Nor are they on the edge of f's
domain: JAX gives x·log x a finite slope at 0. Both errors show in the differences between neighbouring
points, which cost one block of products with the data, or six evaluations of a plain function.

This is a sample and not a proof. It misses an error that is the same at all of those points, such as that of
adding 10⁸ to f and subtracting it again. A run whose noise exceeds its tolerance ends in `PRECISION_LIMIT`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.lifted import Lifted
from ..linalg.probes import generic_vector
from ..linalg.products import dots
from ..linalg.rows import Rows
from ..linalg.vectors import eps, finite_part
from ..runtime.trees import all_finite
from .structured import Evaluation, StructuredObjective

# For each power p, a longer step goes a share εᵖ of the way to the set's centre or to the start.
_LONGER_POWERS = (0.48, 0.43, 0.38, 0.33)
# A few samples may all understate the noise in f, so the largest is multiplied by this.
_SAFETY_FACTOR = 4
# The noise is taken as at least this many standard deviations, where those are known.
_DEVIATIONS = 3


class Noise(NamedTuple):
    value: Array
    partials: Any
    """The partials plus an independent sample of their rounding error. `gradient` is perturbed likewise."""
    gradient: Any
    """None if no gradient was given."""


def _displacements(x: Array, inside: Array, has_image: bool) -> Array:
    """Two opposite steps from x, a few floating-point numbers long in each entry. Zero entries move too.

    A plain function may add a large constant, which hides so short a step. It gets longer steps as well,
    which lead towards the point `inside` and so stay in the set.
    """
    roundings = 2 + 16 * (jnp.abs(generic_vector(x)) - 1)  # Between 2 and 6.
    step = jnp.where(x == 0, jnp.finfo(x.dtype).tiny ** 0.5, -eps(x) * roundings * x)
    # Rounding away from zero first makes both x + step and x − step floating-point numbers.
    step = jnp.sign(step) * (jax.lax.optimization_barrier(jnp.abs(x) + jnp.abs(step)) - jnp.abs(x))
    longer = [] if has_image else [eps(x) ** power * (inside - x) for power in _LONGER_POWERS]
    return jnp.stack([step, -step, *longer])


def _deviation(objective: StructuredObjective, point: Lifted, partials: Any, images: Any) -> Array:
    """The standard deviation of f that independent errors in the image's entries cause.

    The values at both neighbours may agree with f(x) by chance, but a sum of squares over all entries will
    not vanish. The image is linear, so its second difference is all error, with six times the variance.
    """
    errors = jax.tree.map(lambda own, near: (near[0] - own) + (near[1] - own), point.objective_image, images)
    squares = jax.tree.map(jnp.square, (Lifted(jnp.zeros_like(point.vector), errors), partials))
    return finite_part(jnp.sqrt(objective.slopes(*squares) / 6))


def measure_noise(
    objective: StructuredObjective,
    point: Lifted,
    evaluation: Evaluation,
    gradient: Array | None,
    inside: Array,
) -> Noise:
    """The noise at `point`, where f has this evaluation and gradient. `inside` is any point of the set.

    A caller that needs only the partials gives no gradient, and then none is computed.
    """
    x, (value, partials) = point.vector, evaluation
    has_image = bool(jax.tree.leaves(point.objective_image))
    near = x[None] + _displacements(x, inside, has_image)
    steps = jax.lax.optimization_barrier(near) - x[None]
    block = objective.image(Rows(jnp.concatenate([near, steps]) if gradient is None else near))
    images = jax.tree.map(lambda rows: rows[: len(near)], block)
    values, near_partials = jax.lax.map(objective.evaluate, Lifted(near, images))
    if gradient is None:
        lifted_steps = Lifted(steps, jax.tree.map(lambda rows: rows[len(near) :], block))
        here, there = (
            objective.slopes(lifted_steps, partials),
            jax.vmap(objective.slopes)(lifted_steps, near_partials),
        )
        derivatives = there
    else:
        derivatives = jax.vmap(objective.gradient, (0, None))(near_partials, x)
        here, there = jax.lax.map(lambda row: dots((row[0], gradient), row), (steps, derivatives))

    # By the mean value theorem, the change in f lies between those that the slopes at the two ends predict.
    change = values - value
    excess = jnp.maximum(jnp.minimum(here, there) - change, change - jnp.maximum(here, there))

    # A second difference cancels the curvature. Where one neighbour is outside f's domain, the other is used.
    is_defined = [all_finite((values[side], derivatives[side])) for side in (0, 1)]

    def perturbed(own: Array, near: Array) -> Array:
        return own + sum(jnp.where(is_defined[side], near[side] - own, 0) for side in (0, 1))

    of_value = _SAFETY_FACTOR * jnp.max(finite_part(excess), initial=0)
    if has_image:
        of_value = jnp.fmax(of_value, _DEVIATIONS * _deviation(objective, point, partials, images))
    return Noise(
        jnp.where(is_defined[0] | is_defined[1], of_value, jnp.inf),
        jax.tree.map(perturbed, partials, near_partials),
        None if gradient is None else perturbed(gradient, derivatives),
    )


def with_noise(computed: Array, perturbed: Array, noise: Noise, rounding: Array) -> Array:
    """A bound on the gap, from the set's bounds for the computed gradient and for the perturbed one.

    The error in f is added too. It is taken as at least `rounding`, unless the gap is exactly zero.
    """
    gap = jnp.maximum(computed, perturbed) + finite_part(jnp.abs(perturbed - computed))
    return gap + jnp.maximum(noise.value, jnp.where(gap > 0, rounding, 0))
