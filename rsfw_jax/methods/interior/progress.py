"""How far a point is from the optimality conditions, and which phase the next step belongs to.

The polish begins once the active set seems known, or the interior steps have stalled. If it fails, the
interior steps go on from where they were.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...geometry.margins import SUM_ROUNDINGS
from ...linalg.vectors import LinearMap, eps, reduce_together
from ...runtime.trees import select
from .cones.product import Cones, products
from .point import FEASIBLE_ROUNDINGS, POLISHING, PrimalDual, lagrangian_gradient, typical_lengths
from .problem import ScaledProblem

# The first polish may begin once the error is this share of f's variation.
_FIRST_POLISH = 1e-2
# After a polish has failed, the error has to fall by this factor before the next.
_NEXT_POLISH = 30
# A polish fails after `_POLISH_PATIENCE` steps that do not halve its error. A step that only revises the
# active set counts as `_REVISION` of a step.
_POLISH_PATIENCE, _REVISION = 3, 0.2
# The interior phase ends after `_PATIENCE` steps without a new low, that is, an error or violation below
# `_LOWER` times the previous low. A step whose error is all rounding counts as `_AT_ROUNDING` steps.
_PATIENCE, _LOWER, _AT_ROUNDING = 15, 0.9, 5
# A Hessian is out of date once the curved rows' multipliers have fallen by this factor.
_FALL_OF_MULTIPLIERS = 1e3


class Residuals(NamedTuple):
    """The optimality residuals of the point that a step has reached, in scaled units."""

    error: Array
    """An estimate of f(x) − f*."""
    noise: Array
    """The part of `error` that rounding can explain."""
    complementarity: Array
    of_primal: Array
    """The primal residual, weighted by the multipliers."""
    violation: Array
    """The largest violation of a constraint beyond its rounding error."""
    is_stationary: Array
    """Whether every entry of the dual residual is small relative to that entry's own terms."""
    is_diverging: Array
    """Whether the multipliers may show that the set is empty."""
    is_same_face: Array
    """Whether the step left the active set as it was."""

    @classmethod
    def of(
        cls,
        problem: ScaledProblem,
        cones: Cones,
        old: PrimalDual,
        new: PrimalDual,
        decrement: Array,
        hessian_terms: LinearMap,
        goal: Array,
    ) -> "Residuals":
        """The residuals at `new`, which a step has reached from `old`.

        The dual residual adds to `error` its first-order effect on f over a typical length, or the step's
        squared Newton `decrement` if that is smaller and not out of date.
        """
        constraints, point, roundoff = problem.constraints, new.point, eps(goal)
        x, y, lengths = point.x, cones.multipliers(new.pairs), typical_lengths(point.x)
        residual, terms = lagrangian_gradient(problem, point, y)
        left = jnp.maximum(jnp.abs(residual) - SUM_ROUNDINGS * roundoff * (terms + hessian_terms(x)), 0)
        room = jnp.where(residual > 0, x - constraints.lower[: len(x)], constraints.upper[: len(x)] - x)
        is_small = left <= roundoff**0.25 * (terms + hessian_terms(lengths))
        is_small |= left * jnp.minimum(room, lengths / roundoff**0.5) <= goal
        slacks = list(zip(cones.slacks(point.values), new.pairs, strict=True))
        total, of_primal, of_dual, rounding, surplus, pull, violation, changed, large = reduce_together(
            sums=[
                products(new.pairs),
                [jnp.abs(z * (true - s)) for true, (s, z) in slacks],
                left * jnp.minimum(lengths, room),
                jnp.abs(y) * point.rounding,
                [-z * true for true, (_, z) in slacks],
                jnp.abs(residual - point.gradient) * lengths,
            ],
            maxima=[
                constraints.violations(point.values, FEASIBLE_ROUNDINGS * point.rounding),
                list(map(jnp.not_equal, new.active, old.active)),
                ~is_small,
            ],
        )
        # The decrement holds only for the last step's active set, and for the multipliers in its Hessian.
        is_outdated = (changed > 0) & (new.phase == POLISHING)
        if constraints.curved:
            before, after = (
                jnp.max(jnp.abs(cones.multipliers(each.pairs)[constraints.curved_span]))
                for each in (old, new)
            )
            is_outdated |= before > _FALL_OF_MULTIPLIERS * after
        of_dual = jnp.where(is_outdated, of_dual, jnp.minimum(of_dual, decrement))
        noise = SUM_ROUNDINGS * (roundoff * jnp.abs(point.value) + rounding)
        error = jnp.abs(total) + of_primal + of_dual
        return cls(error, noise, total, of_primal, violation, large == 0, surplus > pull, changed == 0)


