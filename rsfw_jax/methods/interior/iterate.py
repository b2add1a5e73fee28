"""What the interior-point method carries from one iteration to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...linalg.vectors import eps
from .newton import Safeguards
from .point import COLD, POLISHING, PrimalDual
from .progress import Schedule

# After a saddle, the Hessian's diagonal is shifted by this multiple of the negative curvature found there.
_SADDLE_SHIFT = 1.5


class Verdict(NamedTuple):
    """The assessment of the current point."""

    error: Array
    """An estimate of f(x) − f*, in scaled units."""
    is_feasible: Array
    is_candidate: Array
    """Whether the point is so nearly optimal that a certificate is due."""
    is_stationary: Array
    is_diverging: Array
    """Whether the multipliers may show that the set is empty."""
    is_blocked: Array
    """Whether the last line search met points where f or a constraint is not finite."""


class InteriorIterate(NamedTuple):
    current: PrimalDual
    saved: PrimalDual
    """The last point that was not polished."""
    verdict: Verdict
    schedule: Schedule
    safeguards: Safeguards
    best: Array
    """The feasible point with the lowest value, if `is_feasible_known`, and else the current point."""
    value: Array
    """f at `best`, in the caller's units."""
    initial_value: Array
    is_feasible_known: Array
    has_answer: Array
    """Whether a point has converged but is not certified. Later points need only give a lower bound on f*."""
    escape: Array
    """If the current point is a saddle, a descent direction from it, which the restart adds to its step."""
    diagonal: Array
    """An estimate of the diagonal of the last Hessian."""
    num_steps: Array

    @property
    def is_unbounded(self) -> Array:
        """Whether x is so large that the iterates must be diverging in an unbounded set."""
        return self.current.point.largest * eps(self.best) ** 2 > 1

    @property
    def is_exhausted(self) -> Array:
        return self.schedule.has_stalled | self.is_unbounded

    def after_certificate(self, has_answer: Array, has_paid: Array) -> "InteriorIterate":
        """The iterate after a failed certificate. `has_paid`: it halved the gap, or newly converged."""
        no, was_polished = (
            jnp.bool(False),
            self.verdict.is_candidate & (self.current.phase == POLISHING),
        )
        return self._replace(
            verdict=self.verdict._replace(is_candidate=no, is_diverging=no),
            schedule=self.schedule.after_failed_certificate(was_polished, has_paid),
            has_answer=has_answer,
        )

    def restarted(self, escape: Array, curvature: Array) -> "InteriorIterate":
        """Leave a saddle by a cold start displaced by `escape`, which need not be feasible."""
        no = jnp.bool(False)
        return self._replace(
            current=self.current._replace(phase=jnp.int32(COLD)),
            verdict=self.verdict._replace(is_candidate=no),
            schedule=Schedule.first(curvature, is_warm=False),
            safeguards=self.safeguards._replace(least_convexity=-_SADDLE_SHIFT * curvature),
            has_answer=no,
            escape=escape,
        )
