"""The iteration as an optax transform."""

import inspect
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ..inputs import checks
from ..inputs.containers import is_table
from ..inputs.layout import Layout, flatten
from ..objectives.estimator import GradientEstimator
from ..objectives.function import FunctionObjective
from ..runtime.lifetimes import compiled
from ..runtime.precision import exact_arithmetic
from ..runtime.trees import select
from ..sections.base import SectionFamily, require_family
from ..sections.guided import Guided
from ..sets.base import ConvexSet, require_set
from ..solver.assembly import DEFAULT_SECTIONS, Specification, as_rule
from ..solver.iteration import Iterate, Method, MethodState, advance, first_iterate
from ..solver.status import Status, first_status, raise_on_bad_input
from ..steps.base import StepRule
from .feasible_updates import feasible_updates
from .rules import TrainingStep, WithoutValueFn, missing_argument

_STATE_FORMAT = 1
# A state that version 0.1 pickled looks for its class under this name.
sys.modules["rsfw_jax.solver.optimizer"] = sys.modules[__name__]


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
    memory: MethodState


def _unknown_value(x: Array) -> Array:
    return jnp.zeros((), x.dtype)


def _call(function: Callable[..., Any], keywords: dict[str, Any], params: Any) -> Any:
    return function(params, **keywords)


def _bound_value_fn(
    value_fn: Callable[..., Any], extras: dict[str, Any], layout: Layout
) -> FunctionObjective:
    """`value_fn` on flat vectors, given the extra arguments that its signature names, as optax does."""
    names = list(inspect.signature(value_fn).parameters)[1:]
    keywords = {name: extras[name] for name in names if name in extras}
    return FunctionObjective.tracing(jax.tree_util.Partial(_call, value_fn, keywords), (), layout)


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


def _begin(specification: Specification, x: Array, gradient: Array, key: Array) -> tuple[Method, Iterate]:
    """The method that sees the `gradient` which optax hands over, and its first iterate at `x`."""
    rule = specification.rule
    is_averaged = isinstance(specification.sections, Guided) and not (rule and rule.evaluates_objective)
    method = specification.build(x, GradientEstimator(lambda *_: gradient, is_averaged))
    point = method.problem.geometry.lift(method.problem.geometry.oracle.pull_inside(x))
    return method, first_iterate(method, point, method.problem.objective.evaluate(point), key)


@compiled
@exact_arithmetic
def _init(specification: Specification, x: Array, key: Array) -> tuple[OptimizerState, Status]:
    method, iterate = _begin(specification, x, x, key)
    state, fault = (
        OptimizerState(jnp.int32(_STATE_FORMAT), jnp.int32(0), iterate.memory),
        method.problem.geometry.fault,
    )
    return state, first_status((fault != 0, Status.INVALID_SET, fault))


@compiled
@exact_arithmetic
def _update(
    specification: Specification, layout: Layout, params: Any, gradient: Array, state: OptimizerState
) -> tuple[Any, OptimizerState]:
    method, iterate = _begin(specification, layout.flatten(params, "params"), gradient, jax.random.key(0))
    geometry = method.problem.geometry
    iterate, _, finite = advance(method, iterate._replace(memory=state.memory))
    usable = (geometry.fault == 0) & (method.rule.find_fault() == 0) & (state.format_version == _STATE_FORMAT)
    updates, inside = feasible_updates(geometry, layout, params, iterate.point.vector)
    updates = jax.tree.map(lambda update: jnp.where(usable, update, 0), updates)
    memory = select(finite & usable, iterate.memory, state.memory)
    return updates, OptimizerState(state.format_version, state.skipped + ~(finite & usable & inside), memory)


def optimizer(
    constraint: ConvexSet, *, sections: SectionFamily = DEFAULT_SECTIONS, step: Any = None, key: Any = 0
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

    def specify(layout: Layout, extras: dict[str, Any]) -> Specification:
        chosen, objective, value = rule, FunctionObjective(_unknown_value), extras.get("value")
        if rule is not None and rule.evaluates_objective:
            if extras.get("value_fn") is not None:
                objective = _bound_value_fn(checks.function(extras["value_fn"], "value_fn"), extras, layout)
            elif isinstance(rule, StepRule):
                chosen = WithoutValueFn(rule, None if value is None else checks.real_array(value, "value", 0))
            else:
                raise missing_argument(rule, "value_fn")
        return Specification.of(objective, constraint, sections, chosen, layout)

    def init(params: Any) -> Any:
        if not jax.tree.leaves(params):
            return optax.EmptyState()
        x, layout = _checked_layout(params)
        specification = Specification.of(
            FunctionObjective(_unknown_value), constraint, sections, rule, layout
        )
        state, status = _init(specification, x, checks.random_key(key))
        raise_on_bad_input(status)
        return state

    def update(updates: Any, state: Any, params: Any = None, **extras: Any) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("rsfw.optimizer needs the parameters: call update(gradients, state, params)")
        if not jax.tree.leaves(params):
            return updates, state
        _, layout = _checked_layout(params)
        _require_state_for(state, layout)
        gradient = layout.flatten(updates, "the gradient")
        return _update(specify(layout, extras), layout, params, gradient, state)

    return optax.GradientTransformationExtraArgs(init, update)
