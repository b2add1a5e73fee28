"""The ℓp norm, and the Euclidean projection on its unit ball.

The magnitudes y of the projection's entries solve y + ν·y^(p−1) = |v|, for the ν that gives ‖y‖_p = 1.
Newton's method finds each y, inside a Newton iteration on ν that is safeguarded with bisection.
Everything is in logarithms, since for p near 1 the entries span more than any dtype's range.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from ..geometry.margins import SUM_ROUNDINGS
from ..linalg.vectors import divide, eps
from ..runtime.lanes import inner_loop

# Newton's method on an entry's equation falls monotonically to the root, from within a factor 2 in |v|.
_ENTRY_STEPS = 8
_MAX_MULTIPLIER_STEPS = 40


def _power(magnitudes: Array, exponent: Array) -> Array:
    """magnitudes ** exponent, with value and derivatives zero where a magnitude is zero."""
    zero = magnitudes == 0
    return jnp.where(zero, 0, jnp.where(zero, 1, magnitudes) ** exponent)


def p_norm(x: Array, p: Array) -> Array:
    largest = jnp.max(jnp.abs(x))
    return largest * _power(jnp.sum(_power(divide(jnp.abs(x), largest), p)), 1 / p)


def dual_direction(x: Array, p: Array) -> Array:
    """The gradient of ‖·‖_p at x, a unit vector of the dual norm."""
    scaled = divide(x, jnp.max(jnp.abs(x)))
    powers = _power(jnp.abs(scaled), p - 1)
    return jnp.sign(x) * powers * _power(powers @ jnp.abs(scaled), 1 / p - 1)


def _entries(log_sizes: Array, log_multiplier: Array, p: Array) -> tuple[Array, Array]:
    """log y for a given ν, and its derivative with respect to log ν."""

    def newton(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        logs = state[0]
        own, pull = jnp.exp(logs - log_sizes), jnp.exp(log_multiplier + (p - 1) * logs - log_sizes)
        rate = own + (p - 1) * pull
        return logs - jnp.log(own + pull) * (own + pull) / rate, -pull / rate

    first = jnp.minimum(log_sizes, (log_sizes - log_multiplier) / (p - 1))
    return jax.lax.fori_loop(0, _ENTRY_STEPS, newton, (first, first))


class _Search(NamedTuple):
    trial: Array
    low: Array
    high: Array
    logs: Array
    done: Array
    steps: Array


def project_on_unit_ball(v: Array, p: Array) -> Array:
    """The nearest point to `v` with ‖y‖_p ≤ 1, up to rounding on either side."""
    log_sizes, dual = jnp.log(jnp.maximum(jnp.abs(v), eps(v) ** 2)), p / (p - 1)

    def iterate(state: _Search) -> _Search:
        logs, rates = _entries(log_sizes, state.trial, p)
        log_norm = logsumexp(p * logs) / p
        slope = jnp.exp(p * (logs - log_norm)) @ rates
        low = jnp.where(log_norm > 0, state.trial, state.low)
        high = jnp.where(log_norm > 0, state.high, state.trial)
        newton = state.trial - log_norm / slope
        trial = jnp.where((low < newton) & (newton < high), newton, (low + high) / 2)
        resolution = SUM_ROUNDINGS * eps(v) * (1 + jnp.abs(state.trial))
        done = (jnp.abs(log_norm) <= SUM_ROUNDINGS * eps(v)) | (
            jnp.minimum(jnp.abs(newton - state.trial), high - low) <= resolution
        )
        return _Search(trial, low, high, logs, done, state.steps + 1)

    # ν is the dual norm of v − y, and so at most that of v.
    high = logsumexp(dual * log_sizes) / dual
    is_inside = logsumexp(p * log_sizes) <= 0
    first = _Search(high - 1, high + 2 * math.log(eps(v)), high, log_sizes, is_inside, jnp.int32(0))
    end = inner_loop(lambda state: ~state.done & (state.steps < _MAX_MULTIPLIER_STEPS), iterate, first)
    return jnp.where(is_inside, v, jnp.sign(v) * jnp.exp(end.logs))


def project_with_slopes(sizes: Array, p: Array) -> tuple[Array, Array]:
    """The projection of `sizes` ≥ 0, with first derivatives, and the diagonal part of its Jacobian."""
    known, known_p = jax.lax.stop_gradient((sizes, p))
    is_inside = p_norm(known, known_p) <= 1
    known = jnp.where(is_inside, 2, known)  # The branch that is not taken must have finite derivatives too.
    y = project_on_unit_ball(known, known_p)
    y /= p_norm(y, known_p)
    normal = _power(y, known_p - 1)
    multiplier = jnp.maximum((known - y) @ y, 0)
    # At zero, y^(p−2) is 0, 1 or ∞. Its value at a tiny number has the same effect.
    slopes = 1 / (1 + multiplier * (known_p - 1) * jnp.maximum(y, eps(y) ** 2) ** (known_p - 2))
    # At the solution a Newton step on the optimality conditions is zero, but has the solution's derivative.
    step = slopes * (sizes - y - multiplier * _power(y, p - 1))
    step -= slopes * normal * (normal @ step + p_norm(y, p) - 1) / (normal @ (slopes * normal))
    projected = y + (step - jax.lax.stop_gradient(step))
    return jnp.where(is_inside, sizes, projected), jnp.where(is_inside, 1, slopes)