class Progress(NamedTuple):
    """The recent progress of a phase."""

    lowest_error: Array
    lowest_violation: Array
    idle_steps: Array

    @classmethod
    def none(cls, like: Array) -> "Progress":
        return cls(jnp.full_like(like, jnp.inf), jnp.full_like(like, jnp.inf), jnp.zeros_like(like))

    def after(self, found: Residuals, share: Array, has_gained: Array, wait: Array) -> "Progress":
        """The progress after a step, which adds `wait` to `idle_steps` or resets it.

        It resets if the error or the violation is below `share` of its lowest value, or if f `has_gained`.
        """
        error, violation = jnp.maximum(found.error, found.noise), found.violation
        is_nearer = (error > 0) & (error < share * self.lowest_error)
        is_more_feasible = (violation > 0) & (violation < share * self.lowest_violation)
        return Progress(
            jnp.where(is_nearer, error, self.lowest_error),
            jnp.where(is_more_feasible, violation, self.lowest_violation),
            jnp.where(is_nearer | is_more_feasible | has_gained, 0, self.idle_steps + wait),
        )


class Schedule(NamedTuple):
    interior: Progress
    polish: Progress
    """A polish is under way while its `idle_steps` are below `_POLISH_PATIENCE`."""
    polishes: Array
    """How many polishes have begun from an interior point."""
    polish_below: Array
    """The error below which the next polish may begin."""

    @classmethod
    def first(cls, like: Array, is_warm: bool) -> "Schedule":
        none = Progress.none(like)
        polish = none._replace(idle_steps=jnp.full_like(like, 0 if is_warm else _POLISH_PATIENCE))
        return cls(none, polish, jnp.zeros_like(like), none.lowest_error)

    @property
    def is_polishing(self) -> Array:
        return self.polish.idle_steps < _POLISH_PATIENCE

    @property
    def has_stalled(self) -> Array:
        return (self.interior.idle_steps >= _PATIENCE) & ~self.is_polishing

    def after_step(
        self, found: Residuals, fall: Array, decrement: Array, goal: Array, scale: Array
    ) -> "Schedule":
        """The schedule after a step that lowered f by `fall`. A failed step has an infinite `decrement`."""
        is_polishing = self.is_polishing
        only_revised = (decrement <= jnp.maximum(goal, found.noise)) & ~found.is_same_face
        # Nearly dependent active rows give huge multipliers, whose rounding swamps f's variation `scale`.
        one, is_sound = (
            jnp.ones_like(goal),
            jnp.isfinite(decrement) & (found.noise <= eps(goal) ** 0.25 * scale),
        )
        of_polish = jnp.where(only_revised, _REVISION, one)
        of_interior = jnp.where(found.error <= found.noise, _AT_ROUNDING, one)
        has_gained = fall > (1 - _LOWER) * found.error + found.noise
        progress = select(is_polishing, self.polish, self.interior).after(
            found,
            jnp.where(is_polishing, 0.5, _LOWER * one),
            has_gained & ~is_polishing,
            jnp.where(is_polishing, of_polish, of_interior),
        )
        progress = progress._replace(
            idle_steps=jnp.where(is_polishing & ~is_sound, _POLISH_PATIENCE, progress.idle_steps)
        )
        return self._replace(
            interior=select(is_polishing, self.interior, progress),
            polish=select(is_polishing, progress, self.polish),
        )

    def with_polish_if_due(
        self, found: Residuals, is_accurate: Array, scale: Array, may: Array
    ) -> "Schedule":
        """Begin a polish if it is due and `may` be of use, after an interior step. f varies by `scale`."""
        is_near = is_accurate | (found.is_same_face & (found.error <= _FIRST_POLISH * scale))
        is_last_resort = (self.interior.idle_steps >= _PATIENCE) & (self.polish_below > 0)
        begins = may & ((is_near & (found.error < self.polish_below)) | is_last_resort)
        below = jnp.where(is_last_resort, 0, found.error / _NEXT_POLISH)
        return select(begins, Schedule(self.interior, Progress.none(scale), self.polishes + 1, below), self)

    def after_failed_certificate(self, was_polished: Array, has_paid: Array) -> "Schedule":
        """Give a polished point that was not certified one more polishing step, if the last `has_paid`."""
        idle_steps = jnp.where(was_polished, _POLISH_PATIENCE - has_paid, self.polish.idle_steps)
        return self._replace(polish=self.polish._replace(idle_steps=idle_steps))
