"""Programs inside `jax.shard_map`, where each device has a problem of its own.

There an array's type names the mesh axes along which it varies, and a loop's carry or a branch's result
must keep one type. So that no loop has to know this, a program sees all its inputs typed as if they did not
vary, and its results are typed as varying along every axis that an input did. No data moves.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, Primitive, jaxprs_in_params
from jax.interpreters import ad, batching, mlir

from ..jaxprs import equations
from ..trees import map_once

Axes = frozenset[Hashable]
_NAMES_AN_AXIS_ALONE = ("pvary", "axis_index")


def _axes_of(aval: Any) -> Axes:
    return aval.manual_axis_type.varying


def manual_axes() -> Axes:
    """The axes that the enclosing `shard_map` calls map."""
    return frozenset(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: Any) -> Axes:
    """The axes along which some array of `tree` varies."""
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(_axes_of(jax.typeof(leaf)) for leaf in tracers))


def shape_varying_along(axes: Axes, like: Any) -> jax.ShapeDtypeStruct:
    if not axes:
        return jax.ShapeDtypeStruct(like.shape, like.dtype)
    return jax.ShapeDtypeStruct(
        like.shape,
        like.dtype,
        sharding=jax.sharding.NamedSharding(jax.sharding.get_abstract_mesh(), jax.P()),
        manual_axis_type=jax.sharding.ManualAxisType(varying=axes),
    )


def _retyped_aval(aval: Any, *, axes: Axes, **_: Any) -> Any:
    sharding = aval.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return aval.update(sharding=sharding, manual_axis_type=aval.manual_axis_type.update(varying=axes))


def _retype_jvp(tangent: Array, _: Array, **parameters: Any) -> Array:
    return _retype.bind(tangent, **parameters)


def _retype_transpose(cotangent: Any, operand: Any, *, axes: Axes, shared_by: Axes) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None]
    if shared_by:
        sizes = jax.sharding.get_abstract_mesh().shape
        cotangent = varying_along(shared_by, cotangent) / math.prod(sizes[axis] for axis in shared_by)
    return [_retyped(cotangent, _axes_of(operand.aval))]


# A primitive that changes only an array's type. Unlike `jax.lax.pcast`, its transpose sums nothing over
# devices.
_retype = Primitive("retype")
_retype.def_impl(lambda array, **_: array)
_retype.def_abstract_eval(_retyped_aval)
mlir.register_lowering(_retype, lambda _context, array, **_: [array])
batching.defvectorized(_retype)
ad.defjvp(_retype, _retype_jvp)
ad.primitive_transposes[_retype] = _retype_transpose


def _retyped(array: Any, axes: Axes, shared_by: Axes = frozenset()) -> Any:
    """`array`, typed as varying along `axes`. Its cotangent is split among the devices along `shared_by`."""
    is_unchanged = not shared_by and varying_axes(array) == axes
    return array if is_unchanged else _retype.bind(array, axes=axes, shared_by=shared_by)


def _map_arrays(function: Callable[[Any], Any], tree: Any) -> Any:
    return map_once(function, eqx.is_array, tree)


def varying_along(axes: Axes, tree: Any) -> Any:
    """`tree`, cast to vary along `axes` too. A replicated array's cotangent is then summed over them."""

    def cast(array: Any) -> Any:
        missing = axes - varying_axes(array)
        return jax.lax.pcast(jnp.asarray(array), tuple(missing), to="varying") if missing else array

    return _map_arrays(cast, tree) if axes else tree


def result_axes(code: Jaxpr) -> Axes:
    return frozenset().union(*(_axes_of(result.aval) for result in code.outvars))


class DeviceUse(eqx.Module):
    """How a function that was traced inside `shard_map` depends on the device."""

    marker: Array
    """A dummy scalar that varies along the same axes as the result, which `axis_index` alone can cause."""
    collective_axes: Axes = eqx.field(static=True)

    @classmethod
    def of(cls, code: Jaxpr) -> "DeviceUse":
        named = {
            getattr(effect, "name", None)
            for equation in equations(code)
            if equation.primitive.name not in _NAMES_AN_AXIS_ALONE
            and not list(jaxprs_in_params(equation.params))
            for effect in equation.effects
        }
        return cls(varying_along(result_axes(code), jnp.zeros((), bool)), manual_axes() & named)


def held_for(code: Jaxpr, data: Any) -> Any:
    """`code`'s data, retyped to vary only along the axes along which its result varies.

    After a sum over all devices, for example, they all have the same function, although their data differ.
    """
    axes = result_axes(code)
    return _map_arrays(lambda array: _retyped(array, varying_axes(array) & axes), data)


def call_as_traced(function: Callable[..., Any], code: Jaxpr, operands: Sequence[Any]) -> Any:
    """Inside `per_device`, call a `function` that evaluates `code`, with the types `code` was traced for.

    The derivative with respect to a replicated operand is summed over the devices twice: by `code`, and by
    `per_device`. Each device therefore passes on only its share of the first sum.
    """
    axes = result_axes(code)

    def as_traced(operand: Any, variable: Any) -> Any:
        own = _axes_of(variable.aval)
        return _retyped(operand, own, axes - own)

    def call(*operands: Any) -> Any:
        return _retyped(function(*map(as_traced, operands, code.invars)), frozenset())

    # `checkpoint` keeps a linearisation from saving residuals that are typed as varying, since
    # `custom_linear_solve` would spread that type.
    is_typed = any(_axes_of(variable.aval) for variable in code.invars)
    return (jax.checkpoint(call, prevent_cse=False) if is_typed else call)(*operands)


def _refuse_collectives(inputs: Any, axes: Axes) -> None:
    for node in jax.tree.leaves(inputs, is_leaf=lambda node: isinstance(node, DeviceUse)):
        if isinstance(node, DeviceUse) and (both := node.collective_axes & axes):
            raise ValueError(
                f"A function uses a collective such as psum over the mesh axes {sorted(map(str, both))}, but "
                "the problem varies along them, so the devices would call it out of step. Call the "
                "collective before the solve, or give all those devices the same start, set, key and "
                "function value."
            )


def per_device(function: Callable[..., Any], *inputs: Any) -> Any:
    """`function(*inputs)`, traced as if there were one device. Outside `shard_map` it is the plain call."""
    axes = varying_axes(inputs) if manual_axes() else frozenset()
    if not axes:
        return function(*inputs)
    _refuse_collectives(inputs, axes)
    local = _map_arrays(lambda array: _retyped(varying_along(axes, array), frozenset()), inputs)
    result = function(*local)
    if varying_axes(result) & axes:
        raise ValueError(
            "Inside shard_map, a method or an action uses data that vary between devices and that it "
            "closes over. Hold them in a field, or pass them with jax.tree_util.Partial."
        )
    return _map_arrays(lambda array: _retyped(array, axes | varying_axes(array)), result)
