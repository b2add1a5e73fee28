"""Second-order cones ‖u‖ ≤ t, with the scaling of Nesterov and Todd.

Slacks and multipliers have a row (u, t) for each cone. Its eigenvalues are t ± ‖u‖.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ....geometry.margins import SUM_ROUNDINGS
from ....linalg.vectors import divide, eps, plain_norm
from .base import Cone, ConeNewton, Pair, least_weight


def _joined(u: Array, t: Array) -> Array:
    return jnp.concatenate([u, t[:, None]], axis=1)


def _reflected(points: Array) -> Array:
    return _joined(-points[:, :-1], points[:, -1])


def _dot(left: Array, right: Array) -> Array:
    return jnp.sum(left * right, axis=1)


def _eigenvalues(points: Array) -> Array:
    length = plain_norm(points[:, :-1])
    return jnp.stack([points[:, -1] + length, points[:, -1] - length])


def _determinant(points: Array) -> Array:
    """t² − ‖u‖² for points in the cone, kept positive where rounding has lost the smaller eigenvalue."""
    largest, smallest = _eigenvalues(points)
    return largest * jnp.maximum(smallest, eps(points) * largest)


def _product(left: Array, right: Array) -> Array:
    """The Jordan product."""
    return _joined(left[:, -1:] * right[:, :-1] + right[:, -1:] * left[:, :-1], _dot(left, right))


def _quotient(points: Array, divisor: Array) -> Array:
    """The Jordan quotient: the w whose Jordan product with `divisor` is `points`."""
    t = _dot(_reflected(divisor), points) / _determinant(divisor)
    return _joined((points[:, :-1] - t[:, None] * divisor[:, :-1]) / divisor[:, -1:], t)


class Frame(NamedTuple):
    """An orthonormal basis for each cone: the directions orthogonal to its `axis`, then (±axis, 1)/√2."""

    axis: Array

    @classmethod
    def along(cls, u: Array) -> "Frame":
        length = plain_norm(u)[:, None]
        return cls(jnp.where(length > 0, divide(u, length), jnp.arange(u.shape[1]) == 0))

    def _reflect(self, u: Array) -> Array:
        """Householder's reflection, which takes the axis to ± the last unit vector."""
        last = self.axis[:, -1]
        normal = self.axis.at[:, -1].add(jnp.where(last < 0, -1, 1))[:, :, None]
        return u - normal * (jnp.sum(normal * u, axis=1) / (1 + jnp.abs(last))[:, None])[:, None]

    def rotated(self, rows: Array) -> Array:
        """The coordinates of points, or of a Jacobian's columns. The leading axes run over the rows."""
        count, width = self.axis.shape
        columns = rows.reshape(count, width + 1, -1)
        u, t = columns[:, :-1], columns[:, -1:]
        along = jnp.sum(self.axis[:, :, None] * u, axis=1, keepdims=True)
        pieces = self._reflect(u)[:, :-1], 0.5**0.5 * (t + along), 0.5**0.5 * (t - along)
        return jnp.concatenate(pieces, axis=1).reshape(rows.shape)

    def restored(self, coordinates: Array) -> Array:
        """The points with these coordinates."""
        plus, minus = 0.5**0.5 * coordinates[:, -2], 0.5**0.5 * coordinates[:, -1]
        across = self._reflect(_joined(coordinates[:, :-2], 0 * plus)[:, :, None])[:, :, 0]
        return _joined(across + (plus - minus)[:, None] * self.axis, plus + minus)

    def spread(self, across: Array, of_eigenvalues: Array) -> Array:
        """A value per coordinate: `across` for those orthogonal to the axis, then `of_eigenvalues`."""
        count, width = self.axis.shape
        return jnp.concatenate(
            [jnp.broadcast_to(across[:, None], (count, width - 1)), of_eigenvalues.T], axis=1
        )


class SecondOrderNewton(NamedTuple):
    pair: Pair
    slacks: Array
    frame: Frame
    scaling: Array
    """The eigenvalues of the matrix W with W·z = W⁻¹·s."""
    face_weights: Array
    is_polishing: Array

    @property
    def weights(self) -> Array:
        weights = jnp.where(self.is_polishing, self.face_weights, self.scaling**-2)
        return jnp.maximum(weights, least_weight(weights)).ravel()

    def rotated(self, rows: Array) -> Array:
        return self.frame.rotated(rows)

    def _scaled(self, points: Array, power: int) -> Array:
        return self.frame.restored(self.scaling**power * self.frame.rotated(points))

    def _at_rest(self, target: Array, predictor: Pair) -> Array:
        """The change in s if z stays as it is."""
        aim = (-_product(self._scaled(predictor.s, -1), self._scaled(predictor.z, 1))).at[:, -1].add(target)
        return self._scaled(_quotient(aim, self._scaled(self.pair.z, 1)), 1) - self.pair.s

    def shift(self, target: Array, predictor: Pair) -> Array:
        aim = jnp.where(self.is_polishing, 0, self.pair.s + self._at_rest(target, predictor))
        shift = self.frame.rotated(aim - self.slacks)
        return jnp.where(self.is_polishing & (self.face_weights == 0), 0, shift).ravel()

    def direction(self, target: Array, predictor: Pair, multiplier_change: Array) -> Pair:
        change = multiplier_change.reshape(self.slacks.shape)
        ds = self._at_rest(target, predictor) + self.frame.restored(self.scaling**2 * change)
        return Pair(jnp.where(self.is_polishing, 0, ds), -self.frame.restored(change))


