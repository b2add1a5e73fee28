"""The ball of a kernel's norm, which shares its products with the kernel's objective."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..geometry.constraint import Constraint
from ..geometry.ellipsoid_region import shrinkage
from ..geometry.geometry import Geometry
from ..geometry.margins import NESTED_ROUNDINGS, NORM_ROUNDINGS, RECURRENCE_ROUNDINGS, SUM_ROUNDINGS
from ..geometry.metric import Metric
from ..geometry.oracle import Gradient, Oracle, Request
from ..inputs import checks
from ..inputs.layout import Layout
from ..linalg.conjugate_gradients import conjugate_gradients
from ..linalg.lifted import Lifted
from ..linalg.products import times_transpose
from ..linalg.rows import Rows
from ..linalg.vectors import divide, eps, norm, plain_norm
from ..runtime.causes import Cause, first_cause, first_of
from ..runtime.lanes import when
from ..runtime.trees import cast, replaced
from ..sets.base import ConvexSet
from ..sets.ellipsoid_geometry import EllipsoidConstraint, ellipsoid_geometry, radius_fault
from ..sets.smooth_set import SmoothSet
from .base import Kernel, sameness

# The guide r + νa neglects the ball's ridge. A second is added once ridge·‖a‖² exceeds this share of √ε·R².
_NEGLIGIBLE_RIDGE = 0.01
# A row of length 1 is dropped if its squared length is uncertain by this much.
_LARGEST_ROUNDING_OF_ROW = 0.1


class RkhsBall(SmoothSet):
    """The ellipsoid aᵀ(K + ridge·I)a ≤ radius². Made by `KernelLogistic.rkhs_ball`.

    For a kernel without features the terms of aᵀKa cancel, so an answer may lie outside by up to
    ε·|a|ᵀ|K||a|. For a smooth kernel and a large radius that is of the order of 1,000 ε·radius².
    """

    kernel: Kernel
    radius: Array
    ridge: Array
    has_ridge: bool = eqx.field(static=True)
    same_kernel: Array | None
    """Whether the objective's kernel equals this one. None unless the ball reads that objective's images."""

    def __init__(self, kernel: Kernel, radius: Any, ridge: Any) -> None:
        self.kernel = kernel
        self.radius = checks.positive(radius, "radius")
        self.ridge = checks.non_negative(ridge, "ridge")
        known = checks.concrete(self.ridge)
        self.has_ridge = known is None or bool(known > 0)
        self.same_kernel = None

    def conformed_to(self, layout: Layout) -> ConvexSet:
        radius, ridge = cast((self.radius, self.ridge), layout.dtype)
        return replaced(
            self, kernel=self.kernel.conformed_to(layout.flat, "the kernel"), radius=radius, ridge=ridge
        )

    def paired_with(self, objective: Any) -> tuple[Any, ConvexSet]:
        theirs = getattr(objective, "kernel", None) if hasattr(objective, "sharing_images") else None
        same = sameness(self.kernel, theirs)
        if (known := checks.concrete(same)) is not None and not known:
            return objective, self
        return objective.sharing_images(), replaced(self, kernel=theirs, same_kernel=jnp.asarray(same))

    def _on_its_own(self, like: Array) -> EllipsoidConstraint:
        metric = replaced(self.kernel, ridge=self.kernel.ridge + self.ridge)
        return EllipsoidConstraint.of(metric, self.radius, None, like)

    def constraint_functions(self, like: Array) -> tuple[Constraint, ...]:
        return (self._on_its_own(like) if self.same_kernel is None else _SharedNorm(self),)

    def build_geometry(self, start: Array) -> Geometry:
        if self.same_kernel is None:
            return ellipsoid_geometry(self._on_its_own(start), start)
        shared = _SharedNorm(self)
        # The compiler drops this factorisation unless the full oracle is called.
        fit = self.kernel.smoother(self.ridge) if self.has_ridge else None
        return Geometry(
            constraints=(shared,),
            depths=(self.radius**2 / 2,),
            oracle=Oracle(
                vertex=lambda _point, gradient, _warm_start: _vertex(shared, fit, gradient.partials),
                certificate=functools.partial(_certificate, shared),
                pull_inside=lambda x: shrinkage(shared(x), self.radius**2 / 2) * x,
                failure=Cause.OVERFLOW,
            ),
            metric=Metric(shared.overlap, gram=shared.gram, without_noise=shared.without_noise),
            fault=first_of(
                first_cause(
                    (~self.same_kernel, Cause.FOREIGN_KERNEL),
                    (~((self.ridge >= 0) & jnp.isfinite(self.ridge)), Cause.REGULARISATION),
                ),
                radius_fault(self.radius),
            ),
            guides=functools.partial(_guides, shared),
        )


class _SharedNorm(Constraint):
    """½(aᵀHa − R²) with H = K + ρ_H·I, read off the objective's images."""

    ball: RkhsBall
    is_quadratic = True

    @property
    def total_ridge(self) -> Array:
        return self.ball.kernel.ridge + self.ball.ridge

    def lift(self, x: Array) -> Lifted:
        return Lifted(x, self.ball.kernel.image(Rows(x)))

    def gram(self, left: Lifted, right: Lifted) -> Array:
        return self.ball.kernel.pairing(left, right, self.ball.ridge)

    def value(self, point: Lifted) -> Array:
        return (self.gram(point, point) - self.ball.radius**2) / 2

    def gradient(self, point: Lifted) -> Array:
        return point.objective_image.scores + self.ball.ridge * point.vector

    def slopes(self, point: Lifted, directions: Lifted) -> Array:
        return self.gram(directions, point)

    def rounding(self, point: Lifted) -> Array:
        relative = NORM_ROUNDINGS * eps(point.vector) * self.ball.radius**2
        return (relative + self.ball.kernel.pairing_rounding(point.vector)) / 2

    def overlap(self, rows: Array, block: Lifted) -> Array:
        products = times_transpose(rows, block.objective_image.scores)
        return (
            products + self.ball.ridge * times_transpose(rows, block.vector)
            if self.ball.has_ridge
            else products
        )

    def without_noise(self, block: Lifted) -> Lifted:
        # ‖p‖·‖pK‖ ≥ pᵀKp = 1, and it is huge for a row near K's null space that has been scaled to length 1.
        obliqueness = plain_norm(block.vector) * plain_norm(block.objective_image.scores)
        is_clear = self.ball.kernel.pairing_rounding(block.vector) < _LARGEST_ROUNDING_OF_ROW
        return block.rows_kept(is_clear & (obliqueness < eps(obliqueness) ** -0.5))


