"""The bound on the gap at a point, with an allowance for the measured noise of f and its gradient."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..geometry.oracle import Request
from ..linalg.vectors import divide, norm
from ..objectives.noise import Noise, measure_noise, with_noise
from ..runtime.lanes import until, when
from .problem import Position

# If the gradient's noise can change the bound by no more than this share, the bound is not recomputed.
_NEGLIGIBLE_SHARE = 0.01


class Certificate(NamedTuple):
    gap: Array
    noise: Array
    """The part of the gap that is due to noise. It is measured only where the run might end."""

    @classmethod
    def none(cls, like: Array) -> "Certificate":
        return cls(jnp.full((), jnp.inf, like.dtype), jnp.zeros((), like.dtype))


class _Pass(NamedTuple):
    noise: Noise
    gaps: Array
    """The bounds for the computed gradient and for the perturbed one."""
    passes: Array
    done: Array


def certify(position: Position, request: Request, start: Array) -> Certificate:
    """The certificate at `position`.

    The set's bound is traced only once, in a loop whose second pass gives it the perturbed gradient.
    """
    (objective, geometry, _), point, exact = position.problem, position.point, position.gradient()
    # A set that was made from the objective reads only its partials, which saves all products for gradients.
    gradient = None if objective.knows_metric else exact.vector

    def measured(_: Noise) -> Noise:
        inside = point.vector - geometry.from_center(point.vector) if geometry.constraints else start
        return measure_noise(objective, point, position.evaluation, gradient, inside)

    def matters(perturbed: Array | None, gap: Array) -> Array | bool:
        if perturbed is None:
            return True
        relative = divide(norm(perturbed - exact.vector), norm(exact.vector), jnp.inf)
        terms = jnp.maximum(position.scale, jnp.abs(exact.radial_slope)) + gap
        return jnp.any(perturbed != exact.vector) & ~(relative * terms < _NEGLIGIBLE_SHARE * gap)

    def one_pass(state: _Pass) -> _Pass:
        given = position._replace(observed=state.noise.partials).gradient(state.noise.gradient)
        gap, is_first = geometry.oracle.certificate(point, given, request), state.passes == 0
        is_wanted = is_first & (gap <= request.ceiling) & jnp.isfinite(gap)
        noise = when(is_wanted, measured, state.noise)
        gaps = jnp.stack([jnp.where(is_first, gap, state.gaps[0]), gap])
        return _Pass(noise, gaps, state.passes + 1, ~(is_wanted & matters(noise.gradient, gap)))

    zero = jnp.zeros_like(position.scale)
    none = Noise(zero, position.evaluation.partials, gradient)
    first = _Pass(none, jnp.stack([zero, zero]), jnp.int32(0), jnp.bool(False))
    noise, (computed, perturbed), *_ = until(lambda state: state.done, one_pass, first)
    gap = with_noise(computed, perturbed, noise, position.value_rounding)
    gap += objective._rounding_of_answer(point)
    gap = jnp.where(jnp.isnan(gap + position.scale), jnp.inf, gap)
    return Certificate(gap, jnp.where(jnp.isfinite(computed), gap - computed, 0))
