"""Arrays that are spread over devices.

The solver leaves the partitioning of its program to the compiler. `jax.make_mesh` gives explicit
axes, on which every product would have to name its own sharding, so they are made automatic on
the way in and explicit again on the way out. No data moves.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from ..trees import map_once

Params = ParamSpec("Params")
Result = TypeVar("Result")


def _arrays(tree: Any) -> list[Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def is_traced(tree: Any) -> bool:
    """Whether `tree` holds tracers, or a surrounding `jit` would make tracers of what is computed from it."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in (*_arrays(tree), jnp.negative(1)))


def spans_processes(tree: Any) -> bool:
    return any(not leaf.is_fully_addressable for leaf in _arrays(tree))


def devices_of(tree: Any) -> set[Any]:
    """The devices that hold some part of `tree`'s concrete arrays."""
    concrete = (leaf for leaf in _arrays(tree) if not isinstance(leaf, jax.core.Tracer))
    return {device for leaf in concrete for device in leaf.sharding.device_set}


def num_shards(array: Any) -> int:
    """The number of shards along the first axis. For a tracer it is not known, and counts as one."""
    if not isinstance(array, jax.Array) or isinstance(array, jax.core.Tracer) or not array.size:
        return 1
    return len(array) // array.sharding.shard_shape(array.shape)[0] if array.ndim else 1


def _mesh_of(arrays: Any) -> Any:
    """The mesh that is in force, or else the one that `arrays` lie on. None stands for one device."""
    for mesh in (
        jax.sharding.get_abstract_mesh(),
        *(jax.typeof(leaf).sharding.mesh for leaf in _arrays(arrays)),
    ):
        # Inside `shard_map` each device holds the whole of its own problem.
        if any(size > 1 and name not in mesh.manual_axes for name, size in mesh.shape.items()):
            return mesh
    return None


