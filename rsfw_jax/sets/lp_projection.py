"""The Euclidean projection on the unit ball of an ℓp norm.

The sizes y of its entries solve y + ν·y^(p−1) = |v|, for the ν that puts it on the boundary. Everything
is in logarithms, since for p near 1 the entries span more than any dtype's range.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from ..geometry.margins import SUM_ROUNDINGS
from ..linalg.vectors import eps

# Newton's method on an entry's equation falls monotonically to the root, from within a factor 2 in |v|.
_ENTRY_STEPS = 8
_MAX_MULTIPLIER_STEPS = 40


def _entries(log_sizes: Array, log_multiplier: Array, p: Array) -> tuple[Array, Array]:
    """log y, and its derivative by log ν."""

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
    first = _Search(high - 1, high + 2 * jnp.log(eps(v)), high, log_sizes, is_inside, jnp.int32(0))
    end = jax.lax.while_loop(
        lambda state: ~state.done & (state.steps < _MAX_MULTIPLIER_STEPS), iterate, first
    )
    return jnp.where(is_inside, v, jnp.sign(v) * jnp.exp(end.logs))
