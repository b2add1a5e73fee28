"""The simplex, the balls of the ℓ1, group and Euclidean norms, and boxes.

The projection on the first three is soft thresholding. On a CPU the threshold comes from Michelot's
fixed-point iteration, and elsewhere from a sort, which needs no loop.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...blocks.functions import bounds_fault
from ...geometry.margins import CONTAINS_ROUNDINGS, SUM_ROUNDINGS
from ...linalg.products import dots
from ...linalg.vectors import divide, eps, norm
from ...runtime.causes import Cause, first_cause, first_of
from ...runtime.trees import all_finite
from ..ellipsoid_geometry import radius_fault
from .base import SimpleSet

# Michelot's iteration needs about ten passes. Rounding can make it cycle between two supports.
_MOST_PASSES = 64
# Beyond this length the quick sum of `dots` loses digits.
_LONGEST_QUICK_SUM = 4096


def _improved(v: Array, total: Array, threshold: Array) -> tuple[Array, Array]:
    """Newton's step on Σ max(v − θ, 0) = total, and the number of entries that it is based on."""
    terms = jnp.maximum(v - threshold, 0), (v >= threshold).astype(v.dtype)
    is_short = len(v) <= _LONGEST_QUICK_SUM
    excess, count = dots(*((term, terms[1]) for term in terms)) if is_short else map(jnp.sum, terms)
    return threshold + (excess - total) / count, count


def threshold_by_fixed_point(v: Array, total: Array, top: Array) -> Array:
    """θ by Michelot's iteration, which rises to the root and has reached it once the support is unchanged."""

    def update(state: tuple[Array, ...]) -> tuple[Array, ...]:
        threshold, count = _improved(v, total, state[0])
        return jnp.minimum(threshold, top), count, state[1], state[3] + 1

    def is_moving(state: tuple[Array, ...]) -> Array:
        return (state[1] != state[2]) & (state[3] < _MOST_PASSES)

    zero = jnp.zeros_like(top)
    first: tuple[Array, ...] = (top - total, zero, zero - 1, jnp.int32(0))
    return jax.lax.while_loop(is_moving, update, first)[0]


def threshold_by_sorting(v: Array, total: Array, top: Array) -> Array:
    """θ from a sort and a cumulative sum. A long sum loses digits, which two Newton steps restore."""
    threshold = jnp.max((jnp.cumsum(jnp.sort(v)[::-1]) - total) / jnp.arange(1, len(v) + 1, dtype=v.dtype))
    for _ in range(2):
        threshold = _improved(v, total, jnp.minimum(threshold, top))[0]
    return threshold


@jax.custom_jvp
def onto_simplex(v: Array, total: Array) -> Array:
    """max(v − θ, 0), for the θ that makes its sum `total`."""
    # θ is within `total` of the largest entry. Shifting that range to zero keeps v − θ accurate.
    top = jnp.max(v)
    shift = jnp.clip(0, top - total, top)
    v, top = v - shift, top - shift
    threshold = jax.lax.platform_dependent(
        v, total, top, cpu=threshold_by_fixed_point, default=threshold_by_sorting
    )
    # The largest entry is at least the mean, even if that is below the rounding of θ.
    kept = jnp.maximum(v - threshold, jnp.where(v == top, total / len(v), 0))
    return kept * (total / jnp.sum(kept))


@onto_simplex.defjvp
def _onto_simplex_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    projected, (change, of_total) = onto_simplex(*primals), tangents
    support = (projected > 0).astype(projected.dtype)
    change = jnp.where(projected > 0, change, 0)
    return projected, change - support * ((jnp.sum(change) - of_total) / jnp.sum(support))


def gap_to_support(slopes: Array, support: Array, roundings: float = SUM_ROUNDINGS) -> Array:
    """The gap Σ slopes + support, plus the rounding error of both terms, which cancel near the optimum."""
    rounding = SUM_ROUNDINGS * jnp.sum(jnp.abs(slopes)) + roundings * jnp.abs(support)
    return jnp.maximum(jnp.sum(slopes) + support, 0) + eps(slopes) * rounding


class SparseSet(SimpleSet):
    """A set whose vertices are zero but for one group of entries."""

    radius: Array

    @property
    def group_size(self) -> int | None:
        """How many consecutive entries make a group. None if the set cannot take coordinate sections."""
        return 1

    @abc.abstractmethod
    def steepness(self, g: Array) -> Array:
        """For each group, the largest −⟨g, s⟩ over its vertices s, for a radius of 1."""

    def gap(self, x: Array, g: Array) -> Array:
        return gap_to_support(g * x, self.radius * jnp.max(self.steepness(g)))

    def extent(self) -> Array:
        return self.radius

    def find_fault(self) -> Array:
        return radius_fault(self.radius)


