"""One update of the parameters that share a set, or that are free."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..driver.assembly import Specification
from ..inputs.layout import Layout
from ..methods.subspace.iteration import Iterate, Iteration, MethodState, advance, first_iterate
from ..objectives.estimator import GradientEstimator, momentum_weight
from ..runtime.devices.placement import num_devices, spread_zeros
from ..runtime.keys import GENERATOR
from ..runtime.lifetimes import compiled
from ..runtime.precision import exact_arithmetic
from ..runtime.trees import cast, select
from ..sections.guided import Guided
from ..steps.formulas import Scheduled
from .feasible_updates import feasible_updates
from .leafwise.base import LeafwiseSet, Leaves, Schedule
from .leafwise.scaling import default_learning_rate
from .leaves import joined, pieces, updated

# Beyond this many entries, the copies that stacking needs would cost an entrywise step more than it saves.
_LARGEST_STACKED = 1 << 17


class Outcome(NamedTuple):
    updates: list[Array]
    memory: MethodState
    """Its momentum has the form in which it was given: one flat vector, or a list like the leaves."""
    succeeded: Array


class Conditions(NamedTuple):
    """What is known before any part takes its step."""

    is_finite: Array
    """Whether the whole gradient is finite. If not, parameters are only pulled inside."""
    is_usable: Array
    """Whether the state has the current format. If not, nothing moves."""


class LeafwisePart(eqx.Module):
    """A set whose step works on the leaves in their own shapes."""

    layout: Layout = eqx.field(static=True)
    region: LeafwiseSet
    keeps_vertex: bool = eqx.field(static=True, default=False)
    """Whether its state has room for a vertex. That is never read, but stored states of `Bounds` hold one."""

    def start(self, params: list[Array], key_data: Array) -> tuple[Any, Any, Array]:
        """The first memories of the sections and of the rule, and the set's fault."""
        vertex = spread_zeros(self.layout.size, self.layout.dtype, params) if self.keeps_vertex else ()
        return vertex, (), _find_fault(self.region)

    @property
    def is_worth_stacking(self) -> bool:
        return not self.region.is_entrywise or self.layout.size <= _LARGEST_STACKED


@compiled
@exact_arithmetic
def _find_fault(region: LeafwiseSet) -> Array:
    return region.find_fault()


class Rate(NamedTuple):
    """What sets the length of the leafwise steps in one working dtype."""

    share: Scheduled | None
    """The Frank-Wolfe step's size. None stands for the scaled step."""
    learning_rate: Any
    """The scaled step's learning rate: a scalar, a traced schedule, or None for the default."""

    def at(self, index: Array, dtype: Any) -> tuple[Array, Array]:
        """The step size or learning rate at step `index`, and whether it is valid."""
        if self.share is None:
            rate = default_learning_rate(index, dtype) if self.learning_rate is None else self.learning_rate
            size = rate(index) if callable(rate) else rate
            return size, (size >= 0) & jnp.isfinite(size)
        schedule = self.share.schedule
        return jnp.clip(
            schedule(index) if callable(schedule) else schedule, 0, 1
        ), self.share.find_fault() == 0


class PartArrays(NamedTuple):
    """A leafwise part with its arrays. The momentum is one flat vector, or a list like the leaves."""

    part: LeafwisePart
    params: list[Array]
    gradients: list[Array]
    momentum: Any


def _leafwise_update(
    own: PartArrays, rate: Rate, index: Array, conditions: Conditions
) -> tuple[list[Array], Any, Array, Array]:
    (layout, region), stored = (own.part.layout, own.part.region), own.momentum
    size, is_valid = rate.at(index, layout.dtype)
    is_usable = conditions.is_usable & is_valid & (region.find_fault() == 0)
    moves = is_usable & conditions.is_finite & ~jnp.isnan(size)
    weight, gradients = momentum_weight(index, layout.dtype), cast(own.gradients, layout.dtype)

    def averaged(old: Array, new: Array) -> Array:
        return jnp.where(moves, old + weight * (new - old), old)

    momentum = updated(stored, gradients, averaged)
    if isinstance(stored, list):
        means = cast(momentum, layout.dtype)
    elif num_devices() > 1:  # `pieces` of the new momentum would leave it replicated in the state.
        means = updated(pieces(stored, layout), gradients, averaged)
    else:
        means = pieces(momentum, layout)
    leaves, schedule = Leaves(own.params, means, gradients), Schedule(size, weight, moves, is_usable)
    updates, is_inside = region.updates(leaves, schedule)
    return updates, momentum, moves, moves & is_inside


