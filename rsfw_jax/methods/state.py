"""The state that a run returns, so that another call can continue it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.vectors import eps
from ..runtime.trees import replaced
from ..sections.problem import value_scale


class State(eqx.Module):
    """All that is needed to continue a run. Its fields are private, except for `rule_memory`."""

    x: Array
    value: Array
    initial_value: Array
    num_steps: Array
    key_data: Array
    momentum: Array | None
    rule_memory: Any
    """What the step rule remembers, such as `SectionCurvature`'s curvature."""
    start: Array
    fingerprint: Array
    """f at x, and a number that changes with the set's parameters. The second is NaN if it is not known."""
    memory: Any
    """The method's own iterate, whose layout may change between releases. None in a `portable` state."""

    def portable(self) -> "State":
        """The part whose layout every release shares. A run that continues it builds the rest afresh."""
        return replaced(self, memory=None)

    def is_of_another_problem(self, fingerprint: Array) -> Array:
        scales = jnp.stack([value_scale(self.value, self.initial_value), self.fingerprint[1]])
        return jnp.any(jnp.abs(fingerprint - self.fingerprint) > fingerprint_tolerance(scales) * scales)


def fingerprint_tolerance(like: Array) -> float:
    """The relative tolerance within which two compiled programs agree on a value of the same problem.

    It lies well above their rounding error, and below the √ε by which a slightly different optimum differs.
    """
    return eps(like) ** 0.6


def require_same_form(stored: Any, expected: Any) -> None:
    """Raise unless a stored memory has the structure, shapes and dtypes that this run needs."""

    def form(tree: Any) -> object:
        return jax.tree.structure(tree), [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(tree)]

    if form(stored) != form(expected):
        raise ValueError(
            "state comes from a run with other sizes, dtype, sections or step. "
            "To warm-start this one, pass x0=solution.x and no state."
        )
