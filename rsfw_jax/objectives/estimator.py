"""The gradient that a step is given, exact or sampled, and how often the loop must evaluate all the data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

# Cached images drift by a rounding error with each step, so they are recomputed from the data this often.
_REFRESH_PERIOD = 50
# An anchor is kept for 1/_LENGTHS_PER_ANCHOR of the run so far. On an easy problem it is out of date within a
# few dozen steps.
_LENGTHS_PER_ANCHOR = 4


class Anchor(NamedTuple):
    """The partials of a sampled objective: the gradient on all the data, and the point where it was taken."""

    gradient: Array
    point: Array


class Corrected(NamedTuple):
    """The SVRG estimate: the anchor's gradient plus a batch gradient's `change` over `displacement`."""

    gradient: Array
    displacement: Array
    change: Array


def momentum_weight(step_index: Array, dtype: Any) -> Array:
    """The weight of Mokhtari, Hassani and Karbasi, under which a running mean's error tends to zero."""
    return jnp.minimum(4 / (step_index.astype(dtype) + 8) ** (2 / 3), 1)


class GradientEstimator(NamedTuple):
    """The exact gradient, or for an objective with no image an estimate from one of two kinds of sample."""

    sample: Callable[[Array, Array, Array], Array] | None = None
    """`sample(x, key, step_index)` is a batch's gradient."""
    is_averaged: bool = False
    """Whether the samples' noise persists, so that the oracle must be given their running mean."""
    beta0: Array | None = None
    """The open-loop constant that the samples were made for, if any."""
    sample_change: Callable[[Array, Anchor, Array], Array] | None = None
    """`sample_change(x, anchor, key)` is the change in a batch's gradient from the anchor to x. The loop's
    last full evaluation is the anchor, so the noise vanishes as the run converges, as in SVRG."""
    epoch: int = 0
    """The number of steps whose batches together cost as much as a new anchor."""

    @property
    def is_exact(self) -> bool:
        """Whether the gradient is exact, so that a step without progress shows that none is possible."""
        return self.sample is None and not self.is_anchored

    @property
    def is_anchored(self) -> bool:
        return self.sample_change is not None

    def init_memory(self, x: Array) -> Array | None:
        return None if self.is_exact else jnp.zeros_like(x)

    def observe(
        self, x: Array, partials: Any, memory: Any, key: Array, step_index: Array
    ) -> tuple[Any, list[Array], Array | None]:
        """The partials for the oracle, the estimates for a guided section to span, and the new memory."""
        observed: Any
        if self.sample_change is not None:
            change = self.sample_change(x, partials, key)
            observed = Corrected(partials.gradient + change, x - partials.point, change)
        elif self.sample is not None:
            observed = self.sample(x, key, step_index), ()
        else:
            return partials, [], None
        latest = observed[0]
        mean = memory + momentum_weight(step_index, x.dtype) * (latest - memory)
        return (mean, ()) if self.is_averaged else observed, [mean, latest], mean

    def refresh_period(self, last_refresh: Array) -> Array | int:
        """The most steps between evaluations of f on all the data. With sampling it grows with the run."""
        if self.is_exact:
            return _REFRESH_PERIOD
        if self.is_anchored:
            last_refresh = jnp.minimum(last_refresh // _LENGTHS_PER_ANCHOR, self.epoch)
        return jnp.maximum(_REFRESH_PERIOD, last_refresh)