def _guides(shared: _SharedNorm, point: Lifted, gradient: Gradient) -> list[Array]:
    """With the objective's partials r the gradient is K·r, so r + νa is the residual preconditioned by K."""
    ball, a, (multiplier,) = shared.ball, point.vector, gradient.multipliers
    natural = gradient.partials + multiplier * a
    if not ball.has_ridge:
        return [natural]
    matters = ball.ridge * (a @ a) > _NEGLIGIBLE_RIDGE * eps(a) ** 0.5 * ball.radius**2
    return [natural, when(matters, lambda _: ball.kernel(natural) + multiplier * ball.ridge * a, 0 * natural)]


def _vertex(shared: _SharedNorm, fit: Callable[[Array], Array] | None, partials: Array) -> Array:
    """The oracle, from the partials r. H⁻¹g = r − ρ_H·H⁻¹r avoids the cancellation in Woodbury's formula."""
    ball, direction = shared.ball, divide(partials, norm(partials))
    if fit is not None:
        direction = direction - divide(ball.ridge, shared.total_ridge) * (direction - fit(direction))
    lifted = shared.lift(direction)
    length = jnp.sqrt(jnp.maximum(shared.gram(lifted, lifted), 0) + ball.kernel.pairing_rounding(direction))
    return -ball.radius * divide(direction, length)


def _certificate(shared: _SharedNorm, point: Lifted, gradient: Gradient, request: Request) -> Array:
    """A bound on the gap. K ⪯ H gives rᵀKr − ρ_H‖r‖² ≤ gᵀH⁻¹g ≤ rᵀKr, so only a large ρ_H needs a solve."""
    ball, kernel, r = shared.ball, shared.ball.kernel, gradient.partials
    terms, squared_length = r * point.objective_image.scores, jnp.sum(r**2)
    lifted, of_partials = shared.lift(r), kernel.pairing_rounding(r)
    energy = kernel.pairing(lifted, lifted)

    def gap(energy: Array) -> Array:
        return jnp.sum(terms) + ball.radius * jnp.sqrt(jnp.maximum(energy, 0))

    def tightened(energy: Array) -> Array:
        g = kernel(r)
        scale = g @ g
        run, _ = conjugate_gradients(
            lambda vector: kernel(vector) + ball.ridge * vector,
            g,
            lambda run: request.is_answered(
                gap(scale * run.energy), gap(scale * (run.energy + 2 * run.error_bound(shared.total_ridge)))
            ),
        )
        solved = (1 + RECURRENCE_ROUNDINGS * eps(r)) * run.energy + run.error_bound(shared.total_ridge)
        return jnp.fmin(energy, scale * solved)

    if ball.has_ridge:
        answered = request.is_answered(gap(energy - ball.ridge * squared_length), gap(energy))
        energy = when(~answered, tightened, energy)
    of_terms = SUM_ROUNDINGS * eps(r) * jnp.sum(jnp.abs(terms))
    of_terms += jnp.sqrt(of_partials) * jnp.sqrt(kernel.pairing_rounding(point.vector))
    return jnp.maximum(gap((1 + NESTED_ROUNDINGS * eps(r)) * energy + of_partials) + of_terms, 0)
