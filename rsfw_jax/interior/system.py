"""Bounds, linear rows and curved constraints on one flat vector.

Whatever has one entry for each constraint, as slacks and multipliers do, is a single vector in the order:
lower bounds, upper bounds, linear rows, curved constraints. The last two together are the *rows*.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.constraint import Constraint
from ..linalg.vectors import LinearMap, eps, finite_part
from .equalities import Balance, RowSpace, combinations, row_space


class Curved(NamedTuple):
    """A smooth convex constraint on the entries `start:stop`."""

    constraint: Constraint
    start: int
    stop: int
    relief: Array | None = None
    """If given, the constraint is h ≤ relief·t, where t is the last entry."""

    def part(self, x: Array) -> Array:
        return x[..., self.start : self.stop]

    def embedded(self, part: Array, size: int) -> Array:
        return jnp.pad(part, (self.start, size - self.stop))

    def measure(self, x: Array) -> tuple[Array, Array, Array]:
        """The value, the gradient and the value's rounding."""
        point = self.constraint.lift(self.part(x))
        value, rounding = self.constraint.value(point), self.constraint.rounding(point)
        normal = self.embedded(self.constraint.gradient(point), len(x))
        if self.relief is None:
            return value, normal, rounding
        relief = self.relief * x[-1]
        return value - relief, normal.at[-1].set(-self.relief), rounding + eps(x) * jnp.abs(relief)

    def hessian_operator(self, x: Array) -> LinearMap:
        """Curvature that is undefined, as a norm's is at its centre, counts as none."""
        product = self.constraint.hessian_operator(self.part(x))
        return lambda vector: self.embedded(finite_part(product(self.part(vector))), len(x))


class Measured(NamedTuple):
    """The constraints at a point."""

    slacks: Array
    rounding: Array
    normals: Array
    """The gradients of the curved constraints."""


