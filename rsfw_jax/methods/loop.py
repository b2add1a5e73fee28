"""The one loop that runs every method: steps until it pauses, then a certificate, until it is done."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..runtime.trees import select
from . import progress
from .base import Method, Record, Result
from .state import State
from .status import Status, is_refusal


class History(NamedTuple):
    """Per-step records of one call. After a stop `value` repeats its last entry and the others are zero.

    Attributes:
        value: f(x_k) for k = 0..max_steps, where x_k is the point that a run of k steps would return.
        section_gap: The gap found in each step's section: a lower bound on the full gap. The projected
            and interior-point methods have no sections, and give their own estimate of f(x) − f*.
        step_size: Each step's α, or the step length 1/L of a projected gradient method.
    """

    value: Array
    section_gap: Array
    step_size: Array

    def _with(self, index: Array, record: Record) -> "History":
        """The history with step `index` recorded. An index beyond the end is ignored."""
        if len(self.step_size) == 0:
            return self
        return History(
            self.value.at[index + 1].set(record.value, mode="drop"),
            self.section_gap.at[index].set(record.section_gap, mode="drop"),
            self.step_size.at[index].set(record.step_size, mode="drop"),
        )


def run(method: Method, x0: Array, key: Array, stored: State | None) -> tuple[Result, History | None]:
    """Run `method` from the flat `x0`, or onwards from a stored state."""
    settings, length = method.settings, method.settings.history_length
    iterate, answer, refusal = method.init(x0, key, stored)
    first_step, is_refused = iterate.num_steps, refusal.code != 0
    last_step = first_step + jnp.minimum(settings.max_steps, jnp.iinfo(jnp.int32).max - first_step)
    history = None
    if length is not None:
        history = History(jnp.full(length + 1, iterate.value), *[jnp.zeros(length, x0.dtype)] * 2)

    def recorded(history: History | None, before: Any, after: Any, record: Record) -> History | None:
        index = jnp.where(after.num_steps > before.num_steps, before.num_steps - first_step, length or 0)
        return history and history._with(index, record)

    def step(carry: tuple[Any, History | None]) -> tuple[Any, History | None]:
        before, history = carry
        after, record = method.step(before, last_step)
        if settings.progress:
            shown = before.value if history is None else record.value
            progress.show_step(before.num_steps - first_step + 1, settings.max_steps, shown)
        return after, recorded(history, before, after, record)

    def steps_then_certificate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        iterate, history, answer, _ = carry
        before, history = jax.lax.while_loop(
            lambda carry: ~method.pauses(carry[0], last_step), step, (iterate, history)
        )
        after, answer, done = method.certify(before, answer, last_step)
        jump = Record(after.value, jnp.zeros_like(after.value), jnp.ones_like(after.value))
        return after, recorded(history, before, after, jump), answer, done

    iterate, history, answer, _ = jax.lax.while_loop(
        lambda carry: ~carry[3], steps_then_certificate, (iterate, history, answer, is_refused)
    )
    result = method.result(iterate, answer, last_step)
    status = select(is_refused, refusal, result.status)
    is_refused |= is_refusal(status)
    result = result._replace(
        x=jnp.where(is_refused, x0 if stored is None else stored.x, result.x),
        value=jnp.where(is_refused & (status != Status.NONFINITE), jnp.inf, result.value),
        gap=jnp.where(is_refused, jnp.inf, result.gap),
        converged=result.converged & ~is_refused,
        status=status,
    )
    taken = result.state.num_steps - first_step
    if history is not None:
        is_past = jnp.arange(len(history.value)) < taken
        history = history._replace(value=jnp.where(is_past, history.value, result.value))
    if settings.progress:
        progress.show_end(taken, result.value, result.gap)
    return result, history