class FlatSimplex(SparseSet):
    """`radius` is the total. Entries that are not `allowed` are held at zero."""

    allowed: Array | None = None
    is_polyhedral = True

    def _masked(self, v: Array) -> Array:
        return v if self.allowed is None else jnp.where(self.allowed, v, -jnp.inf)

    def steepness(self, g: Array) -> Array:
        return self._masked(-g)

    def lmo(self, g: Array) -> Array:
        return jnp.where(jnp.arange(len(g)) == jnp.argmax(self.steepness(g)), self.radius, 0)

    def project(self, v: Array) -> Array:
        return onto_simplex(self._masked(v), self.radius)

    def contains(self, x: Array) -> Array:
        rounding = CONTAINS_ROUNDINGS * eps(x) * self.radius
        return jnp.all(x >= -rounding) & (jnp.abs(jnp.sum(x) - self.radius) <= SUM_ROUNDINGS * rounding)

    def multiplier(self, x: Array, g: Array) -> Array:
        return -jnp.sum(g * x) / self.radius

    def find_fault(self) -> Array:
        return first_cause((radius_fault(self.radius) != 0, Cause.TOTAL))


def ball_multiplier(slope: Array, length: Array, radius: Array) -> Array:
    """ν for the constraint ‖x‖ ≤ radius, from ⟨∇f, x⟩ and ‖x‖."""
    binds = (length >= (1 - eps(slope) ** 0.5) * radius) & (slope < 0)
    return jnp.where(binds, -slope / radius, 0)


def _ball_fault(radius: Array, center: Array | None) -> Array:
    return first_of(
        radius_fault(radius), first_cause((center is not None and ~all_finite(center), Cause.CENTER))
    )


class FlatL1Ball(SparseSet):
    center: Array | None = None
    is_polyhedral = True

    @property
    def group_size(self) -> int | None:
        return 1 if self.center is None else None

    def _offset(self, x: Array) -> Array:
        return x if self.center is None else x - self.center

    def _placed(self, offset: Array) -> Array:
        return offset if self.center is None else self.center + offset

    def steepness(self, g: Array) -> Array:
        return jnp.abs(g)

    def lmo(self, g: Array) -> Array:
        is_steepest = jnp.arange(len(g)) == jnp.argmax(jnp.abs(g))
        return self._placed(jnp.where(is_steepest, -self.radius * jnp.sign(g), 0))

    def project(self, v: Array) -> Array:
        offset = self._offset(v)
        sizes = jnp.abs(offset)
        shrunk = onto_simplex(sizes, self.radius)
        on_boundary = self._placed(jnp.where(shrunk > 0, jnp.sign(offset) * shrunk, 0))
        return jnp.where(jnp.sum(sizes) <= self.radius, v, on_boundary)

    def gap(self, x: Array, g: Array) -> Array:
        return super().gap(self._offset(x), g)

    def contains(self, x: Array) -> Array:
        offset = self._offset(x)
        rounding = SUM_ROUNDINGS * self.radius + jnp.sum(jnp.where(offset != 0, jnp.abs(x), 0)) / 2
        return jnp.sum(jnp.abs(offset)) <= self.radius + CONTAINS_ROUNDINGS * eps(x) * rounding

    def without_crossings(self, x: Array, v: Array) -> Array:
        x, offset = self._offset(x), self._offset(v)
        binds = jnp.sum(jnp.abs(x)) >= (1 - eps(x) ** 0.5) * self.radius
        return jnp.where(binds & (jnp.sign(x) != jnp.sign(offset)), self._placed(jnp.zeros_like(v)), v)

    def multiplier(self, x: Array, g: Array) -> Array:
        offset = self._offset(x)
        return ball_multiplier(jnp.sum(g * offset), jnp.sum(jnp.abs(offset)), self.radius)

    def find_fault(self) -> Array:
        return _ball_fault(self.radius, self.center)


