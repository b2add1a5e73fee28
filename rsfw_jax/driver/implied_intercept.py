"""A `LinearModel` whose intercept is free, solved as a problem in its coefficients alone."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from ..composite.product import Product
from ..inputs.layout import Layout
from ..objectives.linear_model import LinearModel
from ..runtime.trees import replaced
from ..sets.base import ConvexSet
from .solution import Solution


@dataclasses.dataclass(frozen=True)
class ImpliedIntercept:
    """What is needed to put the intercept back."""

    layout: Layout
    pair: Any
    """The structure of the `Product`'s two entries, and so of the multiplier."""

    def centred(self, specification: Any) -> Any:
        return replaced(specification, objective=specification.objective.centred())

    def completed(self, solution: Solution, model: Any) -> Solution:
        """Restore the intercept and the user's structure. `solution.x` holds the flat coefficients."""
        intercept = jnp.where(jnp.isfinite(solution.value), model.implied_intercept(solution.x), 0)
        return dataclasses.replace(
            solution,
            x=self.layout.unflatten(jnp.concatenate([solution.x, intercept])),
            multiplier=self.pair.unflatten([solution.multiplier, None]),
        )


def without_free_intercept(
    fun: Any, constraint: Any, layout: Layout
) -> tuple[LinearModel, ConvexSet, Layout, ImpliedIntercept] | None:
    """The objective, set and layout of the coefficients, or None for any other kind of problem."""
    if not (
        isinstance(fun, LinearModel) and fun.intercept and fun.is_convex and isinstance(constraint, Product)
    ):
        return None
    sets = constraint.sets
    if not (isinstance(sets, tuple | list) and len(sets) == 2 and sets[0] is not None and sets[1] is None):
        return None
    # Both raise if the variable does not suit them.
    fun.conformed_to(layout)
    constraint.parts(layout.numbered)
    return (
        fun.with_implied_intercept(),
        sets[0] if isinstance(sets[0], ConvexSet) else Product(sets[0]),
        layout.children()[0],
        ImpliedIntercept(layout, jax.tree.structure(sets, is_leaf=lambda node: node is not sets)),
    )
