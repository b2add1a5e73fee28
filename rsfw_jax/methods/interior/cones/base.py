"""What the interior-point method needs of each kind of cone."""

import abc
import dataclasses
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array


class Pair(NamedTuple):
    """Slacks and their multipliers, or changes in both. At a solution they are complementary."""

    s: Array
    z: Array


def least_weight(like: Array) -> float:
    """The weight of a row that constrains nothing: tiny, but with a finite inverse and square root."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.75


class ConeNewton(Protocol):
    """Complementarity, linearised and with the slacks eliminated.

    For each `rotated` row it reads J·dx − dy/weight = shift, where dy is the change in the row's multiplier.
    An infinite weight holds the row as an equality.
    """

    @property
    def weights(self) -> Array: ...

    def rotated(self, rows: Array) -> Array:
        """The rows of a Jacobian, in the basis in which the scaling is diagonal."""

    def shift(self, target: Array, predictor: Pair) -> Array:
        """The right-hand side for a step towards s·z = target, with Mehrotra's correction for `predictor`."""

    def direction(self, target: Array, predictor: Pair, multiplier_change: Array) -> Pair:
        """The changes in the slacks and multipliers for that step, given the solved `multiplier_change`."""


@dataclasses.dataclass(frozen=True)
class Cone(abc.ABC):
    """Many constraints of one kind, on the entries `span` of the vector of all constraints' values.

    Each constraint has two eigenvalues, which for an interval are the slacks of its two sides. Masks such as
    `is_active` have an entry for each eigenvalue, and shape (2, count).
    """

    span: slice

    @property
    @abc.abstractmethod
    def degree(self) -> Array:
        """The degree of the cone: s·z on the central path, divided by the barrier parameter."""

    @abc.abstractmethod
    def slacks(self, values: Array) -> Array:
        """The slacks s of these constraint values."""

    @abc.abstractmethod
    def multipliers(self, z: Array) -> Array:
        """The weights y of the values in the Lagrangian f + y·values."""

    @abc.abstractmethod
    def duals(self, multipliers: Array) -> Array:
        """The inverse of `multipliers`, projected on the cone."""

    @abc.abstractmethod
    def eigenvalues(self, pair: Pair) -> Pair:
        """The eigenvalues of s and z, ordered so that complementary ones are paired."""

    @abc.abstractmethod
    def least_weights(self, pair: Pair) -> Array:
        """For each row, the least curvature z/s that the barrier gives it."""

    @abc.abstractmethod
    def centred(self, values: Array, margin: Array, barrier: Array) -> Pair:
        """A pair on the central path whose slacks are those of the values, raised to the `margin`."""

    @abc.abstractmethod
    def shrinkage(self, pair: Pair, change: Pair) -> Array:
        """The reciprocals of the step sizes at which s and z reach the boundary; ≤ 0 if they never do."""

    @abc.abstractmethod
    def on_face(self, pair: Pair, values: Array, is_active: Array) -> Pair:
        """The pair with the multipliers of the inactive constraints set to zero."""

    @abc.abstractmethod
    def supported(self, z: Array) -> Array:
        """The active set that these multipliers imply: where they are positive."""

    @abc.abstractmethod
    def revised(self, z: Array, values: Array, allowed: Array, is_active: Array) -> Array:
        """The new active set: drop negative multipliers, and add constraints violated beyond `allowed`."""

    def with_true_slacks(self, pair: Pair, values: Array) -> Pair:
        """The slack reset of Nocedal and Wright's section 19.3, applied only where it changes s little."""
        return pair

    @abc.abstractmethod
    def linearise(
        self, pair: Pair, values: Array, rounding: Array, is_active: Array, is_polishing: Array
    ) -> ConeNewton:
        """Complementarity linearised at an interior pair or, when polishing, the active set as equalities."""