class System(NamedTuple):
    """lower ≤ x ≤ upper, matrix·x ≤ bound or = bound, and h(x) ≤ 0 for each of `curved`."""

    lower: Array
    upper: Array
    matrix: Array
    bound: Array
    is_equality: Array
    balance: Balance
    curved: tuple[Curved, ...]
    is_held: Array
    """The constraints that have no slack anywhere in the set: equalities, stated or implied."""
    is_redundant: Array
    """The linear rows that are held, and follow from the others."""
    combinations: Array
    """For each equality, the sizes of the coefficients by which it is a combination of the others."""

    @classmethod
    def of(
        cls,
        bounds: tuple[Array, Array],
        rows: tuple[Array, Array, Array],
        curved: tuple[Curved, ...],
    ) -> "System":
        """`rows` holds the matrix, its bound and which are equalities. Steps need `holding` too."""
        is_equality, no = rows[2], jnp.zeros(2 * len(bounds[0]), bool)
        is_held = jnp.concatenate([no, is_equality, jnp.zeros(len(curved), bool)])
        return cls(
            *bounds,
            *rows,
            Balance.of(jax.lax.stop_gradient(rows[0])),
            curved,
            is_held,
            jnp.zeros_like(is_equality),
            combinations(*jax.lax.stop_gradient((jnp.where(is_equality[:, None], rows[0], 0), rows[1]))),
        )

    @property
    def size(self) -> int:
        return len(self.lower)

    def split(self, entries: Array) -> tuple[Array, Array, Array]:
        """Those of the lower bounds, of the upper bounds and of the rows."""
        return entries[: self.size], entries[self.size : 2 * self.size], entries[2 * self.size :]

    def of_linear(self, entries: Array) -> Array:
        return entries[2 * self.size : 2 * self.size + len(self.bound)]

    def of_curved(self, entries: Array) -> Array:
        return entries[len(entries) - len(self.curved) :]

    def joined(self, lower: Array, upper: Array, linear: Array, curved: Array | float = 0) -> Array:
        return jnp.concatenate([lower, upper, linear, jnp.full(len(self.curved), curved, lower.dtype)])

    @property
    def is_fixed(self) -> Array:
        at_lower, at_upper, _ = self.split(self.is_held)
        return at_lower | at_upper

    @property
    def is_barrier(self) -> Array:
        """The constraints that keep some slack all along the path."""
        movable = ~self.is_fixed
        finite = (jnp.isfinite(self.lower) & movable, jnp.isfinite(self.upper) & movable)
        return self.joined(*finite, jnp.isfinite(self.bound), True) & ~self.is_held

    @property
    def is_enforced(self) -> Array:
        """The rows that each step has to keep at zero slack."""
        no = jnp.zeros(self.size, bool)
        return self.joined(no, no, self.of_linear(self.is_held) & ~self.is_redundant)

    def holding(self, is_held: Array, x: Array) -> tuple["System", RowSpace]:
        """The system with these constraints as equalities, and the span of its held rows. `x` is typical."""
        system = self._replace(is_held=is_held)
        held = self.of_linear(is_held)
        space = row_space(
            jnp.where(held[:, None] & ~system.is_fixed, self.matrix, 0), self.linear_slacks(x)[1]
        )
        return system._replace(is_redundant=held & ~space.is_independent), space

    def with_fixed_entries(self, x: Array) -> Array:
        at_lower, at_upper, _ = self.split(self.is_held)
        return jnp.where(at_lower, self.lower, jnp.where(at_upper, self.upper, x))

    def linear_slacks(self, x: Array) -> tuple[Array, Array]:
        """The slacks of the linear rows, and their rounding."""
        terms = jnp.abs(self.matrix) @ jnp.abs(x) + finite_part(jnp.abs(self.bound))
        # Terms that should all be zero are left with the rounding of a correction to the other entries.
        residue = eps(x) ** 0.5 * self.balance.rows * jnp.max(self.balance.columns * jnp.abs(x))
        residue = jnp.where(self.bound == 0, residue, 0)
        # A sum is added up as a tree. A product's error would grow with the length of a row of like terms.
        return self.bound - jnp.sum(self.matrix * x, axis=1), eps(x) * (terms + residue)

    def measure(self, x: Array) -> Measured:
        slacks, rounding = self.linear_slacks(x)
        found = [each.measure(x) for each in self.curved]
        values, normals, errors = (jnp.array([each[index] for each in found], x.dtype) for index in range(3))
        of_bounds = (eps(x) * finite_part(jnp.abs(bound)) for bound in (self.lower, self.upper))
        return Measured(
            jnp.concatenate([x - self.lower, self.upper - x, slacks, -values]),
            jnp.concatenate([*of_bounds, rounding, errors]),
            normals.reshape(len(found), len(x)),
        )

    def leeway(self, measured: Measured) -> Array:
        """The rounding by which membership is judged.

        An equality that is a combination of others cannot be met more closely than those allow.
        """
        inherited = self.combinations @ self.of_linear(measured.rounding)
        none = jnp.zeros_like(self.lower)
        return jnp.maximum(measured.rounding, self.joined(none, none, inherited))

    def violations(self, measured: Measured, roundings: float) -> Array:
        """The constraints that fail by more than this many roundings."""
        no, slacks = jnp.zeros(self.size, bool), measured.slacks
        excess = jnp.where(self.joined(no, no, self.is_equality), jnp.abs(slacks), -slacks)
        return ~((excess <= roundings * self.leeway(measured)) & (excess < jnp.inf))

    def satisfied_by(self, x: Array, roundings: float) -> Array:
        return ~jnp.any(self.violations(self.measure(x), roundings)) & jnp.all(jnp.isfinite(x))

    def row_normals(self, measured: Measured) -> Array:
        return jnp.concatenate([self.matrix, measured.normals])

    def rates(self, measured: Measured, step: Array) -> Array:
        """How quickly each slack falls along `step`."""
        return jnp.concatenate([-step, step, self.matrix @ step, measured.normals @ step])

    def pull_of_rows(self, measured: Measured, multipliers: Array) -> Array:
        """Σνᵢ∇hᵢ over the rows."""
        return self.of_linear(multipliers) @ self.matrix + self.of_curved(multipliers) @ measured.normals

    def pull(self, measured: Measured, multipliers: Array) -> Array:
        """Σνᵢ∇hᵢ over all constraints."""
        on_lower, on_upper, _ = self.split(multipliers)
        return self.pull_of_rows(measured, multipliers) + (on_upper - on_lower)

    def lagrangian_hessian(self, x: Array, multipliers: Array, of_objective: LinearMap) -> LinearMap:
        products = [each.hessian_operator(x) for each in self.curved]

        def product(vector: Array) -> Array:
            total = finite_part(of_objective(vector))
            for weight, each in zip(self.of_curved(multipliers), products, strict=True):
                total = total + weight * each(vector)
            return total

        return product
