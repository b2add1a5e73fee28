"""When to certify, and when to give up."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..linalg.arrays import eps

REFRESH_PERIOD = 50
"""The most steps between two recomputations of the iterate's images."""

_PATIENCE = 25
_FEWEST_STEPS_TO_REVIEW = 4


class Monitor(NamedTuple):
    """The recent course of a run.

    A section's gap is a lower bound on the full gap, so the full oracle is not called while it
    exceeds the tolerance. After a failed certificate the next waits an eighth of the run so far,
    which makes their number logarithmic in the number of steps.
    """

    estimated_gap: Array
    last_refresh: Array
    last_certificate: Array
    trigger: Array
    """The share of the tolerance that the estimate must reach. It halves with each failure."""
    marked_value: Array
    marked_gap: Array
    last_progress: Array
    last_blocked: Array
    """The last step that points where f is not finite cut short, or −1."""
    next_review: Array
    """Once a point is certified, the step at which the gain since then is reviewed. Before that, −1."""
    concave: Array
    """Whether f has been shown not to be convex."""

    @classmethod
    def starting_at(cls, value: Array, step: Array) -> "Monitor":
        never, unknown = jnp.int32(-1), jnp.full_like(value, jnp.inf)
        return cls(
            unknown, step, step, jnp.ones_like(value), value, unknown, step, never, never, jnp.bool(False)
        )

    def after_step(self, step: Array, value: Array, scale: Array, estimated_gap: Array) -> "Monitor":
        """Progress is a fall in value beyond rounding, a new low of the gap, or a clear rise in value."""
        change = value - self.marked_value
        moved = (change < -4 * eps(value) * scale) | (change > eps(value) ** 0.5 * scale)
        narrowed = (estimated_gap < 0.9 * self.marked_gap) & (estimated_gap > 0)
        return self._replace(
            estimated_gap=estimated_gap,
            marked_value=jnp.where(moved, value, self.marked_value),
            marked_gap=jnp.where(narrowed, estimated_gap, self.marked_gap),
            last_progress=jnp.where(moved | narrowed, step, self.last_progress),
        )

    def wants_certificate(self, step: Array, tolerance: Array) -> Array:
        waited = step > self.last_certificate + self.last_certificate // 8
        promising = (self.estimated_gap <= self.trigger * tolerance) | (step >= 2 * self.last_certificate)
        return waited & ((promising & (self.estimated_gap <= tolerance)) | self.is_review_due(step))

    @property
    def is_refining(self) -> Array:
        """Whether the run goes on beyond a certified point."""
        return self.next_review >= 0

    def is_review_due(self, step: Array) -> Array:
        return self.is_refining & (step >= self.next_review)

    def refining_from(self, step: Array, coverage: float) -> "Monitor":
        """The next review waits long enough to see past a plateau."""
        wait = min(round(_FEWEST_STEPS_TO_REVIEW / coverage), 2**30) + step // 4
        return self._replace(next_review=step + wait, trigger=jnp.ones_like(self.trigger))

    def wants_refresh(self, step: Array, is_stochastic: bool) -> Array:
        """A refresh reads all the data, so beside mini-batch steps it has to become rarer."""
        period = jnp.maximum(REFRESH_PERIOD, self.last_refresh) if is_stochastic else REFRESH_PERIOD
        return step >= self.last_refresh + period

    def after_refresh(self, step: Array, certified: Array) -> "Monitor":
        return self._replace(
            last_refresh=step,
            last_certificate=jnp.where(certified, step, self.last_certificate),
            trigger=jnp.where(certified, self.trigger / 2, self.trigger),
        )

    def has_stalled(self, step: Array, coverage: float) -> Array:
        """A section that sees a share `coverage` of the space needs 1/coverage steps to see it all."""
        patience = min(round(_PATIENCE / coverage), 2**30)
        return step - self.last_progress > patience + self.last_progress // 4
