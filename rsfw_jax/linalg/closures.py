"""Users' functions as pytrees, so that the arrays they close over become arguments."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun


class Closure(eqx.Module):
    """A traced function of flat arrays whose data are pytree leaves.

    Data left inside a Python closure would be compiled in as constants, and could not be
    differentiated implicitly.
    """

    program: Jaxpr = eqx.field(static=True)
    captured: tuple[Any, ...]
    data: tuple[Any, ...]

    def __call__(self, *inputs: Any) -> Array:
        program = ClosedJaxpr(self.program, self.captured)
        return jaxpr_as_fun(program)(*self.data, *jax.tree.leaves(inputs))[0]


def _run(static: tuple[Any, ...], data: list[Any], inputs: tuple[Any, ...]) -> Array:
    structure, others, name, shape, dtype = static
    arrays = iter(data)
    call = jax.tree.unflatten(structure, [next(arrays) if leaf is None else leaf for leaf in others])
    result = call(*inputs)
    if not (eqx.is_array(result) or isinstance(result, int | float)):
        raise TypeError(f"{name} must return one array, but returned {type(result).__name__}")
    if jnp.iscomplexobj(result):
        raise TypeError(f"{name} must return real numbers, but returned {jnp.result_type(result)}")
    if jnp.shape(result) != shape:
        wanted = f"shape {shape}" if shape else "a scalar"
        raise ValueError(f"{name} must return {wanted}, but returned shape {jnp.shape(result)}")
    return jnp.asarray(result).astype(dtype)


_trace = jax.make_jaxpr(_run, static_argnums=0)


def trace(function: Callable[..., Any], name: str, inputs: tuple[Any, ...], output: Any) -> Closure:
    """Trace `function(*inputs)`, check that it has the shape of `output`, and cast it to that dtype.

    `function` may be a pytree, whose arrays and floats are then data. JAX caches the trace, so the
    same function gives an equal `Closure` and does not recompile.
    """
    leaves, structure = jax.tree.flatten(function)
    is_data = [eqx.is_array(leaf) or isinstance(leaf, float) for leaf in leaves]
    data = [jnp.asarray(leaf) for leaf, dynamic in zip(leaves, is_data, strict=True) if dynamic]
    others = tuple(None if dynamic else leaf for leaf, dynamic in zip(leaves, is_data, strict=True))
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), inputs)
    with jax.default_matmul_precision("highest"):
        traced = _trace((structure, others, name, output.shape, np.dtype(output.dtype)), data, shapes)
    return Closure(traced.jaxpr, tuple(jnp.asarray(constant) for constant in traced.consts), tuple(data))


def scalar_like(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((), array.dtype)


def map_rows(function: Callable[[Array], Array], rows: Array) -> Array:
    """Apply a function of one vector to a single row, or to each row of a block."""
    return function(rows) if rows.ndim == 1 else jax.vmap(function)(rows)


def derivative_along(function: Callable[[Array], Array], point: Array, rows: Array) -> Array:
    """The derivative of `function` at `point` along one row, or along each row of a block."""
    return map_rows(lambda row: jax.jvp(function, (point,), (row,))[1], rows)
