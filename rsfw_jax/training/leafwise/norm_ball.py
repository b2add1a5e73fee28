"""Updates whose sum with the parameters is in the ball of a norm after the caller has rounded it."""

import abc
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...geometry.margins import NORM_ROUNDINGS
from ...inputs.layout import Layout
from ...linalg.vectors import divide, eps
from ..feasible_updates import next_margin, rounded
from ..leaves import widened

_LANDING_ROUNDINGS = 2


class NormBall(eqx.Module):
    """The leaves with ‖x − center‖ ≤ radius."""

    layout: Layout = eqx.field(static=True)
    radius: Array
    centers: Sequence[Array] | None

    @abc.abstractmethod
    def norm(self, offsets: list[Array]) -> Array:
        """The norm, or an upper bound on it, with a relative error of at most `roundings`·ε."""

    def entrywise_bound(self, offsets: list[Array]) -> Array:
        """A bound on the norm of any array, such as a rounding error, entrywise no larger than `offsets`."""
        return self.norm(offsets)

    @property
    def roundings(self) -> float:
        """The relative error of `norm` and of rounding a point of the ball, in units of ε."""
        return (NORM_ROUNDINGS + self.layout.size**0.25) / 2

    def safe_radius(self, margins: int = 2) -> Array:
        """The radius, reduced by `margins` times the rounding error of the norm."""
        return self.radius * (1 - margins * self.roundings * eps(self.radius))

    def offsets(self, params: Sequence[Array]) -> list[Array]:
        """x − center, in the working dtype."""
        wide = list(map(widened, params))
        offsets = wide if self.centers is None else map(jnp.subtract, wide, self.centers)
        return [each.astype(self.layout.dtype) for each in offsets]

    def feasible_updates(
        self, params: list[Array], targets: list[Array], is_usable: Array
    ) -> tuple[list[Array], Array]:
        """Updates that lead to the offsets `targets`, scaled until the rounded sum is inside.

        Also returns whether that was achieved. Unless `is_usable`, the updates are zero.
        """
        offsets = self.offsets(params)
        # The barrier keeps the compiler from computing the targets twice, with different rounding.
        targets = jax.lax.optimization_barrier(targets)
        length, distance = self.norm(targets), self.entrywise_bound(offsets)
        is_usable &= jnp.isfinite(length) | jnp.isinf(distance)
        # The update and its sum with x are each rounded, by up to ε‖x‖ even if x is far outside the ball.
        room = jnp.maximum(self.safe_radius() - _LANDING_ROUNDINGS * eps(distance) * distance, 0)
        aim = jnp.where(length <= room, 1, divide(room, length))

        def attempt(margin: Array) -> tuple[Array, list[Array]]:
            kept = aim * jnp.maximum(1 - margin, 0)
            return margin, [
                jnp.where(is_usable & jnp.isfinite(d), jnp.where(kept > 0, kept * target, 0) - d, 0).astype(
                    x.dtype
                )
                for target, d, x in zip(targets, offsets, params, strict=True)
            ]

        def must_retreat(state: tuple[Array, list[Array]]) -> Array:
            margin, updates = state
            sums = [rounded(widened(x) + widened(u), x.dtype) for x, u in zip(params, updates, strict=True)]
            return ~(self.norm(self.offsets(sums)) <= self.safe_radius(1)) & (margin <= 1) & is_usable

        margin, updates = attempt(jnp.zeros_like(aim))
        if self.centers is not None or set(self.layout.dtypes) != {self.layout.dtype}:
            # A coarser dtype or a far centre rounds by more, so there the sum itself is tested.
            margin, updates = jax.lax.while_loop(
                must_retreat, lambda state: attempt(next_margin(state[0], self.layout)), (margin, updates)
            )
        return updates, is_usable & (margin <= 1) & jnp.isfinite(distance)
