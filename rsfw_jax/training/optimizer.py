"""The optax transform. A *part* is a group of leaves that share one set, or that are free."""

import collections
import functools
import sys
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ..composite.linear import Bounds
from ..composite.product import Product
from ..driver.assembly import DEFAULT_SECTIONS, as_rule
from ..inputs import checks
from ..inputs.layout import Layout
from ..methods.status import Status, first_status, raise_on_bad_input
from ..methods.subspace.iteration import MethodState
from ..runtime.devices.manual_axes import varying_along, varying_axes
from ..runtime.devices.placement import (
    accepts_explicit_sharding,
    call_keeping_placement,
    num_devices,
    spread_zeros,
)
from ..runtime.keys import GENERATOR, as_threefry
from ..runtime.lifetimes import compiled
from ..runtime.precision import exact_arithmetic
from ..sections.base import SectionFamily, require_family
from ..sets.base import ConvexSet, require_set
from .factored import with_factor
from .leaves import checked_layout, has_entries, pieces, widened
from .parts import Conditions, PartArrays, update_together
from .plan import Plan, UpdateContext, members

_STATE_FORMAT = 1
# States that versions 0.1 and 0.2 pickled look for their classes under these names.
sys.modules["rsfw_jax.solver.optimizer"] = sys.modules[__name__]
sys.modules["rsfw_jax.solver.iteration"] = sys.modules[MethodState.__module__]


class OptimizerState(NamedTuple):
    """The transform's state: arrays of fixed shapes and types.

    Attributes:
        format_version: The layout of this state, for those who store it.
        skipped: Updates that failed: the gradient, the objective or a setting was unusable, or the
            parameters' dtype was too coarse to land in the set.
        memory: The step count, key, momentum and step rule's estimate. The momentum is one flat vector,
            or for a `Product` a pytree like the parameters.
    """

    format_version: Array
    skipped: Array
    memory: MethodState


def _new_state(plan: Plan, key_data: Array, momentum: Any, memories: list[Any]) -> OptimizerState:
    """The state at step 0. `memories` holds, for each part, the memories of its sections and its rule.

    Orbax restores a stored state only into the same structure and shapes, so those for a single set must not
    change between releases.
    """
    sections, rule = zip(*memories, strict=True) if isinstance(plan.constraint, Product) else memories[0]
    memory = MethodState(jnp.int32(0), key_data, momentum, sections, rule)
    return OptimizerState(jnp.int32(_STATE_FORMAT), jnp.int32(0), memory)


def _outline(plan: Plan, placeholder: Any) -> OptimizerState:
    """The state's structure, with `placeholder` where it is like the parameters, for `tree_map_params`."""
    leaf: Any = jnp.int32(0)
    sections = () if type(plan.sections).init_memory is SectionFamily.init_memory else leaf
    rule = () if plan.rule is None else plan.rule.init_memory(jnp.float32)
    memories = [
        (leaf if isinstance(member, Bounds) else (), ()) if plan.is_leafwise(member) else (sections, rule)
        for member in plan.sets
    ]
    return _new_state(plan, leaf, placeholder if isinstance(plan.constraint, Product) else leaf, memories)


def _momentum_dtype(leaf: Any) -> Any:
    return jnp.float64 if jax.dtypes.canonicalize_dtype(leaf.dtype) == jnp.float64 else jnp.float32


def _key_of_part(plan: Plan, key_data: Array, index: int) -> Array:
    if not isinstance(plan.constraint, Product) or plan.is_leafwise(plan.sets[index]):
        return key_data
    return jax.random.key_data(jax.random.fold_in(jax.random.wrap_key_data(key_data, impl=GENERATOR), index))


def _init(plan: Plan, key: Array, params: Any) -> OptimizerState:
    layout, leaves = checked_layout(params), jax.tree.leaves(params)
    key_data = jnp.copy(jax.random.key_data(key))  # Donating the state must not delete the caller's key.
    memories: list[Any] = [((), ())] * len(plan.sets)
    for index, (span, own) in enumerate(plan.spans(params)):
        if own is not None:
            part: Any = plan.part(plan.sets[index], own, None)
            *memories[index], fault = accepts_explicit_sharding(type(part).start)(
                part, leaves[span], _key_of_part(plan, key_data, index)
            )
            raise_on_bad_input(first_status((fault != 0, Status.INVALID_SET, fault)))
    if isinstance(plan.constraint, Product):
        momentum = jax.tree.map(lambda leaf: jnp.zeros_like(leaf, _momentum_dtype(leaf)), params)
    else:
        momentum = spread_zeros(layout.size, layout.dtype, params)
    # Inside `shard_map` the state has the type that an update gives it, so that a loop can carry it.
    state = _new_state(plan, key_data, momentum, memories)
    return varying_along(varying_axes((params, plan.sets, state)), state)


