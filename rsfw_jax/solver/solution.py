"""What a run returns."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..linalg.lifted import Lifted
from ..objectives.structured import Evaluation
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
    monitor: Monitor | None
    """None in a state that was made `portable`."""
    start: Array
    fingerprint: Array

    @property
    def x(self) -> Array:
        return self.iterate.point.vector

    @property
    def rule_memory(self) -> Any:
        """What the step rule remembers, such as `SectionCurvature`'s curvature."""
        return self.iterate.memory.rule

    def portable(self) -> "State":
        """The part whose layout every release shares. A run that continues it builds the rest afresh."""
        iterate = self.iterate._replace(
            point=Lifted(self.x),
            evaluation=Evaluation(self.iterate.evaluation.value, None),
            reference_value=None,  # type: ignore[arg-type]
            memory=self.iterate.memory._replace(sections=None),
        )
        return State(iterate, None, self.start, self.fingerprint)


class Solution(eqx.Module):
    """The result of `minimize`. From `sweep` or `vmap`, every field has a leading axis of lanes.

    Attributes:
        x: The last iterate, with the structure and dtype of `x0`.
        value: f(x), recomputed from the data.
        gap: An upper bound on the full Frank-Wolfe gap at x, and so on f(x) − f* for a convex f.
            Infinite if none could be had. `SublevelSet` says what its bound assumes. On a composite set
            it bounds f(x) − f* alone.
        success: Whether gap ≤ atol + rtol·max(|f(x)|, f(x0) − f(x)).
        status: Why the run stopped.
        num_steps: The steps taken, those before a continuation included.
        multiplier: The Lagrange multiplier ν, with ∇f + ν∇h ≈ 0. For balls, h is half the squared norm.
            On a composite set it has the set's structure, with an entry for each member.
        history: A `History` if one was asked for, else None.
        state: Pass it to `minimize` to continue.
    """

    x: Any
    value: Array
    gap: Array
    success: Array
    status: Status
    num_steps: Array
    multiplier: Any
    history: History | None
    state: State = eqx.field(repr=False)

    @property
    def nonconvex(self) -> Array:
        """Whether the run met negative curvature. Then `gap` shows stationarity, and bounds nothing."""
        return jnp.asarray(self.status._nonconvex)
