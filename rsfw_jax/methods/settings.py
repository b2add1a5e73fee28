"""What a call asks of any method: a tolerance, a limit on the steps, and how to treat the start."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from ..runtime.causes import Cause, first_cause
from ..runtime.trees import STATIC
from ..sections.problem import value_scale


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings:
    rtol: Array
    atol: Array
    refines: Array
    """Whether to continue past a success whose tolerance is loose only because f(x₀) was high."""
    max_steps: Array
    history_length: int | None = dataclasses.field(default=None, metadata=STATIC)
    progress: bool = dataclasses.field(default=False, metadata=STATIC)
    feasible_start: bool = dataclasses.field(default=True, metadata=STATIC)
    convex: bool = dataclasses.field(default=False, metadata=STATIC)
    """Whether the caller promises that f is convex."""

    def tolerance(self, value: Array, initial_value: Array) -> Array:
        """The gap at which a run has succeeded."""
        return self.atol + self.rtol * value_scale(value, initial_value)

    def goal(self, value: Array, initial_value: Array) -> Array:
        """The gap at which a run stops. If it `refines`, this is the tolerance without the f(x₀) term."""
        return self.tolerance(value, jnp.where(self.refines, value, initial_value))

    def find_fault(self) -> Array:
        return first_cause(
            (~((self.rtol >= 0) & (self.atol >= 0)), Cause.TOLERANCE), (self.max_steps < 0, Cause.STEP_LIMIT)
        )