def _require_state_for(plan: Plan, state: Any, layout: Layout) -> None:
    if not isinstance(state, OptimizerState):
        raise TypeError(f"state must come from this optimizer's init, but is a {type(state).__name__}")
    version = checks.concrete(state.format_version)
    if version is not None and version != _STATE_FORMAT:
        raise ValueError(f"state has format {version}, but this version of rsfw_jax reads {_STATE_FORMAT}")
    found = checked_layout(state.memory.momentum)
    shapes = layout.shapes if isinstance(plan.constraint, Product) else (layout.flat.shape,)
    if (found.size, found.dtype) != (layout.size, layout.dtype):
        raise ValueError(
            f"state is for {found.size} parameters in {found.dtype}, "
            f"but there are {layout.size} in {layout.dtype}"
        )
    if found.shapes != shapes or (
        isinstance(plan.constraint, Product) and len(state.memory.rule) != len(plan.sets)
    ):
        raise ValueError("state is for other shapes or another set; a Product's comes from its own init")


@compiled
@exact_arithmetic
def _conditions(groups: list[list[list[Array]]], format_version: Array) -> Conditions:
    """Check the gradient and the state's format. `groups` holds the gradients of the parts, by group."""
    # A sum is finite only if its terms are, and takes less time than testing each.
    sums = [
        jax.vmap(jnp.sum)(widened(jnp.stack(alike))) if len(alike) > 1 else jnp.sum(widened(alike[0]))[None]
        for group in groups
        for alike in zip(*group, strict=True)
    ]
    # One reduction, since XLA would copy a chain of `&` into the kernel of every leaf.
    return Conditions(jnp.all(jnp.isfinite(jnp.concatenate(sums))), format_version == _STATE_FORMAT)


@compiled
@exact_arithmetic
def _tally(skipped: Array, counts: list[Array], successes: list[Array]) -> tuple[Array, Array]:
    return skipped + ~functools.reduce(jnp.logical_and, successes), functools.reduce(jnp.minimum, counts)


def _groups(parts: dict[int, PartArrays]) -> list[list[int]]:
    """The parts that step together. Stacking leaves that are sharded in different ways would move them."""
    groups, is_spread = collections.defaultdict(list), num_devices(list(parts.values())) > 1
    for index, own in parts.items():
        arrays, structure = jax.tree.flatten(own)
        form = structure, *((each.shape, each.dtype) for each in arrays)
        groups[form if own.part.is_worth_stacking and not is_spread else index].append(index)
    return list(groups.values())


def _update(plan: Plan, params: Any, state: OptimizerState, gradients: list[Array], extras: Any) -> Any:
    """The updates and the new state. Parts step in turn, and a `value_fn` sees the earlier parts' steps."""
    (leaves, structure), memory = jax.tree.flatten(params), state.memory
    is_product, spans = isinstance(plan.constraint, Product), plan.spans(params)
    stored = jax.tree.leaves(memory.momentum)
    momenta: list[Any] = [stored[span] for span, _ in spans] if is_product else [memory.momentum]
    memories = list(zip(memory.sections, memory.rule, strict=True)) if is_product else [memory[-2:]]
    updates: list[list[Array]] = [
        [] if own else list(map(jnp.zeros_like, leaves[span])) for span, own in spans
    ]
    parts: dict[int, Any] = {
        index: PartArrays(
            plan.part(plan.sets[index], layout, None),  # type: ignore[arg-type]
            leaves[span],
            gradients[span],
            momenta[index],
        )
        for index, (span, layout) in enumerate(spans)
        if layout and plan.is_leafwise(plan.sets[index])
    }
    groups, tallies = _groups(parts), []
    others = [[index] for index in range(len(spans)) if index not in parts]
    conditions = _conditions(
        [[gradients[spans[index][0]] for index in group] for group in groups + others], state.format_version
    )
    for group in groups:
        rate = plan.rate(plan.sets[group[0]], parts[group[0]].part.layout)
        found, *tally = update_together([parts[index] for index in group], rate, memory.num_steps, conditions)
        tallies.append(tally)
        for index, pair in zip(group, found, strict=True):
            updates[index], momenta[index] = pair
    for index, (span, layout) in enumerate(spans):
        if layout is None or index in parts:
            continue
        before = functools.partial(
            optax.apply_updates, leaves[: span.start], jax.tree.leaves(updates[:index])
        )
        context = UpdateContext(extras, structure, before, leaves[span.stop :])
        part: Any = plan.part(plan.sets[index], layout, context)
        own = MethodState(
            memory.num_steps, _key_of_part(plan, memory.key_data, index), momenta[index], *memories[index]
        )
        updates[index], own, succeeded = part.update(leaves[span], gradients[span], own, conditions)
        momenta[index], memories[index] = own.momentum, own[-2:]
        tallies.append([own.num_steps, succeeded])
    skipped, num_steps = _tally(state.skipped, *map(list, zip(*tallies, strict=True)))
    momentum = jax.tree.unflatten(jax.tree.structure(memory.momentum), jax.tree.leaves(momenta))
    memory = MethodState(
        num_steps, memory.key_data, momentum, *(zip(*memories, strict=True) if is_product else memories[0])
    )
    return jax.tree.unflatten(structure, jax.tree.leaves(updates)), OptimizerState(
        state.format_version, skipped, memory
    )


