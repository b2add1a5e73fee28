"""The problem in scaled variables, and the scaling by geometric means that gives it.

Every factor is a power of two, so scaling changes no digit and a scaled point is feasible exactly if the
original is. Newton's steps do not depend on the scaling. The start and the regularisation do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...blocks.constraints import Constraints, Measured
from ...blocks.jacobian import Jacobian
from ...linalg.vectors import LinearMap, divide, eps, finite_part
from ...objectives.structured import StructuredObjective, lifted

_SCALING_PASSES = 4
# A row's violation this many powers of two below its expected size may be a rounded zero, and is ignored.
_NEGLIGIBLE = 40


class Point(NamedTuple):
    """The objective and the constraints at a point."""

    x: Array
    value: Array
    gradient: Array
    values: Array
    rounding: Array
    normals: tuple[Array, ...]
    largest: Array
    """‖x‖∞."""

    @classmethod
    def unscaled(cls, objective: StructuredObjective, constraints: Constraints, x: Array) -> "Point":
        value, partials = objective.evaluate(lifted(objective, x))
        return cls(x, value, objective.gradient(partials, x), *constraints.measure(x), jnp.max(jnp.abs(x)))


def _power_of_two(logarithms: Array) -> Array:
    """2 to these powers, which are rounded to integers and clipped well within the range of the dtype."""
    info = jnp.finfo(logarithms.dtype)
    whole = jnp.clip(jnp.round(finite_part(logarithms)), 0.7 * info.minexp, 0.7 * info.maxexp)
    biased = whole.astype(f"int{info.bits}") + (info.maxexp - 1)
    return jax.lax.bitcast_convert_type(biased << info.nmant, logarithms.dtype)


def _logarithms(sizes: Array) -> tuple[Array, Array]:
    """log₂ of the sizes that are positive and finite, with a weight of 1 for those and 0 for the others."""
    logs = jnp.log2(sizes)
    return finite_part(logs), jnp.isfinite(logs).astype(sizes.dtype)


def _typical_lengths(constraints: Constraints, jacobian: Jacobian, start: Point) -> Array:
    """log₂ of each variable's scale, by Curtis and Reid's scaling anchored to the start and the bounds."""
    size, x = constraints.size, start.x
    widths = (constraints.upper - constraints.lower)[:size]
    own, has_own = _logarithms(jnp.where(x != 0, jnp.abs(x), widths))
    values = finite_part(start.values)
    violations = jnp.abs(values - jnp.clip(values, constraints.lower, constraints.upper))[size:]
    violations = jnp.where(violations * eps(x) ** 0.5 > start.rounding[size:], violations, 0)
    logs = jacobian.entrywise(lambda entries: finite_part(jnp.log2(jnp.abs(entries))))
    pattern = jacobian.entrywise(lambda entries: (entries != 0).astype(entries.dtype))
    ones = jnp.ones_like(x)
    counts, sums = pattern.times(ones), logs.times(ones)
    by_objective = _logarithms(jnp.abs(start.value) / jnp.sum(jnp.abs(start.gradient)))[0]
    first = jnp.where(has_own > 0, own, divide(jnp.sum(own), jnp.sum(has_own), by_objective))
    sides, has_side = _logarithms(violations * jax.lax.rsqrt(counts))
    expected = jnp.maximum(
        divide(sums + pattern.times(first), counts), jnp.log2(jnp.max(violations, initial=0))
    )
    has_side *= sides > expected - _NEGLIGIBLE
    column_counts, column_sums = (each.transposed_times(jnp.ones_like(counts)) for each in (pattern, logs))

    def improve(_: int, lengths: Array) -> Array:
        rows = divide(sums + pattern.times(lengths), counts)
        rows += has_side * (sides - rows) / 2
        of_rows = divide(pattern.transposed_times(rows) - column_sums, column_counts, lengths)
        return of_rows + has_own * (own - of_rows) / 2

    lengths = jax.lax.fori_loop(0, _SCALING_PASSES, improve, first) if jacobian.parts else first
    return jnp.where(widths > 0, jnp.minimum(lengths, jnp.log2(widths + eps(x) ** 0.5 * jnp.abs(x))), lengths)


class ScaledProblem(NamedTuple):
    objective: StructuredObjective
    constraints: Constraints
    """The constraints with scaled lower and upper bounds. Their functions are the original ones."""
    affine: Jacobian
    factors: Array
    """The scale factor of each variable, and then of each constraint row."""
    unit: Array
    """What f is divided by."""

    @classmethod
    def of(cls, objective: StructuredObjective, constraints: Constraints, start: Point) -> "ScaledProblem":
        jacobian = constraints.jacobian(start.normals)
        lengths = _power_of_two(_typical_lengths(constraints, jacobian, start))
        sizes = jnp.concatenate([lengths, jacobian.entrywise(jnp.abs).times(lengths)])
        # A curved row may have a zero gradient at the start, as a ball has at its centre.
        curved = constraints.curved_span
        sizes = sizes.at[curved].max(finite_part(jnp.abs(start.values[curved])))
        for span, width in constraints.cones:
            sizes = sizes.at[span].set(jnp.repeat(jnp.max(sizes[span].reshape(-1, width), axis=1), width))
        factors = _power_of_two(-jnp.log2(sizes))
        slope = jnp.mean(finite_part(jnp.abs(start.gradient)) * lengths)
        unit = _power_of_two(jnp.log2(jnp.where(slope > 0, slope, jnp.abs(start.value))))
        return cls.scaled_by(objective, constraints, *jax.lax.optimization_barrier((factors, unit)))

    @classmethod
    def scaled_by(
        cls, objective: StructuredObjective, constraints: Constraints, factors: Array, unit: Array
    ) -> "ScaledProblem":
        scaled = constraints._replace(lower=factors * constraints.lower, upper=factors * constraints.upper)
        affine = constraints.affine.scaled(
            constraints.of_affine_rows(factors), 1 / factors[: constraints.size]
        )
        return cls(objective, scaled, affine, factors, unit)

    @property
    def size(self) -> int:
        return self.constraints.size

    @property
    def lengths(self) -> Array:
        return 1 / self.factors[: self.size]

    def scaled(self, point: Point) -> Point:
        normals = self.constraints.curved_jacobian(point.normals)
        normals = normals.scaled(self.factors[self.constraints.curved_span], self.lengths)
        return Point(
            point.x / self.lengths,
            point.value / self.unit,
            point.gradient * self.lengths / self.unit,
            point.values * self.factors,
            point.rounding * self.factors,
            tuple(part.entries for part in normals.parts),
            jnp.max(jnp.abs(point.x / self.lengths)),
        )

    def evaluate(self, x: Array) -> Point:
        return self.scaled(Point.unscaled(self.objective, self.constraints, x * self.lengths))._replace(x=x)

    def jacobian(self, point: Point | Measured) -> Jacobian:
        return self.constraints.jacobian(point.normals, self.affine)

    def unscaled_multipliers(self, multipliers: Array) -> Array:
        return multipliers * self.factors * self.unit

    def scaled_operator(self, product: LinearMap) -> LinearMap:
        """The Hessian-vector `product` of the original problem, converted to the scaled variables."""
        return lambda vector: product(vector * self.lengths) * self.lengths / self.unit

    def objective_hessian(self, x: Array) -> LinearMap:
        product = self.objective.hessian_operator(lifted(self.objective, x * self.lengths))
        return self.scaled_operator(lambda vector: finite_part(product(vector)))

    def row_curvature(self, x: Array, multipliers: Array, is_least: bool = False) -> LinearMap:
        original = x * self.lengths, self.unscaled_multipliers(multipliers)
        return self.scaled_operator(self.constraints.curvature(*original, is_least))

    def hessian(self, x: Array, multipliers: Array) -> LinearMap:
        """The product with the Hessian of the Lagrangian."""
        of_objective, of_rows = self.objective_hessian(x), self.row_curvature(x, multipliers)
        return (
            (lambda vector: of_objective(vector) + of_rows(vector))
            if self.constraints.curved
            else of_objective
        )
