"""What a step sees of the gradient, and what that means for the loop around it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

# Cached images drift by a rounding with each step, so they are recomputed from the data this often.
_REFRESH_PERIOD = 50


class GradientEstimator(NamedTuple):
    """The exact gradient, or for an objective with no image the gradients of `sample(x, key, step_index)`."""

    sample: Callable[[Array, Array, Array], Array] | None = None
    is_averaged: bool = False
    """Whether the samples' noise persists, so that the oracle must be given their running mean."""
    beta0: Array | None = None
    """The open-loop constant that the samples were made for, if any."""

    @property
    def is_exact(self) -> bool:
        """Whether a step that gains nothing shows that there is nothing to gain."""
        return self.sample is None

    def init_memory(self, x: Array) -> Array | None:
        return None if self.is_exact else jnp.zeros_like(x)

    def observe(
        self, x: Array, partials: Any, memory: Any, key: Array, step_index: Array
    ) -> tuple[Any, list[Array], Array | None]:
        """The partials for the oracle, the estimates for a guided section to span, and the new memory."""
        if self.sample is None:
            return partials, [], None
        latest = self.sample(x, key, step_index)
        # The weights of Mokhtari, Hassani and Karbasi, under which the mean's error tends to zero.
        weight = jnp.minimum(4 / (step_index.astype(latest.dtype) + 8) ** (2 / 3), 1)
        mean = memory + weight * (latest - memory)
        return (mean if self.is_averaged else latest, ()), [mean, latest], mean

    def refresh_period(self, last_refresh: Array) -> Array | int:
        """The most steps until f is evaluated on all the data. Beside samples that has to become rarer."""
        return _REFRESH_PERIOD if self.is_exact else jnp.maximum(_REFRESH_PERIOD, last_refresh)
