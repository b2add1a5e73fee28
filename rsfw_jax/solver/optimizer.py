"""The iteration as an optax transform."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array

from ..linalg import checks
from ..linalg.arrays import exact_arithmetic, select
from ..linalg.containers import is_table
from ..linalg.layout import Layout, flatten
from ..linalg.lifetimes import compiled
from ..objectives.base import function_model
from ..objectives.model import Model
from ..sections.base import FamilyChoice, require_family
from ..sections.guided import Guided
from ..sets.base import ConvexSet, require_set
from ..steps.base import StepRule
from .assembly import DEFAULT_SECTIONS, as_rule, assemble
from .feasible_updates import feasible_updates
from .iteration import Iterate, Memory, Method, advance, first_iterate
from .optimizer_rules import TrainingStep, WithoutValueFn, missing_argument
from .status import Status, raise_on_bad_input

_STATE_FORMAT = 1


class OptimizerState(NamedTuple):
    """Arrays of fixed shapes and types.

    Attributes:
        format_version: The layout of this state, for those who store it.
        skipped: Updates that failed: the gradient, the objective or a setting was unusable, or the
            parameters' dtype was too coarse to land in the set.
        memory: The step count, key, momentum and step rule's estimate.
    """

    format_version: Array
    skipped: Array
    memory: Memory


class _GivenGradient(Model):
    """An objective known by the gradient that optax hands over, and perhaps by `value_fn`."""

    given: Array
    value_fn: Callable[[Array], Array] | None
    averaged: bool = eqx.field(static=True)
    is_stochastic = True

    @property
    def needs_averaging(self) -> bool:
        return self.averaged

    def __call__(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype) if self.value_fn is None else self.value_fn(x)

    def sample_gradient(self, x: Array, key: Array, step: Array) -> Array:
        return self.given


def _call(function: Callable[..., Any], keywords: dict[str, Any], params: Any) -> Any:
    return function(params, **keywords)


def _bound_value_fn(
    value_fn: Callable[..., Any], extras: dict[str, Any], layout: Layout
) -> Callable[[Array], Array]:
    """`value_fn` on flat vectors, given the extra arguments that its signature names, as optax does."""
    names = list(inspect.signature(value_fn).parameters)[1:]
    keywords = {name: extras[name] for name in names if name in extras}
    return function_model(jax.tree_util.Partial(_call, value_fn, keywords), (), layout)


def _checked_layout(params: Any) -> tuple[Array, Layout]:
    x, layout = flatten(params, "params")
    layout.require_real("optimizer", "keep real and imaginary parts as two parameters, or use minimize")
    for leaf in jax.tree.leaves(params):
        if is_table(leaf):
            raise TypeError(
                f"params holds a {type(leaf).__name__}, which optax cannot update; use .to_numpy()"
            )
        if not (hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)):
            raise TypeError(
                f"params must hold floating-point arrays, not {getattr(leaf, 'dtype', type(leaf).__name__)}; "
                "leave other leaves out with optax.masked or a filter"
            )
    return x, layout


def _require_state_for(state: Any, layout: Layout) -> None:
    if not isinstance(state, OptimizerState):
        raise TypeError(f"state must come from this optimizer's init, but is a {type(state).__name__}")
    version = checks.concrete(state.format_version)
    if version is not None and version != _STATE_FORMAT:
        raise ValueError(f"state has format {version}, but this version of rsfw_jax reads {_STATE_FORMAT}")
    momentum = state.memory.momentum
    assert momentum is not None
    if (momentum.shape, momentum.dtype) != (layout.flat.shape, layout.dtype):
        raise ValueError(
            f"state is for {momentum.size} parameters in {momentum.dtype}, "
            f"but there are {layout.size} in {layout.dtype}"
        )


def _iterate_at(method: Method, x: Array, key: Array) -> Iterate:
    point, _ = method.problem.geometry.settle(x, method.problem.lift_point)
    return first_iterate(method, point, method.problem.objective.evaluate(point), key)


@compiled
@exact_arithmetic
def _init(method: Method, x: Array, key: Array) -> tuple[OptimizerState, Status]:
    method = method.prepared(x)
    state = OptimizerState(jnp.int32(_STATE_FORMAT), jnp.int32(0), _iterate_at(method, x, key).memory)
    return state, Status(
        jnp.where(method.problem.geometry.is_valid(), Status.SUCCESS.code, Status.INVALID_SET.code)
    )


@compiled
@exact_arithmetic
def _update(method: Method, layout: Layout, params: Any, state: OptimizerState) -> tuple[Any, OptimizerState]:
    x = layout.flatten(params, "params")
    method = method.prepared(x)
    geometry = method.problem.geometry
    iterate = _iterate_at(method, x, jax.random.key(0))._replace(memory=state.memory)
    iterate, _, finite = advance(method, iterate, track_value=False)
    usable = geometry.is_valid() & method.rule._is_valid() & (state.format_version == _STATE_FORMAT)
    updates, inside = feasible_updates(geometry, layout, params, iterate.point.vector)
    updates = jax.tree.map(lambda update: jnp.where(usable, update, 0), updates)
    memory = select(finite & usable, iterate.memory, state.memory)
    return updates, OptimizerState(state.format_version, state.skipped + ~(finite & usable & inside), memory)


def optimizer(
    constraint: ConvexSet, *, sections: FamilyChoice = DEFAULT_SECTIONS, step: Any = None, key: Any = 0
) -> optax.GradientTransformationExtraArgs:
    """RSFW as an optax transform. It goes last in a chain, with no learning rate or change of sign.

    After `optax.apply_updates` the parameters are in the set, rounding included. Parameters that
    start outside it are pulled inside by the first update. A gradient that is not finite makes no
    step and is counted in the state's `skipped`.

    Args:
        constraint: The set, which sees all the parameters as one flat vector.
        sections: `Guided()` spans the gradient, the normal, the momentum and its random rows.
            `Haar(d)` gives the paper's method.
        step: A constant in [0, 1], an optax schedule or a step rule. For guided sections None is
            4/(k + 40), shortened where the set is large beside the parameters; for the others it is
            `OpenLoop()`. Rules that search or use curvature need `value_fn` in `update`.
        key: An integer seed or a JAX key.

    Example:
        >>> import jax.numpy as jnp, optax
        >>> import rsfw_jax as rsfw
        >>> transform, params = rsfw.optimizer(rsfw.Ball(1.0)), jnp.array([3.0, 4.0])
        >>> updates, state = transform.update(jnp.ones(2), transform.init(params), params)
        >>> bool(jnp.linalg.norm(optax.apply_updates(params, updates)) <= 1)
        True
    """
    require_set(constraint)
    guided = isinstance(require_family(sections), Guided)
    rule = as_rule(step) if step is not None else TrainingStep() if guided else None

    def method_for(gradient: Array, layout: Layout, extras: dict[str, Any]) -> Method:
        chosen, value_fn, value = rule, None, extras.get("value")
        if rule is not None and rule._evaluates_objective:
            if extras.get("value_fn") is not None:
                value_fn = _bound_value_fn(checks.function(extras["value_fn"], "value_fn"), extras, layout)
            elif isinstance(rule, StepRule):
                chosen = WithoutValueFn(rule, None if value is None else checks.real_array(value, "value", 0))
            else:
                raise missing_argument(rule, "value_fn")
        objective = _GivenGradient(gradient, value_fn, averaged=guided and value_fn is None)
        return assemble(objective, constraint, sections, chosen, layout)

    def init(params: Any) -> Any:
        if not jax.tree.leaves(params):
            return optax.EmptyState()
        x, layout = _checked_layout(params)
        method = assemble(_GivenGradient(x, None, averaged=guided), constraint, sections, rule, layout)
        state, status = _init(method, x, checks.random_key(key))
        raise_on_bad_input(status)
        return state

    def update(updates: Any, state: Any, params: Any = None, **extras: Any) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("rsfw.optimizer needs the parameters: call update(gradients, state, params)")
        if not jax.tree.leaves(params):
            return updates, state
        _, layout = _checked_layout(params)
        _require_state_for(state, layout)
        method = method_for(layout.flatten(updates, "the gradient"), layout, extras)
        return _update(method, layout, params, state)

    return optax.GradientTransformationExtraArgs(init, update)