def _unstacked(tree: Any, count: int) -> list[Any]:
    """The `count` slices of `tree`. The barrier hides the indices, so XLA compiles one kernel for all."""
    tree, indices = jax.lax.optimization_barrier((tree, list(np.arange(count, dtype=np.uint32))))
    return [
        jax.tree.map(functools.partial(jax.lax.dynamic_index_in_dim, index=index, keepdims=False), tree)
        for index in indices
    ]


@compiled
@exact_arithmetic
def update_together(
    group: list[PartArrays], rate: Rate, index: Array, conditions: Conditions
) -> tuple[list[tuple[list[Array], Any]], Array, Array]:
    """The updates and momenta of parts that differ only in their values, from one trace of their step.

    Also returns the new count of steps, and whether all of them succeeded.
    """
    update = functools.partial(_leafwise_update, rate=rate, index=index, conditions=conditions)
    if len(group) == 1:
        updates, momentum, moves, succeeded = update(group[0])
        return [(updates, momentum)], index + moves, succeeded
    *stacked, moves, succeeded = jax.vmap(update)(jax.tree.map(lambda *arrays: jnp.stack(arrays), *group))
    return _unstacked(tuple(stacked), len(group)), index + jnp.all(moves), jnp.all(succeeded)


class SectionPart(eqx.Module):
    """Any set, sections and rule: one step of the solver's iteration on the flattened part."""

    layout: Layout = eqx.field(static=True)
    specification: Specification

    def _begin(self, x: Array, gradient: Array, key_data: Array) -> tuple[Iteration, Iterate]:
        """The iteration that uses the `gradient` given to `update`, and its first iterate at `x`."""
        rule, key = self.specification.rule, jax.random.wrap_key_data(key_data, impl=GENERATOR)
        is_averaged = isinstance(self.specification.sections, Guided) and not (
            rule and rule.evaluates_objective
        )
        iteration = self.specification.build(x, GradientEstimator(lambda *_: gradient, is_averaged))
        point = iteration.problem.geometry.lift(iteration.problem.geometry.oracle.pull_inside(x))
        return iteration, first_iterate(iteration, point, iteration.problem.objective.evaluate(point), key)

    @compiled
    @exact_arithmetic
    def start(self, params: list[Array], key_data: Array) -> tuple[Any, Any, Array]:
        """The first memories of the sections and of the rule, and the set's fault."""
        x = joined(params, self.layout.dtype)
        iteration, iterate = self._begin(x, x, key_data)
        return iterate.memory.sections, iterate.memory.rule, jnp.asarray(iteration.problem.geometry.fault)

    @compiled
    @exact_arithmetic
    def update(
        self, params: list[Array], gradients: list[Array], memory: MethodState, conditions: Conditions
    ) -> Outcome:
        layout, stored = self.layout, memory.momentum
        gradient = jnp.where(conditions.is_finite, joined(gradients, layout.dtype), jnp.nan)
        iteration, iterate = self._begin(joined(params, layout.dtype), gradient, memory.key_data)
        flat = memory._replace(momentum=joined(stored, layout.dtype)) if isinstance(stored, list) else memory
        iterate, _, finite = advance(iteration, iterate._replace(memory=flat))
        geometry = iteration.problem.geometry
        usable = conditions.is_usable & (geometry.fault == 0) & (iteration.rule.find_fault() == 0)
        tree = jax.tree.unflatten(layout.structure, params)
        updates, inside = feasible_updates(geometry, layout, tree, iterate.point.vector)
        new: Any = select(finite & usable, iterate.memory, flat)
        if isinstance(stored, list):
            new = new._replace(momentum=updated(stored, pieces(new.momentum, layout), lambda _, mean: mean))
        leaves = [jnp.where(usable, update, 0) for update in jax.tree.leaves(updates)]
        return Outcome(leaves, new, finite & usable & inside)
