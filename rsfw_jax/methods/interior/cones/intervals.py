"""The cone of nonnegative slacks, for variables and rows with a lower and an upper bound (their sides).

Slacks s and multipliers z have shape (2, count): the lower sides, then the upper ones. An equality counts as
an upper side that is always active, and whose multiplier may have either sign.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ....linalg.vectors import divide
from .base import Cone, ConeNewton, Pair, least_weight


def _signed(entries: Array) -> Array:
    """The pair (−entries, entries): by how much a change in the values lowers the slack of each side."""
    return jnp.stack([-entries, entries])


def _net(sides: Array) -> Array:
    return sides[1] - sides[0]


class IntervalNewton(NamedTuple):
    pair: Pair
    residual: Array
    """The true slack minus s. On the sides that are held as equalities, s is zero."""
    is_barrier: Array
    is_held: Array

    @property
    def _ratios(self) -> Array:
        return jnp.where(self.is_barrier, self.pair.z / self.pair.s, 0)

    @property
    def weights(self) -> Array:
        total = jnp.maximum(self._ratios[0] + self._ratios[1], least_weight(self.residual))
        return jnp.where(self.is_held[0] | self.is_held[1], jnp.inf, total)

    def rotated(self, rows: Array) -> Array:
        return rows

    def _products(self, target: Array, predictor: Pair) -> Array:
        """The change in s·z that the step aims at."""
        return target - predictor.s * predictor.z - self.pair.s * self.pair.z

    def _at_rest(self, target: Array, predictor: Pair) -> Array:
        """The change in z if the values stay as they are."""
        change = (self._products(target, predictor) - self.pair.z * self.residual) / self.pair.s
        return jnp.where(self.is_barrier, change, 0)

    def shift(self, target: Array, predictor: Pair) -> Array:
        held = _net(jnp.where(self.is_held, self.residual, 0))
        return held - _net(self._at_rest(target, predictor)) / self.weights

    def direction(self, target: Array, predictor: Pair, multiplier_change: Array) -> Pair:
        at_rest, ratios = self._at_rest(target, predictor), self._ratios
        shares = jnp.where(self.is_held, 1, divide(ratios, ratios[0] + ratios[1]))
        # With only one side the bracket is exactly zero, so that no digit of `multiplier_change` is lost.
        dz = (at_rest - shares * _signed(_net(at_rest))) + shares * _signed(multiplier_change)
        ds = divide(self._products(target, predictor) - self.pair.s * dz, self.pair.z)
        return Pair(jnp.where(self.is_barrier, ds, 0), dz)


@dataclasses.dataclass(frozen=True)
class Intervals(Cone):
    lower: Array
    upper: Array

    @property
    def is_equality(self) -> Array:
        is_equal = self.lower == self.upper
        return jnp.stack([jnp.zeros_like(is_equal), is_equal])

    @property
    def is_inequality(self) -> Array:
        return jnp.isfinite(jnp.stack([self.lower, self.upper])) & (self.lower != self.upper)

    @property
    def degree(self) -> Array:
        return jnp.sum(self.is_inequality, dtype=self.lower.dtype)

    def slacks(self, values: Array) -> Array:
        slacks = jnp.stack([values - self.lower, self.upper - values])
        return jnp.where(self.is_inequality | self.is_equality, slacks, 0)

    def multipliers(self, z: Array) -> Array:
        return _net(z)

    def duals(self, multipliers: Array) -> Array:
        z = _signed(multipliers)
        return jnp.where(self.is_equality, z, jnp.where(self.is_inequality, jnp.maximum(z, 0), 0))

    def eigenvalues(self, pair: Pair) -> Pair:
        return pair

    def least_weights(self, pair: Pair) -> Array:
        ratios = divide(pair.z, pair.s)
        return ratios[0] + ratios[1]

    def centred(self, values: Array, margin: Array, barrier: Array) -> Pair:
        s = jnp.maximum(self.slacks(values), jnp.minimum(margin, (self.upper - self.lower) / 4))
        return Pair(jnp.where(self.is_inequality, s, 0), jnp.where(self.is_inequality, barrier / s, 0))

    def shrinkage(self, pair: Pair, change: Pair) -> Array:
        rates = jnp.maximum(-change.s / pair.s, -change.z / pair.z)
        return jnp.where(self.is_inequality, rates, 0)

    def on_face(self, pair: Pair, values: Array, is_active: Array) -> Pair:
        return Pair(jnp.zeros_like(pair.s), jnp.where(is_active | self.is_equality, pair.z, 0))

    def supported(self, z: Array) -> Array:
        return self.is_inequality & (z > 0)

    def revised(self, z: Array, values: Array, allowed: Array, is_active: Array) -> Array:
        return self.is_inequality & jnp.where(is_active, z >= 0, self.slacks(values) < -allowed)

    def with_true_slacks(self, pair: Pair, values: Array) -> Pair:
        slacks = self.slacks(values)
        is_near = self.is_inequality & (slacks > pair.s / 2) & (slacks < 2 * pair.s)
        return pair._replace(s=jnp.where(is_near, slacks, pair.s))

    def linearise(
        self, pair: Pair, values: Array, rounding: Array, is_active: Array, is_polishing: Array
    ) -> ConeNewton:
        residual = self.slacks(values) - pair.s
        return IntervalNewton(
            pair,
            jnp.where(jnp.abs(residual) > rounding, residual, 0),
            is_barrier=self.is_inequality & ~is_polishing,
            is_held=self.is_equality | (is_active & is_polishing),
        )
