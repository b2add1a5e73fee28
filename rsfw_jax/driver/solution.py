"""What a run returns."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..methods.loop import History
from ..methods.state import State
from ..methods.status import Status


class Solution(eqx.Module):
    """The result of `minimize`. From `sweep` or `vmap`, every field has a leading axis of lanes.

    Attributes:
        x: The last point that met the tolerance, or else the best or last feasible one. It has the
            structure and dtype of `x0`.
        value: f(x), recomputed from the data.
        gap: An upper bound on the full Frank-Wolfe gap at x, and so on f(x) − f* for a convex f.
            Infinite if no bound was found. `SublevelSet` says what its bound assumes. On a composite set
            it bounds f(x) − f* alone, and so it may where the gradient's rounding error is most of the gap.
        success: Whether gap ≤ atol + rtol·max(|f(x)|, f(x0) − f(x)).
        status: Why the run stopped.
        num_steps: The steps taken, those before a continuation included.
        multiplier: The Lagrange multiplier ν, with ∇f + ν∇h ≈ 0. For balls, h is half the squared norm.
            On a composite set it has the set's structure, with an entry for each member.
        history: A `History` if one was asked for, else None.
        state: Pass it to `minimize` to continue.
        converged: Whether x is feasible and the optimality conditions hold to the tolerance. `success`
            implies it. Without `success` it is no certificate: no bound on the gap was found that meets
            the tolerance, as on an unbounded set. A converged solve has derivatives.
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
    converged: Array

    @property
    def nonconvex(self) -> Array:
        """Whether the run met negative curvature. Then `gap` shows stationarity, and bounds nothing."""
        return jnp.asarray(self.status._nonconvex)