def placed_like(inputs: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which to trace a program. The program is distributed if any of its `inputs` is.

    JAX does not keep track of a mesh through loops, so the inputs' mesh is put in force while it is traced.
    """
    mesh = _mesh_of(inputs)
    return contextlib.nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh)


def num_devices(*operands: Any) -> int:
    """The number of devices over which the program being traced, or one of `operands`, is sharded."""
    mesh = _mesh_of(operands)
    return 1 if mesh is None else mesh.size


def _is_explicit(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and bool(jax.typeof(leaf).sharding.mesh.explicit_axes)


def _relabelled(array: Array, axis_types: tuple[AxisType, ...]) -> Array:
    """The same buffers on a mesh with other axis types."""
    sharding = array.sharding
    if not isinstance(sharding, NamedSharding) or len(sharding.mesh.axis_names) != len(axis_types):
        return array
    mesh = Mesh(sharding.mesh.devices, sharding.mesh.axis_names, axis_types=axis_types)
    shards = [shard.data for shard in array.addressable_shards]
    return jax.make_array_from_single_device_arrays(array.shape, sharding.update(mesh=mesh), shards)


def _call_concrete(function: Callable[..., Any], inputs: Any, mesh: Any) -> Any:
    automatic = (AxisType.Auto,) * len(mesh.axis_names)
    args, kwargs = map_once(lambda leaf: _relabelled(leaf, automatic), _is_explicit, inputs)
    with contextlib.ExitStack() as stack:
        if not jax.sharding.get_abstract_mesh().empty:
            ambient = jax.sharding.get_mesh()
            stack.enter_context(jax.set_mesh(Mesh(ambient.devices, ambient.axis_names, axis_types=automatic)))
        result = function(*args, **kwargs)
    return map_once(
        lambda leaf: _relabelled(leaf, mesh.axis_types), lambda leaf: isinstance(leaf, jax.Array), result
    )


def _traced_on_automatic_axes(function: Callable[..., Any], inputs: Any, mesh: Any) -> Any:
    with jax.sharding.use_abstract_mesh(
        mesh.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Auto))
    ):
        args, kwargs = map_once(
            lambda leaf: jax.sharding.reshard(leaf, PartitionSpec()), _is_explicit, inputs
        )
        return function(*args, **kwargs)


def _call_traced(function: Callable[..., Any], inputs: Any, mesh: Any) -> Any:
    """Call `function` on automatic axes under a trace, and give its results explicit shardings.

    The compiler's choice is not known yet, so each axis is sharded like an input's axis of the same length.
    """
    splits = {
        length: axis
        for leaf in _arrays(inputs)
        for length, axis in zip(leaf.shape, jax.typeof(leaf).sharding.spec, strict=False)
        if axis is not None
    }

    def explicit(leaf: Array) -> Array:
        axes = [splits.get(length) for length in leaf.shape]
        last_uses = [None if axis in axes[index + 1 :] else axis for index, axis in enumerate(axes)]
        return jax.sharding.reshard(leaf, NamedSharding(mesh, PartitionSpec(*last_uses)))

    result = _traced_on_automatic_axes(function, inputs, mesh)
    return map_once(explicit, lambda leaf: isinstance(leaf, jax.Array), result)


def accepts_explicit_sharding(function: Callable[Params, Result]) -> Callable[Params, Result]:
    """Let `function` take arrays on a mesh with explicit axes, and return its results on that mesh."""

    @functools.wraps(function)
    def wrapped(*args: Params.args, **kwargs: Params.kwargs) -> Result:
        inputs = (args, kwargs)
        meshes = [jax.typeof(leaf).sharding.mesh for leaf in _arrays(inputs)]
        for mesh in (*meshes, jax.sharding.get_abstract_mesh()):
            if mesh.explicit_axes:
                return (_call_traced if is_traced(inputs) else _call_concrete)(function, inputs, mesh)
        return function(*args, **kwargs)

    return wrapped


def call_keeping_placement(function: Callable[..., Any], like: tuple[Any, ...], *others: Any) -> Any:
    """`function(*like, *others)`, whose result has the structure of `like` and is sharded like it."""
    mesh, arguments = _mesh_of(like), (*like, *others)
    if mesh is None:
        return accepts_explicit_sharding(function)(*arguments)
    if not is_traced(arguments):

        def put(new: Array, old: Any) -> Array:
            is_spread = isinstance(getattr(old, "sharding", None), NamedSharding)
            return jax.device_put(new, old.sharding) if is_spread else new

        return jax.tree.map(put, accepts_explicit_sharding(function)(*arguments), like)
    if not mesh.explicit_axes:
        return function(*arguments)  # The compiler carries shardings through what is elementwise.
    return jax.tree.map(
        lambda new, old: jax.sharding.reshard(new, NamedSharding(mesh, jax.typeof(old).sharding.spec)),
        _traced_on_automatic_axes(function, (arguments, {}), mesh),
        like,
    )


def spread_zeros(size: int, dtype: Any, beside: Any) -> Array:
    """A vector of zeros, sharded over the mesh axes that shard an array of `beside` and divide `size`."""
    shardings = [
        (jax.typeof(leaf) if isinstance(leaf, jax.core.Tracer) else leaf).sharding for leaf in _arrays(beside)
    ]
    named = [each for each in shardings if isinstance(each, NamedSharding) and any(each.spec)]
    if not named:
        return jnp.zeros(size, dtype)
    mesh, used, axes, rest = named[0].mesh, jax.tree.leaves([tuple(each.spec) for each in named]), [], size
    for axis, length in mesh.shape.items():
        if axis in used and rest % length == 0:
            axes.append(axis)
            rest //= length
    sharding = NamedSharding(mesh, PartitionSpec(tuple(axes) or None))
    if is_traced(beside):
        place = jax.sharding.reshard if mesh.explicit_axes else jax.lax.with_sharding_constraint
        return place(jnp.zeros(size, dtype), sharding)
    return jnp.zeros(size, dtype, device=sharding)
