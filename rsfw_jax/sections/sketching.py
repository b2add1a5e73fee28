"""When a run of conjugate gradients on dear products should pay for a Nyström preconditioner.

The run is watched in windows of products. A sketch is made when a window's rate of convergence shows that
more products remain than the sketch costs. It is too large to keep, and serves one step. A small one is tried
before a much larger one, since a few steep axes are often all that is wrong.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..runtime.trees import select
from .problem import Problem

# A sketch holds at most this share of the numbers that a product reads, and at most this many in all.
_SHARE_OF_WORK, _MOST_NUMBERS = 1 / 3, 1 << 25
# Below these the sketch would only add to the compile time.
_LEAST_WORK, _LOWEST_RANK = 1e6, 128
# A sketch of this many times the lowest rank is made only after one of the lowest has proved too small.
_WORTH_A_TRIAL = 4
# With dense data, so many rows of a block cost as much as one product alone. Sparse data gain nothing.
_ROWS_PER_PRODUCT = 10
# The rows of the block whose work tells which it is.
_TRIAL_ROWS = 64
# A window is this share of a sketch's cost, and long enough for easy problems to end within it.
_WINDOW_SHARE, _SHORTEST_WINDOW = 0.3, 24


class Watch(NamedTuple):
    products_left: Array
    """In this window. With none left, the next step is sketched."""
    first_gap: Array
    """The gap at the start of the window."""
    is_on_trial: Array
    """Whether the next sketch is the small one."""


class SketchPlan(eqx.Module):
    rank: int = eqx.field(static=True)
    cost: int = eqx.field(static=True)
    """In products."""
    trial: "SketchPlan | None" = None

    @classmethod
    def of(cls, problem: Problem, like: Array, work: float) -> "SketchPlan | None":
        """The largest sketch that costs less to apply than a product of this `work`, if that is of use."""
        size = len(like)
        rank = min(int(min(work * _SHARE_OF_WORK, _MOST_NUMBERS) / size), size)
        if work < _LEAST_WORK or rank < min(size, _LOWEST_RANK):
            return None
        of_row = max(problem.product_work(like, _TRIAL_ROWS) / _TRIAL_ROWS, work / _ROWS_PER_PRODUCT)

        def cost(rank: int) -> int:
            return int((rank * of_row + 2 * size * rank**2 / _ROWS_PER_PRODUCT) / work)

        is_large = rank >= _WORTH_A_TRIAL * _LOWEST_RANK
        return cls(rank, cost(rank), cls(_LOWEST_RANK, cost(_LOWEST_RANK)) if is_large else None)

    @property
    def window(self) -> int:
        return int(max(_WINDOW_SHARE * self.cost, _SHORTEST_WINDOW))

    @property
    def rows(self) -> int:
        """The cached rows that take as much memory. A sweep holds more copies of those than of a sketch."""
        return self.rank // 4

    @property
    def trial_budget(self) -> int:
        """The products of a step with the small sketch, which take the place of the rest of a window."""
        return max(self.window - _SHORTEST_WINDOW, _SHORTEST_WINDOW)

    def first_watch(self, gap: Array) -> Watch:
        return Watch(jnp.int32((self.trial or self).window), gap, jnp.bool(self.trial is not None))

    def after(
        self, watch: Watch, products: Array, spent: Array, gaps: tuple[Array, Array], wanted: Array
    ) -> Watch:
        """The watch after a step of so many `products`, in a run that has `spent` so many in all.

        `gaps` are those of the step's model, before and after.
        """
        before, gap = gaps
        as_large = self._after(watch, products, spent, gap, wanted)
        if self.trial is None:
            return as_large
        has_failed = (products >= self.trial_budget) & self._is_slow(products, before, gap, wanted)
        after_trial = Watch(jnp.int32(0), gap, ~has_failed)
        after_plain = self.trial._after(watch, products, spent, gap, wanted)
        as_small = select(watch.products_left <= 0, after_trial, after_plain)
        return select(watch.is_on_trial, as_small, as_large)

    def _is_slow(self, products: Array | int, before: Array, gap: Array, wanted: Array) -> Array:
        """Whether, at the rate of the last `products`, more remain than this sketch costs."""
        return products * jnp.log(gap / wanted) > self.cost * jnp.log(before / gap)

    def _after(self, watch: Watch, products: Array, spent: Array, gap: Array, wanted: Array) -> Watch:
        was_sketched, left = watch.products_left <= 0, watch.products_left - products
        is_slow = self._is_slow(self.window, watch.first_gap, gap, wanted)
        after_plain = jnp.where(left > 0, left, jnp.where(is_slow, 0, self.window))
        # A sketch that is cheaper than a window is simply made again. One that did not help has to wait.
        helped = products <= self.cost + self.window
        after_sketch = jnp.where(helped, 0 if self.cost < self.window else self.window, spent)
        products_left = jnp.where(was_sketched, after_sketch, after_plain).astype(jnp.int32)
        return Watch(products_left, jnp.where(left > 0, watch.first_gap, gap), watch.is_on_trial)