def _gradient_leaves(gradient: Any, layout: Layout) -> list[Array]:
    leaves = jax.tree.leaves(gradient)
    if [getattr(leaf, "shape", None) for leaf in leaves if isinstance(leaf, jax.Array)] == list(
        layout.shapes
    ):
        return leaves
    return pieces(layout.flatten(gradient, "the gradient"), layout)


def _warn_of_a_coarse_radius(member: ConvexSet | None) -> None:
    dtype = getattr(getattr(member, "radius", None), "dtype", None)
    if dtype in (jnp.bfloat16, jnp.float16):
        warnings.warn(
            f"The radius is in {dtype}, which may have rounded it up. If it comes from "
            "optax.inject_hyperparams, give that hyperparam_dtype=jnp.float32.",
            stacklevel=3,
        )


def optimizer(
    constraint: ConvexSet,
    *,
    sections: SectionFamily = DEFAULT_SECTIONS,
    step: Any = None,
    key: Any = 0,
    learning_rate: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """RSFW as an optax transform. It goes last in a chain, with no change of sign before it.

    After `optax.apply_updates` the parameters are in the set, rounding included. Parameters that
    start outside it are pulled inside by the first update. A gradient that is not finite makes no
    step and is counted in the state's `skipped`.

    Args:
        constraint: A set, which sees all the parameters as one flat vector, or a `Product`, which gives
            each part a set or leaves it free.
        sections: `Guided()` follows the momentum and the normal. `Haar(d)` gives the paper's method.
        step: The share of the way to the section's vertex: a constant in [0, 1], an optax schedule or a
            step rule. Rules that search or use curvature need `value_fn` in `update`. With guided sections
            None is a scaled step with a learning rate, for the sets that docs/optax.md lists, and in
            other sets 4/(k + 40), shortened where the set is large. With other sections it is `OpenLoop()`.
        key: An integer seed or a JAX key.
        learning_rate: A constant or a schedule for the scaled step, which free parts always take. It is
            relative to the size of a usual initialisation. None is 0.05/(1 + k/300), after a short warm-up.

    Example:
        >>> import jax.numpy as jnp, optax
        >>> import rsfw_jax as rsfw
        >>> transform, params = rsfw.optimizer(rsfw.Ball(1.0)), jnp.array([3.0, 4.0])
        >>> updates, state = transform.update(jnp.ones(2), transform.init(params), params)
        >>> bool(jnp.linalg.norm(optax.apply_updates(params, updates)) <= 1)
        True
    """
    sets = [member and with_factor(member) for member, _ in members(require_set(constraint))]
    for member in sets:
        _warn_of_a_coarse_radius(member)
    if learning_rate is not None and not callable(learning_rate):
        learning_rate = checks.non_negative(learning_rate, "learning_rate")
    rule = None if step is None else as_rule(step)
    plan = Plan(constraint, sets, require_family(sections), rule, learning_rate)
    if learning_rate is not None and not any(map(plan.is_scaled, sets)):
        raise ValueError(
            "learning_rate is for free parts, and for bounds, diagonal ellipsoids, the simplex and the balls "
            "of the Euclidean, ℓ1, group, nuclear and spectral norms with the default sections and step. "
            "Nothing here would use it: give step instead."
        )

    def init(params: Any) -> Any:
        if type(params).__name__ == "_ParamsPlaceholder":
            return _outline(plan, params)
        if not has_entries(params):
            return optax.EmptyState()
        return _init(plan, as_threefry(checks.random_key(key)), params)

    def update(updates: Any, state: Any, params: Any = None, **extras: Any) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("rsfw.optimizer needs the parameters: call update(gradients, state, params)")
        if not has_entries(params):
            return updates, state
        layout = checked_layout(params)
        _require_state_for(plan, state, layout)
        gradients = _gradient_leaves(updates, layout)
        return call_keeping_placement(functools.partial(_update, plan), (params, state), gradients, extras)

    return optax.GradientTransformationExtraArgs(init, update)
