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
from ..linalg.arrays import exact_arithmetic
from ..linalg.layout import Layout, flatten
from ..objectives.base import function_model
from ..objectives.model import Model
from ..sections.base import FamilyChoice, require_family
from ..sections.guided import Guided
from ..sets.base import ConvexSet, require_set
from ..sets.geometry import Geometry
from ..steps.base import Rule
from ..steps.formulas import Scheduled
from .assembly import as_rule, assemble
from .iteration import Iterate, Memory, Method, advance, first_iterate
from .minimize import DEFAULT_SECTIONS
from .status import Status, raise_on_bad_input

_STATE_FORMAT = 1


class OptimizerState(NamedTuple):
    """Arrays of fixed shapes and types.

    Attributes:
        format_version: The layout of this state, for those who store it.
        skipped: Updates that made no step because the gradient, the objective or a setting was unusable.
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


def _default_schedule(step: Array) -> Array:
    """The open-loop rule, entered late enough that the first step does not discard the initialisation."""
    return 2 / (step + 20)


def _call(function: Callable[..., Any], keywords: dict[str, Any], params: Any) -> Any:
    return function(params, **keywords)


def _bound_value_fn(
    value_fn: Callable[..., Any], extras: dict[str, Any], layout: Layout
) -> Callable[[Array], Array]:
    """`value_fn` on flat vectors, given the extra arguments that its signature names, as optax does."""
    names = list(inspect.signature(value_fn).parameters)[1:]
    keywords = {name: extras[name] for name in names if name in extras}
    return function_model(jax.tree_util.Partial(_call, value_fn, keywords), (), layout)


def _rounded(value: Array, dtype: Any) -> Array:
    """`value` as `dtype` would hold it. XLA is free to skip a cast to 16 bits and back, but not this."""
    limits = jnp.finfo(dtype)
    return jax.lax.reduce_precision(value, limits.nexp, limits.nmant)


def _feasible_updates(geometry: Geometry, layout: Layout, params: Any, target: Array) -> Any:
    """Updates towards `target` whose sum with `params`, rounded as optax rounds it, is in the set."""
    wide = Layout(layout.structure, layout.shapes, (layout.dtype,) * len(layout.shapes))
    old = wide.unflatten(layout.flatten(params, "params"))
    dtypes = jax.tree.unflatten(layout.structure, layout.dtypes)
    outward = geometry.from_center(target)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        margin = jnp.minimum(state[0], 1)
        new = wide.unflatten(target - margin * outward)
        updates = jax.tree.map(lambda new, old, dtype: _rounded(new - old, dtype), new, old, dtypes)
        landed = jax.tree.map(lambda update, old, dtype: _rounded(old + update, dtype), updates, old, dtypes)
        done = geometry.contains_surely(wide.flatten(landed, "params")) | (margin == 1)
        return jnp.maximum(4 * margin, first_margin), wide.flatten(updates, "updates"), done

    first_margin = max(float(jnp.finfo(dtype).eps) for dtype in layout.dtypes) / 4
    start = (jnp.zeros((), target.dtype), target, jnp.bool(False))
    return layout.unflatten(jax.lax.while_loop(lambda state: ~state[2], attempt, start)[1])


def _iterate_at(method: Method, x: Array, key: Array) -> Iterate:
    point, _ = method.problem.geometry.settle(x, method.problem.lift_point)
    return first_iterate(method, point, method.problem.objective.evaluate(point), key)


@eqx.filter_jit
@exact_arithmetic
def _init(method: Method, x: Array, key: Array) -> tuple[OptimizerState, Status]:
    method = method.prepared(x)
    state = OptimizerState(jnp.int32(_STATE_FORMAT), jnp.int32(0), _iterate_at(method, x, key).memory)
    return state, Status(
        jnp.where(method.problem.geometry.is_valid(), Status.SUCCESS.code, Status.INVALID_SET.code)
    )


@eqx.filter_jit
@exact_arithmetic
def _update(method: Method, layout: Layout, params: Any, state: OptimizerState) -> tuple[Any, OptimizerState]:
    x = layout.flatten(params, "params")
    method = method.prepared(x)
    geometry = method.problem.geometry
    iterate = _iterate_at(method, x, jax.random.key(0))._replace(memory=state.memory)
    iterate, _, finite = advance(method, iterate, track_value=False)
    usable = geometry.is_valid() & method.rule._is_valid()
    updates = _feasible_updates(geometry, layout, params, iterate.point.vector)
    updates = jax.tree.map(lambda update: jnp.where(usable, update, 0), updates)
    return updates, OptimizerState(state.format_version, state.skipped + ~(finite & usable), iterate.memory)


def optimizer(
    constraint: ConvexSet, *, sections: FamilyChoice = DEFAULT_SECTIONS, step: Any = None, key: Any = 0
) -> optax.GradientTransformationExtraArgs:
    """RSFW as an optax transform. It takes gradients, so it goes last in a chain, with no learning rate before it.

    After `optax.apply_updates` the parameters are in the set, rounding included. Parameters that
    start outside it are pulled inside by the first update. A gradient that is not finite makes no
    step and is counted in the state's `skipped`.

    Args:
        constraint: The set, which sees all the parameters as one flat vector.
        sections: `Guided()` spans the gradient, the normal, the momentum and its random rows.
            `Haar(d)` gives the paper's method.
        step: A constant in [0, 1], an optax schedule or a step rule. None is 2/(k + 20) for guided
            sections and `OpenLoop()` for the others. Rules that search or use curvature need
            `value_fn` in `update`.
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
    rule: Rule | None = (
        as_rule(step) if step is not None else Scheduled(_default_schedule) if guided else None
    )
    needs_value_fn = rule is not None and rule._evaluates_objective

    def method_for(gradient: Array, value_fn: Callable[[Array], Array] | None, layout: Layout) -> Method:
        objective = _GivenGradient(gradient, value_fn, averaged=guided and not needs_value_fn)
        return assemble(objective, constraint, sections, rule, layout)

    def init(params: Any) -> Any:
        if not jax.tree.leaves(params):
            return optax.EmptyState()
        x, layout = flatten(params, "params")
        state, status = _init(method_for(x, None, layout), x, checks.random_key(key))
        raise_on_bad_input(status)
        return state

    def update(updates: Any, state: Any, params: Any = None, **extras: Any) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("rsfw.optimizer needs the parameters: call update(gradients, state, params)")
        if not jax.tree.leaves(params):
            return updates, state
        _, layout = flatten(params, "params")
        value_fn = None
        if needs_value_fn:
            if extras.get("value_fn") is None:
                raise ValueError(
                    f"{type(rule).__name__} evaluates the objective: pass value_fn=... to update"
                )
            value_fn = _bound_value_fn(extras["value_fn"], extras, layout)
        return _update(
            method_for(layout.flatten(updates, "the gradient"), value_fn, layout), layout, params, state
        )

    return optax.GradientTransformationExtraArgs(init, update)
