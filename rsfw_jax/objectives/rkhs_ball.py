"""The ball of a kernel's norm, which shares its products with Φ with the kernel's objective."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..linalg import checks
from ..linalg.arrays import cast, divide, eps, norm, plain_norm
from ..linalg.conjugate_gradients import conjugate_gradients
from ..linalg.kernel import FeatureKernel, ridge_fit
from ..linalg.lanes import when
from ..linalg.layout import Layout
from ..linalg.lifted import Lifted
from ..linalg.products import inner, times, times_transpose
from ..sets.ellipsoid import EllipsoidGeometry
from ..sets.geometry import Geometry, Gradient, Request
from ..sets.quadratic_geometry import QuadraticGeometry
from ..sets.smooth_set import SmoothSet
from .kernel_model import KernelModel


class RkhsBall(SmoothSet):
    """The ellipsoid aᵀ(K + ridge·I)a ≤ radius². Made by `KernelLogistic.rkhs_ball`."""

    kernel: FeatureKernel
    radius: Array
    ridge: Array
    has_ridge: bool = eqx.field(static=True)

    def __init__(self, kernel: FeatureKernel, radius: Any, ridge: Any) -> None:
        self.kernel = kernel
        self.radius = checks.positive(radius, "radius")
        self.ridge = checks.non_negative(ridge, "ridge")
        known = checks.concrete(self.ridge)
        self.has_ridge = known is None or bool(known > 0)

    def _geometry(self, layout: Layout) -> EllipsoidGeometry:
        kernel = self.kernel.conform(layout.flat, "the kernel")
        radius, ridge = cast((self.radius, self.ridge), layout.dtype)
        return EllipsoidGeometry(
            radius, eqx.tree_at(lambda k: k.ridge, kernel, replace_fn=lambda own: own + ridge), None
        )

    def _bind(self, objective: Any, layout: Layout) -> tuple[Any, Geometry]:
        if (
            not isinstance(objective, KernelModel)
            or objective.kernel.features.shape != self.kernel.features.shape
        ):
            return objective, self._geometry(layout)
        # One array passed to jit twice becomes two tracers, and then only the values can tell.
        ours, theirs = cast(self.kernel, layout.dtype), objective.kernel
        same = jnp.bool(True)
        if ours.features is not theirs.features or ours.ridge is not theirs.ridge:
            same = jnp.array_equal(ours.features, theirs.features, equal_nan=True) & (
                ours.ridge == theirs.ridge
            )
            known = checks.concrete(same)
            if known is not None and not known:
                return objective, self._geometry(layout)
        geometry = SharedKernelGeometry(*cast((self.radius, self.ridge), layout.dtype), same, self.has_ridge)
        return dataclasses.replace(objective, set_reads_weights=True), geometry


class SharedKernelGeometry(QuadraticGeometry):
    """H = K + ρ_H·I, read off the objective's images pΦ and pK and its partials r, with g = K·r."""

    ridge: Array
    same_kernel: Array
    has_ridge: bool = eqx.field(static=True)
    kernel: FeatureKernel | None = None
    fit: Callable[[Array], Array] | None = None

    @property
    def _kernel(self) -> FeatureKernel:
        assert self.kernel is not None, "the geometry has not been linked"
        return self.kernel

    @property
    def _total_ridge(self) -> Array:
        return self._kernel.ridge + self.ridge

    def linked(self, objective: Any) -> Self:
        return dataclasses.replace(self, kernel=objective.kernel)

    def prepared(self, start: Array, for_vertices: bool) -> Self:
        if not (for_vertices and self.has_ridge):
            return self
        return dataclasses.replace(self, fit=ridge_fit(self._kernel.features, self._total_ridge)[0])

    def is_valid(self) -> Array:
        return (
            self.same_kernel & (self.radius > 0) & (self.ridge >= 0) & jnp.isfinite(self.radius + self.ridge)
        )

    def _squared_norm(self, vector: Array, weights: Array) -> Array:
        return jnp.sum(weights**2) + self._total_ridge * jnp.sum(vector**2)

    def squared_distance(self, point: Lifted) -> Array:
        return self._squared_norm(point.vector, point.objective_image.weights)

    def excess_at(self, x: Array) -> Array:
        return self._squared_norm(x, times(x, self._kernel.features)) / 2 - self.depth()

    def normal(self, point: Lifted) -> Array:
        return point.objective_image.scores + self.ridge * point.vector

    def normal_slopes(self, point: Lifted, directions: Lifted) -> Array:
        through_features = directions.objective_image.weights @ point.objective_image.weights
        return through_features + self._total_ridge * inner(directions.vector, point.vector)

    def inner(self, left: Lifted, right: Lifted) -> Array:
        through_features = times_transpose(left.objective_image.weights, right.objective_image.weights)
        return through_features + self._total_ridge * times_transpose(left.vector, right.vector)

    def overlap(self, rows: Array, block: Lifted) -> Array:
        products = times_transpose(rows, block.objective_image.scores)
        return products + self.ridge * times_transpose(rows, block.vector) if self.has_ridge else products

    def without_noise(self, block: Lifted) -> Lifted:
        # ‖p‖·‖pK‖ is at least pᵀKp = 1, and vast once a row that Φ annihilates has been scaled up to that.
        obliqueness = plain_norm(block.vector) * plain_norm(block.objective_image.scores)
        return block.scaled((obliqueness < eps(obliqueness) ** -0.5).astype(obliqueness.dtype)[:, None])

    def rounding(self, point: Lifted) -> Array:
        return 8 * eps(point.vector) * self.depth()

    def _shrinkage(self, squared_norm: Array) -> Array:
        outside = squared_norm > self.radius**2
        return jnp.where(outside, (1 - 2 * eps(squared_norm)) * self.radius / jnp.sqrt(squared_norm), 1)

    def pull_inside(self, x: Array) -> Array:
        return self._shrinkage(2 * (self.excess_at(x) + self.depth())) * x

    def settle(self, x: Array, lift: Callable[[Array], Lifted]) -> tuple[Lifted, Array]:
        point = lift(x)
        # A NaN in Φ is the data's fault and not the start's, and has a status of its own.
        blameless = jnp.all(jnp.isfinite(x)) & jnp.isnan(self.excess(point))
        return point.scaled(self._shrinkage(self.squared_distance(point))), self.admits_point(
            point
        ) | blameless

    def radial_slopes(self, point: Lifted, gradient: Gradient) -> tuple[Array, Array]:
        return jnp.sum(gradient.partials * point.objective_image.scores), self.squared_distance(point)

    def guides(self, point: Lifted, gradient: Gradient) -> Array:
        multiplier = self.radial_multiplier(point, gradient)
        natural = gradient.partials + multiplier * point.vector
        if not self.has_ridge:
            return natural[None]
        # r + νa is the residual preconditioned by K only as far as ρ_H is negligible.
        matters = self.ridge * (point.vector @ point.vector) > 0.01 * eps(natural) ** 0.5 * self.radius**2
        plain = when(
            matters, lambda _: self._kernel(natural) + multiplier * self.ridge * point.vector, 0 * natural
        )
        return jnp.stack([natural, plain])

    def vertex(self, point: Lifted, gradient: Gradient, warm_start: Array) -> Array:
        """The feature-direct oracle. H⁻¹g = r − ρ_H·H⁻¹r avoids the cancellation in Woodbury's formula."""
        direction = divide(gradient.partials, norm(gradient.partials))
        if self.fit is not None:
            direction = direction - divide(self.ridge, self._total_ridge) * (direction - self.fit(direction))
        length = jnp.sqrt(self._squared_norm(direction, times(direction, self._kernel.features)))
        return -self.radius * divide(direction, length)

    def certificate(self, point: Lifted, gradient: Gradient, request: Request) -> Array:
        """K ⪯ H gives rᵀKr − ρ_H‖r‖² ≤ gᵀH⁻¹g ≤ rᵀKr, so a solve is needed only for a large ρ_H."""
        r = gradient.partials
        terms, squared_length = r * point.objective_image.scores, jnp.sum(r**2)
        energy = jnp.sum(times(r, self._kernel.features) ** 2) + self._kernel.ridge * squared_length

        def gap(energy: Array) -> Array:
            return jnp.sum(terms) + self.radius * jnp.sqrt(jnp.maximum(energy, 0))

        def tightened(energy: Array) -> Array:
            g = self._kernel(r)
            scale = g @ g
            state, _ = conjugate_gradients(
                lambda vector: self._kernel(vector) + self.ridge * vector,
                g,
                lambda state: request.is_answered(
                    gap(scale * state.energy),
                    gap(scale * (state.energy + 2 * state.error_bound(self._total_ridge))),
                ),
            )
            return jnp.fmin(
                energy, scale * ((1 + 32 * eps(r)) * state.energy + state.error_bound(self._total_ridge))
            )

        if self.has_ridge:
            answered = request.is_answered(gap(energy - self.ridge * squared_length), gap(energy))
            energy = when(~answered, tightened, energy)
        return jnp.maximum(gap((1 + 16 * eps(r)) * energy) + 4 * eps(r) * jnp.sum(jnp.abs(terms)), 0)
