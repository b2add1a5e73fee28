"""Users' functions as pytrees, so that the arrays and numbers they close over become arguments."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Var

from ..runtime.devices.manual_axes import (
    Axes,
    DeviceUse,
    call_as_traced,
    held_for,
    manual_axes,
    per_device,
    result_axes,
    shape_varying_along,
)
from ..runtime.jaxprs import Separated
from ..runtime.lifetimes import WeakCache, merge, split
from ..runtime.programs import Lease, Program
from ..runtime.retracing import Records, retraced
from .containers import tables_as_arrays
from .flat_functions import OnFlatVector, explain_failure, warn_if_ambiguous
from .layout import FlatVariable


class Closure(eqx.Module):
    """A traced function of flat arrays whose data are pytree leaves.

    Data left inside a Python closure would be compiled in as constants, and could not be
    differentiated implicitly.
    """

    program: Program = eqx.field(static=True)
    captured: tuple[Any, ...]
    data: tuple[Any, ...]
    numbers: dict[str, Any]
    device_use: DeviceUse | None = None
    """None unless the function was traced inside `shard_map`."""

    def __call__(self, *inputs: Any) -> Array:
        return per_device(Closure._evaluate, self, inputs)

    def _evaluate(self, inputs: Any) -> Array:
        code, operands = self.program.code, (*self.captured, *self.data, *jax.tree.leaves(inputs))

        def function(*operands: Any) -> Array:
            return Separated(code, [], self.numbers)(*operands)[0]

        return function(*operands) if self.device_use is None else call_as_traced(function, code, operands)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the result."""
        return tuple(self.program.code.outvars[0].aval.shape)  # type: ignore[attr-defined]

    @property
    def input_variables(self) -> list[Var]:
        """The jaxpr's input variables for the arguments of a call, without those for the data."""
        variables, count = self.program.code.invars, sum(map(len, self.numbers.values()))
        return variables[len(self.captured) + len(self.data) : len(variables) - count]


def _checked(result: Any, name: str, output: Any, has_any_shape: bool) -> Array:
    if not (eqx.is_array(result) or isinstance(result, int | float)):
        raise TypeError(f"{name} must return one array, but returned {type(result).__name__}")
    if jnp.iscomplexobj(result):
        raise TypeError(
            f"{name} must return real numbers, but returned {jnp.result_type(result)}; "
            "if the imaginary part is zero, drop it with jnp.real"
        )
    if jnp.shape(result) != output.shape and not has_any_shape:
        wanted = f"shape {output.shape}" if output.shape else "a scalar"
        raise ValueError(f"{name} must return {wanted}, but returned shape {jnp.shape(result)}")
    return jnp.asarray(result).astype(output.dtype)


def is_data(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, float | complex)


def on_device(leaf: Any) -> Array:
    return leaf if isinstance(leaf, jax.Array) else jnp.asarray(leaf)


_records = WeakCache(Records)


def _varying_as_result(trace_with: Callable[[Axes], tuple[Lease, Separated]]) -> tuple[Lease, Separated]:
    """Trace with inputs that vary over devices as the result does, or the gradient would sum over them."""
    try:
        lease, parts = trace_with(frozenset())
    except TypeError:
        if not manual_axes():
            raise
        # A loop that starts from the input and takes in each device's data needs an input that varies.
        return trace_with(manual_axes())
    axes = result_axes(parts.code)
    return trace_with(axes) if axes else (lease, parts)


def trace(
    function: Callable[..., Any], name: str, inputs: tuple[Any, ...], output: Any, has_any_shape: bool = False
) -> Closure:
    """Trace `function(*inputs)` in the dtype of `output`, and check its shape unless it `has_any_shape`.

    `function` may be a pytree, whose arrays and floats are then data. Its program is cached while `function`
    lives, so that a later trace with the same code does not recompile, whatever its data. If the input is
    `Layout.flat`, a function that seems written for the variable's own structure gets a warning or an error.
    """
    leaves, static = split(tables_as_arrays(function, f"the data of {name}"), is_data)
    data = tuple(map(on_device, leaves))
    sees_flat_vector = isinstance(inputs[0], FlatVariable) and not isinstance(function, OnFlatVector)
    layout = inputs[0].layout if sees_flat_vector and not inputs[0].layout.is_flat else None

    def make_trace(shapes: Any) -> Any:
        # JAX caches a jaxpr for as long as the traced function lives, so it is given a new lambda.
        traced = jax.make_jaxpr(
            lambda data, inputs: _checked(merge(data, static)(*inputs), name, output, has_any_shape)
        )
        try:
            return traced(data, shapes)
        except Exception as error:
            if layout is not None:
                explain_failure(error, merge(data, static), name, layout, output)
            raise

    records, _ = _records.find((static, layout, output.shape, output.dtype, has_any_shape))
    is_new = not records.latest

    def with_inputs_varying(axes: Axes) -> tuple[Lease, Separated]:
        shapes = jax.tree.map(lambda leaf: shape_varying_along(axes, leaf), inputs)
        signature = (*map(jax.typeof, data), *jax.tree.leaves(shapes), axes)
        return retraced(lambda: make_trace(shapes), records, signature)

    with jax.default_matmul_precision("highest"):
        lease, parts = _varying_as_result(with_inputs_varying)
        if is_new and layout is not None and not parts.code.effects:
            warn_if_ambiguous(merge(leaves, static), name, layout, output)
    captured = tuple(map(on_device, parts.constants))
    if not manual_axes():
        return Closure(lease.program, captured, data, parts.numbers)
    captured, data = held_for(parts.code, (captured, data))
    return Closure(lease.program, captured, data, parts.numbers, DeviceUse.of(parts.code))


def scalar_like(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((), array.dtype)


def trace_schedule(schedule: Callable[[Array], Any], name: str, like: Any) -> Closure:
    """Trace a function of the step's index, with a scalar result in the dtype of `like`."""
    return trace(schedule, name, (jax.ShapeDtypeStruct((), jnp.int32),), scalar_like(like))


def map_rows(function: Callable[[Array], Array], rows: Array) -> Array:
    """Apply a function of one vector to a single row, or to each row of an array."""
    for _ in range(rows.ndim - 1):
        function = jax.vmap(function)
    return function(rows)


def derivative_along(function: Callable[[Array], Array], point: Array, rows: Array) -> Array:
    """The derivative of `function` at `point` along one row, or along each row of a block."""
    return map_rows(lambda row: jax.jvp(function, (point,), (row,))[1], rows)
