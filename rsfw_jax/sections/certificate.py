"""The bound on the gap at a point, with an allowance for the measured noise of f and its gradient.

The sets' bounds take the computed gradient as exact. It is not where terms cancel, nor on the edge of f's
domain, where JAX may report a finite slope for an infinite one. Both show in the differences between
neighbouring points, as in Moré and Wild's estimate of computational noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.oracle import Request
from ..linalg.lifted import Lifted
from ..linalg.probes import generic_rows
from ..linalg.rows import Rows
from ..linalg.vectors import divide, eps, finite_part, norm
from ..runtime.lanes import when
from ..runtime.trees import all_finite
from .problem import Position

# The longer steps go these powers of ε of the way to a point of the set.
_LONGER_POWERS = (0.48, 0.43, 0.38, 0.33)
# A few samples may all understate the noise in f, so the largest is multiplied by this.
_SAFETY_FACTOR = 4
# If the gradient's noise can change the bound by no more than this share, the set is not asked again.
_NEGLIGIBLE_SHARE = 0.01


class Certificate(NamedTuple):
    gap: Array
    noise: Array
    """The part of the gap that is owed to noise. It is measured only where the run might end."""

    @classmethod
    def none(cls, like: Array) -> "Certificate":
        return cls(jnp.full((), jnp.inf, like.dtype), jnp.zeros((), like.dtype))


class _Noise(NamedTuple):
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


def _measure_noise(position: Position, gradient: Array, start: Array) -> _Noise:
    objective, x, (value, partials) = position.problem.objective, position.point.vector, position.evaluation
    geometry = position.problem.geometry
    inside = x - geometry.from_center(x) if geometry.constraints else start
    near = x[None] + _displacements(x, inside, bool(jax.tree.leaves(position.point.objective_image)))
    steps = jax.lax.optimization_barrier(near) - x[None]
    values, near_partials = jax.lax.map(objective.evaluate, Lifted(near, objective.image(Rows(near))))
    gradients = jax.vmap(objective.gradient, (0, None))(near_partials, x)

    # By the mean value theorem, the change in f lies between those that the slopes at the two ends predict.
    here, there = steps @ gradient, jnp.sum(steps * gradients, axis=1)
    change = values - value
    excess = jnp.maximum(jnp.minimum(here, there) - change, change - jnp.maximum(here, there))

    # A second difference cancels the curvature. Where one neighbour is outside f's domain, the other is used.
    is_defined = [all_finite((values[side], gradients[side])) for side in (0, 1)]

    def perturbed(own: Array, near: Array) -> Array:
        return own + sum(jnp.where(is_defined[side], near[side] - own, 0) for side in (0, 1))

    of_value = _SAFETY_FACTOR * jnp.max(finite_part(excess), initial=0)
    return _Noise(
        jnp.where(is_defined[0] | is_defined[1], of_value, jnp.inf),
        jax.tree.map(perturbed, partials, near_partials),
        perturbed(gradient, gradients),
    )


class _Pass(NamedTuple):
    noise: _Noise
    gaps: Array
    """The bounds for the computed gradient and for the perturbed one."""
    passes: Array
    done: Array


def certify(position: Position, request: Request, start: Array) -> Certificate:
    """The set's bound is traced once, in a loop whose second pass gives it the perturbed gradient."""
    oracle, exact = position.problem.geometry.oracle, position.gradient()

    def one_pass(state: _Pass) -> _Pass:
        given = position._replace(observed=state.noise.partials).gradient(state.noise.gradient)
        gap, is_first = oracle.certificate(position.point, given, request), state.passes == 0
        is_wanted = is_first & (gap <= request.ceiling) & jnp.isfinite(gap)
        noise = when(is_wanted, lambda _: _measure_noise(position, exact.vector, start), state.noise)
        relative = divide(norm(noise.gradient - exact.vector), norm(exact.vector), jnp.inf)
        terms = jnp.maximum(position.scale, jnp.abs(exact.radial_slope)) + gap
        matters = jnp.any(noise.gradient != exact.vector) & ~(relative * terms < _NEGLIGIBLE_SHARE * gap)
        gaps = jnp.stack([jnp.where(is_first, gap, state.gaps[0]), gap])
        return _Pass(noise, gaps, state.passes + 1, ~(is_wanted & matters))

    zero = jnp.zeros_like(position.scale)
    none = _Noise(zero, position.evaluation.partials, exact.vector)
    first = _Pass(none, jnp.stack([zero, zero]), jnp.int32(0), jnp.bool(False))
    noise, (computed, perturbed), *_ = jax.lax.while_loop(lambda state: ~state.done, one_pass, first)
    gap = jnp.maximum(computed, perturbed) + finite_part(jnp.abs(perturbed - computed))
    gap += jnp.maximum(noise.value, jnp.where(gap > 0, position.value_rounding, 0))
    gap += position.problem.objective._rounding_of_answer(position.point)
    gap = jnp.where(jnp.isnan(gap + position.scale), jnp.inf, gap)
    return Certificate(gap, jnp.where(jnp.isfinite(computed), gap - computed, 0))
