"""What a run returns."""

from typing import Any, NamedTuple

import equinox as eqx
from jax import Array

from .iteration import Iterate
from .status import Status
from .stopping import Monitor


class History(NamedTuple):
    """The course of one call. After a stop `value` repeats its last entry and the others are zero.

    Attributes:
        value: f(x_k) for k = 0..max_steps.
        section_gap: The gap found in each step's section: a lower bound on the full gap.
        step_size: Each step's α.
    """

    value: Array
    section_gap: Array
    step_size: Array


class State(eqx.Module):
    """All that is needed to continue a run. Its fields are private."""

    iterate: Iterate
    monitor: Monitor
    start: Array
    fingerprint: Array


class Solution(eqx.Module):
    """The result of `minimize`. From `sweep` or `vmap`, every field has a leading axis of lanes.

    Attributes:
        x: The last iterate, with the structure and dtype of `x0`.
        value: f(x), recomputed from the data.
        gap: An upper bound on the full Frank-Wolfe gap at x, and so on f(x) − f* for a convex f.
            Infinite if none could be had.
        success: Whether gap ≤ atol + rtol·max(|f(x)|, f(x0) − f(x)).
        status: Why the run stopped.
        num_steps: The steps taken, those before a continuation included.
        multiplier: The Lagrange multiplier ν, with ∇f + ν∇h ≈ 0. For balls, h is half the squared norm.
        history: A `History` if one was asked for, else None.
        state: Pass it to `minimize` to continue.
    """

    x: Any
    value: Array
    gap: Array
    success: Array
    status: Status
    num_steps: Array
    multiplier: Array
    history: History | None
    state: State = eqx.field(repr=False)
