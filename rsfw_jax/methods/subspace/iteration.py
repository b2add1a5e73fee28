"""One step of random-subspace Frank-Wolfe: restrict to a section, solve there, lift the step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...linalg.lifted import Lifted
from ...objectives.structured import Evaluation
from ...runtime.keys import GENERATOR, as_threefry
from ...runtime.trees import all_finite, select
from ...sections.base import SectionFamily
from ...sections.problem import Position, Problem, value_scale
from ...sections.section import Move
from ...steps.base import Rule

# The `fold_in` index of the mini-batch key, far from the small ones that splitting a section's key uses.
_BATCH_STREAM = 2**31 - 1


class Iteration(NamedTuple):
    """A problem with the sections and the step rule that solve it."""

    problem: Problem
    sections: SectionFamily
    rule: Rule

    @property
    def tracks_value(self) -> bool:
        """Whether each step evaluates f at its end, which is expensive relative to a sampled gradient."""
        return self.problem.estimator.is_exact or self.rule.evaluates_objective


class MethodState(NamedTuple):
    """What the iteration carries from step to step, apart from the point.

    The optimizer's stored format has these field names.
    """

    num_steps: Array
    key_data: Array
    momentum: Array | None
    """The gradient estimator's memory."""
    sections: Any
    rule: Any


Memory = MethodState
"""The name of `MethodState` in pickles written by version 0.1."""


class Iterate(NamedTuple):
    point: Lifted
    evaluation: Evaluation
    initial_value: Array
    reference_value: Array
    """The value that sets the scale of rounding error: f(x₀), until a later point has been certified."""
    memory: MethodState

    @property
    def scale(self) -> Array:
        return value_scale(self.evaluation.value, self.reference_value)

    def position(self, problem: Problem) -> Position:
        step_index, partials = self.memory.num_steps, self.evaluation.partials
        return Position(problem, self.point, self.evaluation, step_index, self.scale, partials)


def first_iterate(iteration: Iteration, point: Lifted, evaluation: Evaluation, key: Array) -> Iterate:
    key, value = as_threefry(key), evaluation.value
    memory = MethodState(
        num_steps=jnp.int32(0),
        key_data=jax.random.key_data(key),
        momentum=iteration.problem.estimator.init_memory(point.vector),
        sections=(),
        rule=iteration.rule.init_memory(value.dtype),
    )
    iterate = Iterate(point, evaluation, value, value, memory)
    sections = iteration.sections.init_memory(iterate.position(iteration.problem), key)
    return iterate._replace(memory=memory._replace(sections=sections))


def advance(
    iteration: Iteration, iterate: Iterate, wanted_gap: Callable[[Array], Array] = jnp.zeros_like
) -> tuple[Iterate, Move, Array]:
    """One step. Returns the next iterate, the move, and whether it was finite and therefore taken.

    Unless the iteration `tracks_value`, the iterate keeps its old evaluation, and the move's is computed
    only if the caller reads it.
    """
    memory, evaluation, x = iterate.memory, iterate.evaluation, iterate.point.vector
    key = jax.random.fold_in(jax.random.wrap_key_data(memory.key_data, impl=GENERATOR), memory.num_steps)
    observed, estimates, momentum = iteration.problem.estimator.observe(
        x, evaluation.partials, memory.momentum, jax.random.fold_in(key, _BATCH_STREAM), memory.num_steps
    )
    position = iterate.position(iteration.problem)._replace(
        observed=observed, estimates=estimates, wanted_gap=wanted_gap
    )
    if not iteration.tracks_value:
        position = position._replace(evaluation=evaluation._replace(partials=observed))
    section, section_memory = iteration.sections.choose_section(position, memory.sections, key)
    move, rule_memory = iteration.rule.take_step(section, memory.rule)
    if iteration.tracks_value:
        evaluation = move.evaluation
    else:
        move = move._replace(slope=jnp.sum(move.point.vector), concave=jnp.bool(False))

    finite = all_finite((evaluation.value, move.slope, move.section_gap, estimates))
    point, evaluation, momentum, rule_memory = select(
        finite,
        (move.point, evaluation, momentum, rule_memory),
        (iterate.point, iterate.evaluation, memory.momentum, memory.rule),
    )
    section_memory = iteration.sections.record_move(section_memory, position, move)
    memory = MethodState(memory.num_steps + finite, memory.key_data, momentum, section_memory, rule_memory)
    return iterate._replace(point=point, evaluation=evaluation, memory=memory), move, finite