@dataclasses.dataclass(frozen=True)
class SecondOrder(Cone):
    """Cones of one `width`. s is on the boundary if its smaller eigenvalue is active, at the apex if both."""

    width: int

    @property
    def degree(self) -> Array:
        return jnp.asarray((self.span.stop - self.span.start) // self.width)

    def slacks(self, values: Array) -> Array:
        return values.reshape(-1, self.width)

    def multipliers(self, z: Array) -> Array:
        return -z.ravel()

    def duals(self, multipliers: Array) -> Array:
        z = -self.slacks(multipliers)
        (largest, smallest), u = jnp.maximum(_eigenvalues(z), 0), Frame.along(z[:, :-1]).axis
        return _joined((largest - smallest)[:, None] * u, largest + smallest) / 2

    def eigenvalues(self, pair: Pair) -> Pair:
        return Pair(_eigenvalues(pair.s), _eigenvalues(pair.z)[::-1])

    def least_weights(self, pair: Pair) -> Array:
        s, z = self.eigenvalues(pair)
        return jnp.repeat(divide(jnp.maximum(z[0], 0), s[0]), self.width)

    def centred(self, values: Array, margin: Array, barrier: Array) -> Pair:
        s = self.slacks(values)
        length = plain_norm(s[:, :-1])
        s = s.at[:, -1].max(length + jnp.maximum(margin, eps(s) ** 0.25 * length))
        return Pair(s, barrier * _reflected(s) / _determinant(s)[:, None])

    def shrinkage(self, pair: Pair, change: Pair) -> Array:
        points, changes = jnp.concatenate(pair), jnp.concatenate(change)
        determinant = _determinant(points)
        slope, bend = (_dot(_reflected(changes), each) / determinant for each in (points, changes))
        return jnp.sqrt(jnp.maximum(slope**2 - bend, 0)) - slope

    def face_frame(self, z: Array, values: Array, is_active: Array) -> Frame:
        """The frame along the slack, or opposite to the multiplier if the slack is at the apex."""
        u = jnp.where(is_active[0][:, None], 0, self.slacks(values)[:, :-1])
        return Frame.along(u - eps(u) ** 0.75 * divide(z[:, :-1], plain_norm(z)[:, None]))

    def on_face(self, pair: Pair, values: Array, is_active: Array) -> Pair:
        frame = self.face_frame(pair.z, values, is_active)
        z = frame.restored(jnp.where(frame.spread(is_active[0], is_active), frame.rotated(pair.z), 0))
        return Pair(self.slacks(values), z)

    def supported(self, z: Array) -> Array:
        largest, smallest = _eigenvalues(z)
        return jnp.stack([smallest > eps(z) ** 0.5 * largest, largest > 0])

    def revised(self, z: Array, values: Array, allowed: Array, is_active: Array) -> Array:
        s, z = self.eigenvalues(Pair(self.slacks(values), z))
        # A slack that is at the apex has no normal, so it is held there until its multiplier leaves the cone.
        limits = plain_norm(self.slacks(allowed)) * jnp.array([[1], [-1]], s.dtype)
        at_apex, on_boundary = jnp.where(is_active, z >= -SUM_ROUNDINGS * eps(z) * z[1], s < limits)
        return jnp.stack([at_apex & on_boundary, on_boundary])

    def linearise(
        self, pair: Pair, values: Array, rounding: Array, is_active: Array, is_polishing: Array
    ) -> ConeNewton:
        s_size, z_size = (jnp.sqrt(_determinant(each)) for each in pair)
        s, z = pair.s / s_size[:, None], pair.z / z_size[:, None]
        point = (s + _reflected(z)) * ((2 + 2 * jnp.maximum(_dot(s, z), 1)) ** -0.5)[:, None]
        stretch = jnp.maximum(_eigenvalues(point)[0], 1)
        face = self.face_frame(pair.z, values, is_active)
        frame = Frame(jnp.where(is_polishing, face.axis, Frame.along(point[:, :-1]).axis))
        scaling = frame.spread(jnp.ones_like(stretch), jnp.stack([stretch, 1 / stretch]))
        # On the boundary, the weight across the axis is the multiplier times the cone's curvature.
        slacks = self.slacks(values)
        bend = divide(_eigenvalues(pair.z)[0], jnp.maximum(_eigenvalues(slacks)[0], 0), jnp.inf)
        across = jnp.where(is_active[0], jnp.inf, jnp.where(is_active[1], bend, 0))
        face_weights = frame.spread(across, jnp.where(is_active, jnp.full_like(bend, jnp.inf), 0))
        return SecondOrderNewton(
            pair, slacks, frame, jnp.sqrt(s_size / z_size)[:, None] * scaling, face_weights, is_polishing
        )
