"""The one iteration: restrict to a section, solve there, lift the step."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ..linalg.arrays import select
from ..linalg.lifted import Lifted
from ..objectives.model import Evaluation
from ..sections.base import Family
from ..sections.problem import Position, Problem, value_scale
from ..sections.section import Move
from ..steps.base import Rule

# Threefry gives a lane of a vmap the same draws as the run on its own.
_GENERATOR = "threefry2x32"
# Far from the small indices that splitting a section's key would use.
_BATCH_STREAM = 2**31 - 1


class Method(eqx.Module):
    """A problem with the sections and the step rule that solve it."""

    problem: Problem
    sections: Family
    rule: Rule

    def prepared(self, start: Array) -> "Method":
        return Method(
            self.problem.prepared(start, self.sections._calls_full_oracle), self.sections, self.rule
        )


class Memory(NamedTuple):
    """What the iteration carries from step to step, apart from the point."""

    num_steps: Array
    key_data: Array
    momentum: Array | None
    sections: Any
    rule: Any


class Iterate(NamedTuple):
    point: Lifted
    evaluation: Evaluation
    initial_value: Array
    reference_value: Array
    """The value from which rounding is measured: f(x₀), until a later point has been certified."""
    memory: Memory

    @property
    def scale(self) -> Array:
        return value_scale(self.evaluation.value, self.reference_value)


def all_finite(tree: Any) -> Array:
    return functools.reduce(jnp.logical_and, (jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(tree)))


def first_iterate(method: Method, point: Lifted, evaluation: Evaluation, key: Array) -> Iterate:
    is_threefry = jax.random.key_impl(key) == _GENERATOR
    zero, value = jnp.int32(0), evaluation.value
    position = Position(method.problem, point, evaluation, evaluation.partials, None, zero, jnp.abs(value))
    memory = Memory(
        num_steps=zero,
        key_data=jax.random.key_data(key) if is_threefry else jax.random.bits(key, (2,), jnp.uint32),
        momentum=jnp.zeros_like(point.vector) if method.problem.objective.is_stochastic else None,
        sections=method.sections._start(position, key),
        rule=method.rule._start(value.dtype),
    )
    return Iterate(point, evaluation, value, value, memory)


def _observe(method: Method, iterate: Iterate, key: Array) -> Position:
    objective, memory, evaluation = method.problem.objective, iterate.memory, iterate.evaluation
    observed, estimates = evaluation.partials, None
    if memory.momentum is not None:
        sample = objective.sample_gradient(iterate.point.vector, key, memory.num_steps)
        # The weights of Mokhtari, Hassani and Karbasi, under which the mean's error tends to zero.
        weight = jnp.minimum(4 / (memory.num_steps.astype(sample.dtype) + 8) ** (2 / 3), 1)
        momentum = memory.momentum + weight * (sample - memory.momentum)
        observed, estimates = momentum if objective.needs_averaging else sample, jnp.stack([momentum, sample])
        if not method.rule._evaluates_objective:
            evaluation = evaluation._replace(partials=observed)
    return Position(
        method.problem, iterate.point, evaluation, observed, estimates, memory.num_steps, iterate.scale
    )


def advance(method: Method, iterate: Iterate, track_value: bool) -> tuple[Iterate, Move, Array]:
    """One step. Returns the next iterate, the move, and whether it was finite and therefore taken.

    A stochastic objective is evaluated at the new point only if `track_value` or the rule needs it.
    """
    memory = iterate.memory
    step_key = jax.random.fold_in(
        jax.random.wrap_key_data(memory.key_data, impl=_GENERATOR), memory.num_steps
    )
    position = _observe(method, iterate, jax.random.fold_in(step_key, _BATCH_STREAM))
    section, section_memory = method.sections._section(position, memory.sections, step_key)
    move, rule_memory = method.rule._move(section, memory.rule)
    if position.estimates is not None and not (track_value or method.rule._evaluates_objective):
        move = move._replace(evaluation=iterate.evaluation, slope=jnp.sum(move.point.vector))

    finite = all_finite((move.evaluation.value, move.slope, move.section_gap, position.estimates))
    momentum = None if position.estimates is None else position.estimates[0]
    point, evaluation, momentum, rule_memory = select(
        finite,
        (move.point, move.evaluation, momentum, rule_memory),
        (iterate.point, iterate.evaluation, memory.momentum, memory.rule),
    )
    section_memory = method.sections._record(section_memory, position, move)
    memory = Memory(memory.num_steps + finite, memory.key_data, momentum, section_memory, rule_memory)
    return iterate._replace(point=point, evaluation=evaluation, memory=memory), move, finite