class FlatGroupBall(SparseSet):
    """The flat vector is an array of shape (`before`, groups, `after`), and a group is a slice of it."""

    before: int = eqx.field(static=True)
    after: int = eqx.field(static=True)

    @property
    def group_size(self) -> int | None:
        return self.after if self.before == 1 else None

    def _grouped(self, v: Array) -> Array:
        return v.reshape(self.before, -1, self.after)

    def _scaled(self, v: Array, factors: Array) -> Array:
        return jnp.where(factors[:, None] != 0, self._grouped(v) * factors[:, None], 0).ravel()

    def steepness(self, g: Array) -> Array:
        """The groups' norms, computed so that no square overflows and the derivative at zero is finite."""
        scale = jax.lax.stop_gradient(jnp.max(jnp.abs(g)))
        squares = jnp.sum(self._grouped(divide(g, scale)) ** 2, axis=(0, 2))
        return scale * jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))

    def lmo(self, g: Array) -> Array:
        g = divide(g, jnp.max(jnp.abs(g)))
        norms = self.steepness(g)
        is_steepest = jnp.arange(len(norms)) == jnp.argmax(norms)
        return self._scaled(g, jnp.where(is_steepest, -divide(self.radius, norms), 0))

    def project(self, v: Array) -> Array:
        norms = self.steepness(v)
        on_boundary = self._scaled(v, divide(onto_simplex(norms, self.radius), norms))
        return jnp.where(jnp.sum(norms) <= self.radius, v, on_boundary)

    def contains(self, x: Array) -> Array:
        return jnp.sum(self.steepness(x)) <= self.radius * (1 + CONTAINS_ROUNDINGS * SUM_ROUNDINGS * eps(x))

    def without_crossings(self, x: Array, v: Array) -> Array:
        binds = jnp.sum(self.steepness(x)) >= (1 - eps(x) ** 0.5) * self.radius
        has_crossed = jnp.sum(self._grouped(x / self.radius * v), axis=(0, 2)) <= 0
        return self._scaled(v, jnp.where(binds & has_crossed, 0, 1).astype(v.dtype))

    def multiplier(self, x: Array, g: Array) -> Array:
        return ball_multiplier(jnp.sum(g * x), jnp.sum(self.steepness(x)), self.radius)


class FlatBall(SimpleSet):
    """The Euclidean ball. Its multiplier is that of (‖x − center‖² − radius²)/2 ≤ 0."""

    radius: Array
    center: Array | None

    def _offset(self, x: Array) -> Array:
        return x if self.center is None else x - self.center

    def _on_sphere(self, direction: Array, length: Array) -> Array:
        return direction * divide(self.radius, length) + (0 if self.center is None else self.center)

    def lmo(self, g: Array) -> Array:
        return self._on_sphere(-g, norm(g))

    def project(self, v: Array) -> Array:
        offset = self._offset(v)
        is_inside = norm(jax.lax.stop_gradient(offset)) <= self.radius
        offset = jnp.where(is_inside, 1, offset)  # The norm has no derivative at the centre.
        return jnp.where(is_inside, v, self._on_sphere(offset, norm(offset)))

    def gap(self, x: Array, g: Array) -> Array:
        return gap_to_support(g * self._offset(x), self.radius * norm(g))

    def extent(self) -> Array:
        return self.radius

    def multiplier(self, x: Array, g: Array) -> Array:
        offset = self._offset(x)
        length = norm(jax.lax.stop_gradient(offset))
        return ball_multiplier(jnp.sum(g * offset), length, self.radius) / self.radius

    def find_fault(self) -> Array:
        return _ball_fault(self.radius, self.center)


class FlatBox(SimpleSet):
    """Bounds on each entry, which may be infinite."""

    lower: Array
    upper: Array
    is_polyhedral = True
    failure = Cause.OPEN_SET

    def lmo(self, g: Array) -> Array:
        level = self.project(jnp.zeros_like(g))
        return jnp.where(g > 0, self.lower, jnp.where(g < 0, self.upper, level))

    def project(self, v: Array) -> Array:
        return jnp.where(v <= self.lower, self.lower, jnp.where(v >= self.upper, self.upper, v))

    def gap(self, x: Array, g: Array) -> Array:
        """The Frank-Wolfe gap. No term is negative, so nothing cancels and a relative allowance suffices."""
        return (1 + SUM_ROUNDINGS * eps(x)) * jnp.sum(g * (x - self.lmo(g)))

    def multiplier(self, x: Array, g: Array) -> Array:
        return jnp.where(jnp.where(g > 0, x <= self.lower, x >= self.upper), -g, 0)

    def find_fault(self) -> Array:
        return bounds_fault(self.lower, self.upper)
