"""Conjugate gradients for expensive products, with a Nyström preconditioner if convergence proves slow.

A sketch is too large to keep, so it serves one step. It starts with one block, since a few large eigenvalues
are often the only cause of ill-conditioning.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ....linalg.nystrom import BLOCK, NystromSketch
from ....linalg.trust_region import TrustRegionRun
from ....linalg.vectors import LinearMap, attainable_accuracy, plain_norm
from ....runtime.lanes import when
from ....runtime.work import EXPENSIVE_WORK
from ....sections.preconditioning import LEAST_SHARE_OF_BOUND, STALE_FACTOR
from ....sections.problem import Problem
from .model import Model

# A sketch holds at most `_SHARE_OF_WORK` of the numbers that a product reads, and at most `_MOST_NUMBERS`.
_SHARE_OF_WORK, _MOST_NUMBERS = 1 / 3, 1 << 25
# The rate of convergence is judged after this many products. Easy problems end within them.
_WINDOW = 16
# A sketch grows beyond one block if the run would otherwise take this share of the largest sketch's cost.
_SHARE_OF_COST = 0.5


def _remaining(products: Array | int, before: Array, gap: Array, wanted: Array) -> Array:
    """The products still needed to reach `wanted`, if `products` took the gap from `before` to `gap`."""
    return jnp.where(gap < before, products * jnp.log(gap / wanted) / jnp.log(before / gap), jnp.inf)


class Window(NamedTuple):
    """A stretch of unsketched products over which the rate is measured. It may span several steps."""

    products_left: Array
    """With none left, the next step is sketched."""
    first_gap: Array

    @classmethod
    def first(cls, gap: Array) -> "Window":
        return cls(jnp.int32(_WINDOW), gap)


class _Round(NamedTuple):
    run: TrustRegionRun
    sketch: NystromSketch
    multiplier: Array
    core: Array
    """The sketch's `core` (its Woodbury factor) for this `multiplier`."""


class SketchPlan(NamedTuple):
    most_blocks: int
    cost: int
    """The cost of sketching one block, in products."""

    @classmethod
    def of(cls, problem: Problem, like: Array, work: float) -> "SketchPlan | None":
        """The plan for the largest sketch that is cheaper to apply than a product of this `work`, or None."""
        size, rows = len(like), min(len(like), BLOCK)
        rank = int(min(work * _SHARE_OF_WORK, _MOST_NUMBERS) / size)
        if work < EXPENSIVE_WORK or rank < rows:
            return None
        return cls(min(rank // rows, -(-size // rows)), int(problem.product_work(like, rows) / work) + 1)

    def minimize(self, model: Model, hessian_times: LinearMap, budget: Array) -> tuple[TrustRegionRun, Array]:
        """Minimise `model` with a sketch. Returns the run and the sketch's number of blocks.

        The run is restarted at doubling intervals, so that the preconditioner follows the multiplier.
        `hessian_times` acts in the user's variables, where a ridge is a multiple of the identity.
        """
        ball, first = model.ball, model.ball.at_rest()
        metric, zero = 1 / (ball.weights * ball.axes), jnp.zeros_like(ball.length)
        model = model._replace(small_residual=attainable_accuracy(zero) * plain_norm(first.direction))

        def one_round(state: _Round) -> _Round:
            run, sketch, multiplier, core = state
            remaining = _remaining(
                run.products, model.gap_of(first), model.gap_of(run), model.small_gap(zero)
            )
            is_slow = run.products + remaining > _SHARE_OF_COST * self.cost * self.most_blocks
            blocks = jnp.where(run.products == 0, 1, jnp.where(is_slow, self.most_blocks, 0))
            # Under vmap a round runs for all lanes, also for those that have ended.
            grows = (sketch.blocks < blocks) & ~sketch.is_enough & is_unfinished(state)
            # While the point is well inside, the length of the gradient bounds the multiplier.
            latest = jnp.maximum(run.multiplier, LEAST_SHARE_OF_BOUND * plain_norm(run.gradient))
            sketch = when(
                grows, lambda old: old.grown(hessian_times, latest * metric, grows * blocks), sketch
            )
            is_stale = grows | ~(jnp.abs(jnp.log(latest / multiplier)) < math.log(STALE_FACTOR))
            multiplier, core = when(
                is_stale, lambda _: (latest, sketch.core(latest * metric)), (multiplier, core)
            )
            precondition = ball.fixed(sketch.inverse(core, multiplier * metric))
            inwards = precondition(run.direction, ball.point + run.step, multiplier)[1]
            run = model.minimize(
                run,
                precondition=precondition,
                budget=jnp.minimum(run.products + jnp.maximum(run.products, _WINDOW), budget),
                continues=False,
                bend=(inwards, model.product(inwards)),
            )
            return _Round(run, sketch, multiplier, core)

        def is_unfinished(state: _Round) -> Array:
            return ~state.run.done & (state.run.products < budget)

        empty = NystromSketch.empty(self.most_blocks, ball.point)
        start = _Round(first, empty, zero, jnp.zeros((empty.rank, empty.rank), zero.dtype))
        run, sketch, *_ = jax.lax.while_loop(is_unfinished, one_round, start)
        return run, sketch.blocks

    def after(
        self, window: Window, products: Array, blocks: Array, spent: Array, gap: Array, wanted: Array
    ) -> Window:
        """The window after a step that took `products` and sketched `blocks`.

        `spent` counts the products of the whole run, and `gap` is the final gap of the step's model.
        """
        left, cost = window.products_left - products, blocks * self.cost
        is_slow = _remaining(_WINDOW, window.first_gap, gap, wanted) > self.cost + _WINDOW
        after_plain = jnp.where(left > 0, left, jnp.where(is_slow, 0, _WINDOW))
        # A sketch cheaper than a window is redone at once. One that did not help waits for `spent` products.
        helped = products <= self.cost * self.most_blocks + 2 * _WINDOW
        after_sketch = jnp.where(helped, jnp.where(cost < _WINDOW, 0, _WINDOW), spent)
        products_left = jnp.where(window.products_left <= 0, after_sketch, after_plain)
        return Window(products_left.astype(jnp.int32), jnp.where(left > 0, window.first_gap, gap))
