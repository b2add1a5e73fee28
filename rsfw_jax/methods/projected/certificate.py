"""The Frank-Wolfe gap, with an allowance for the measured noise of f and its gradient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...geometry.margins import SUM_ROUNDINGS
from ...linalg.vectors import eps, plain_norm
from ...objectives.noise import measure_noise, with_noise
from ...objectives.structured import StructuredObjective
from ...sets.simple.base import SimpleSet
from .descent import Point


class Bound(NamedTuple):
    gap: Array
    noise: Array
    """The part of the gap that is due to noise."""
    local_gap: Array
    """A bound on the decrease of f at feasible points within `reach` of x. It needs no bounded set."""


def bound_gap(
    objective: StructuredObjective,
    simple: SimpleSet,
    point: Point,
    residual: Array,
    reach: Array,
    scale: Array,
    inside: Array,
) -> Bound:
    """The certificate at `point`: the set's gap for the computed gradient, and for one with sampled error."""
    evaluation = objective.evaluate(point.lifted)._replace(value=point.value)
    noise = measure_noise(objective, point.lifted, evaluation, point.gradient, inside)
    gradients = jnp.stack([point.gradient, noise.gradient])
    computed, perturbed = jax.lax.map(lambda gradient: simple.gap(point.x, gradient), gradients)
    gap = with_noise(computed, perturbed, noise, SUM_ROUNDINGS * eps(scale) * scale)
    gap += objective._rounding_of_answer(point.lifted)
    gap = jnp.where(jnp.isnan(gap + scale), jnp.inf, gap)
    local_gap = (residual + plain_norm(noise.gradient - point.gradient)) * reach + noise.value
    return Bound(gap, jnp.where(jnp.isfinite(computed), gap - computed, 0), local_gap)
