"""When to certify, when to continue past a success, and when to give up."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...geometry.margins import SUM_ROUNDINGS
from ...linalg.vectors import eps
from ...sections.section import Move
from .iteration import Iterate

# A run has stalled after this many sweeps of the space (see `_steps_for`) with no progress.
_PATIENCE = 25
# After a success, the further decrease of f is reviewed after this many sweeps, to see past a plateau.
_SWEEPS_TO_REVIEW = 4
# Both waits are lengthened by the number of steps so far, divided by this.
_LENGTHS_PER_WAIT = 4
# After a failed certificate the next waits for (steps so far)/this, so their number is logarithmic.
_LENGTHS_PER_CERTIFICATE = 8
# A gap counts as a new low if it is below this share of the previous low.
_NARROWER = 0.9
# Steps that are cut short by the edge of f's domain may still leave it. After `_STEPS_TO_GET_AWAY` steps,
# their decrease of f counts as progress only once it exceeds `_CREEPING` times the gap.
_STEPS_TO_GET_AWAY, _CREEPING = 200, 1e-6
_FOREVER = 2**30


def _steps_for(sweeps: float, share_of_space: float) -> int:
    """The number of steps in this many sweeps of the space. One sweep takes 1/`share_of_space` steps."""
    return round(min(sweeps / share_of_space, _FOREVER))


def steps_to_review(step: Array, share_of_space: float) -> Array:
    """The number of steps within which a run that continues past a success must lower f further."""
    return _steps_for(_SWEEPS_TO_REVIEW, share_of_space) + step // _LENGTHS_PER_WAIT


class Monitor(NamedTuple):
    """The recent progress of a run. Its fields named `last_` and `next_` hold step indices.

    A section's gap is a lower bound on the full gap, so the full oracle is not called while it
    exceeds the tolerance.
    """

    estimated_gap: Array
    last_refresh: Array
    last_certificate: Array
    trigger: Array
    """The share of the tolerance at which `estimated_gap` triggers a certificate. Each failure halves it."""
    marked_value: Array
    marked_gap: Array
    last_progress: Array
    last_blocked: Array
    """The last step that was cut short because f was not finite further on, or −1."""
    next_review: Array
    """The step at which the decrease of f since a success is reviewed. It is −1 before any success."""
    concave: Array
    """Whether f has been shown not to be convex."""

    @classmethod
    def starting_at(cls, value: Array, step: Array) -> "Monitor":
        never, unknown, one = jnp.int32(-1), jnp.full_like(value, jnp.inf), jnp.ones_like(value)
        return cls(unknown, step, step, one, value, unknown, step, never, never, jnp.bool(False))

    def after_step(self, iterate: Iterate, move: Move) -> "Monitor":
        """Progress is a fall in value beyond rounding, a new low of the gap, or a clear rise in value."""
        step, value, gap = iterate.memory.num_steps, iterate.evaluation.value, move.estimated_gap
        change, rounding = value - self.marked_value, eps(value) * iterate.scale
        creeps = move.blocked & (step > _STEPS_TO_GET_AWAY)
        least = jnp.maximum(SUM_ROUNDINGS * rounding, jnp.where(creeps, _CREEPING * gap, 0))
        moved = (change < -least) | (change > rounding / eps(value) ** 0.5)
        narrowed = (gap < _NARROWER * self.marked_gap) & (gap > 0)
        return self._replace(
            estimated_gap=gap,
            marked_value=jnp.where(moved, value, self.marked_value),
            marked_gap=jnp.where(narrowed, gap, self.marked_gap),
            last_progress=jnp.where(moved | narrowed, step, self.last_progress),
            last_blocked=jnp.where(move.blocked, step, self.last_blocked),
            concave=self.concave | move.concave,
        )

    def after_refresh(self, step: Array, certified: Array) -> "Monitor":
        return self._replace(
            last_refresh=step,
            last_certificate=jnp.where(certified, step, self.last_certificate),
            trigger=jnp.where(certified, self.trigger / 2, self.trigger),
        )

    def wants_certificate(self, step: Array, tolerance: Array) -> Array:
        waited = step > self.last_certificate + self.last_certificate // _LENGTHS_PER_CERTIFICATE
        promising = (self.estimated_gap <= self.trigger * tolerance) | (step >= 2 * self.last_certificate)
        return waited & ((promising & (self.estimated_gap <= tolerance)) | self.is_review_due(step))

    @property
    def is_refining(self) -> Array:
        """Whether the run is continuing past a certified point."""
        return self.next_review >= 0

    def is_review_due(self, step: Array) -> Array:
        return self.is_refining & (step >= self.next_review)

    def refining_from(self, step: Array, share_of_space: float) -> "Monitor":
        wait = steps_to_review(step, share_of_space)
        return self._replace(next_review=step + wait, trigger=jnp.ones_like(self.trigger))

    def has_stalled(self, step: Array, share_of_space: float) -> Array:
        patience = _steps_for(_PATIENCE, share_of_space) + self.last_progress // _LENGTHS_PER_WAIT
        return step - self.last_progress > patience
