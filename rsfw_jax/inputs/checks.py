"""Input checks. Shapes and types always raise; values raise when they are concrete."""

import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .containers import dense, is_sparse, require_numbers, tables_as_arrays

# A compiled call is five times as quick as `jax.device_put` or `jax.random.key`.
_on_device = jax.jit(lambda array: array)
_key_of_seed = jax.jit(jax.random.key, static_argnames="impl")


def concrete(value: Any) -> np.ndarray | None:
    """`value` as a NumPy array, or None if it is traced or spread over several hosts."""
    if isinstance(value, jax.core.Tracer):
        return None
    if isinstance(value, jax.Array) and not (value.is_fully_addressable or value.is_fully_replicated):
        return None
    return np.asarray(value)


def strongly_typed(array: Array) -> Array:
    """`array` without the weak type of a Python float, for which JAX would compile a second program."""
    return jax.lax.convert_element_type(array, array.dtype) if array.weak_type else array


def host_integers_as_floats(value: Any) -> Any:
    """Cast NumPy's 64-bit integers to floats. Without x64, JAX would wrap large ones into 32 bits first."""
    return (
        value.astype(float)
        if isinstance(value, np.ndarray) and value.dtype in (np.int64, np.uint64)
        else value
    )


def real_array(value: Any, name: str, ndim: int | tuple[int, ...]) -> Array:
    """`value` as a floating array with `ndim` axes. Host data stays concrete inside `jit`."""
    value = host_integers_as_floats(dense(value, name))
    try:
        with jax.ensure_compile_time_eval():
            array = jnp.asarray(value)
            if not jnp.issubdtype(array.dtype, jnp.inexact):
                array = array.astype(float)
            array = strongly_typed(array)
    except (TypeError, ValueError) as error:
        if isinstance(value, list | tuple):
            require_numbers(
                np.array([entry for entry in jax.tree.leaves(value) if isinstance(entry, str)]), name
            )
        raise TypeError(f"{name} must be an array of real numbers, not {type(value).__name__}") from error
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} must be real, but has dtype {array.dtype}")
    allowed = (ndim,) if isinstance(ndim, int) else ndim
    if array.ndim not in allowed:
        kinds = " or ".join(("a scalar", "a vector", "a matrix")[axes] for axes in allowed)
        raise ValueError(f"{name} must be {kinds}, but has shape {array.shape}")
    return array


def scalar(
    value: Any, name: str, holds: Callable[[Any], Any] = lambda _: True, rule: str = "finite"
) -> Array:
    """`value` as a scalar array, so that a new value does not recompile.

    A traced value that fails `holds` becomes NaN, so that nothing computed from it can pass for an answer.
    """
    known: Any
    if type(value) is float:  # The usual case takes a short cut, since an eager solve has several.
        with np.errstate(over="ignore"), jax.ensure_compile_time_eval():
            known = np.array(value, jax.dtypes.canonicalize_dtype(float))
            array = _on_device(known)
    else:
        array = real_array(value, name, 0)
        known = concrete(array)
    if known is None:
        # Adding the NaN lets a refused solve's NaN derivatives through. Selecting it would make them zero.
        return array + jnp.where(jnp.isfinite(array) & holds(array), jnp.zeros_like(array), jnp.nan)
    if not (np.isfinite(known) and holds(known)):
        raise ValueError(f"{name} must be {rule}, but is {known}")
    return array


def positive(value: Any, name: str) -> Array:
    return scalar(value, name, lambda known: known > 0, "positive and finite")


def non_negative(value: Any, name: str) -> Array:
    return scalar(value, name, lambda known: known >= 0, "finite and not negative")


def fraction(value: Any, name: str) -> Array:
    return scalar(value, name, lambda known: (known > 0) & (known <= 1), "in (0, 1]")


def count(value: Any, name: str, minimum: int = 1) -> int:
    """`value` as a Python integer. Counts fix array shapes, so they cannot be traced."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python integer, not {type(value).__name__}")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, but is {value}")
    return int(value)


def axis(value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"axis must be a Python integer, not {type(value).__name__}")
    return int(value)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {type(value).__name__}")
    return bool(value)


def function(value: Any, name: str) -> Callable[..., Any]:
    if not callable(value):
        raise TypeError(f"{name} must be a function, not {type(value).__name__}")
    return value


def same_size(name: str, size: int, expected: int) -> None:
    if size != expected:
        raise ValueError(f"{name} has size {size}, but the variable has {expected} entries")


def random_key(key: Any) -> Array:
    """A typed key from an integer seed, a legacy key or a typed key."""
    if type(key) is int and 0 <= key < 2**31:
        return _key_of_seed(key, impl=jax.config.jax_default_prng_impl)  # type: ignore[attr-defined]
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        if shape != ():
            raise ValueError(f"key must be one key, but has shape {shape}; use sweep or vmap for several")
        return key
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    if shape == () and (isinstance(key, int) or (dtype is not None and jnp.issubdtype(dtype, jnp.integer))):
        return jax.random.key(key)
    raise TypeError(f"key must be an integer or a JAX random key, not {key!r}")


def not_overridden(built_in: Any, methods: tuple[str, ...], base: str) -> None:
    """Raise if a user's subclass overrides one of `methods`: the solver would ignore the override."""
    for method in methods:
        owner = next(kind for kind in type(built_in).__mro__ if method in vars(kind))
        if owner.__module__.partition(".")[0] != __name__.partition(".")[0]:
            raise TypeError(
                f"{owner.__name__} overrides {method} of a built-in class, which the solver would ignore. "
                f"Subclass {base} instead, and hold the built-in object as a field."
            )


def arguments(args: Any) -> tuple[Any, ...]:
    """The checked `args`. Leaves other than arrays are compiled in, so they must be comparable by value."""
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, not {type(args).__name__}; write args=(value,)")
    args = tuple(tables_as_arrays(argument, f"args[{index}]") for index, argument in enumerate(args))
    for leaf in jax.tree.leaves(args):
        require_numbers(leaf, "args")
        if is_sparse(leaf):
            raise TypeError(
                f"args holds a sparse {type(leaf).__name__} of SciPy, whose contents JAX cannot see. "
                "Convert it with jax.experimental.sparse.BCOO.from_scipy_sparse, or with .toarray()."
            )
        is_opaque = type(leaf).__hash__ in (None, object.__hash__) and not callable(leaf)
        if is_opaque and not eqx.is_array(leaf):
            raise TypeError(
                f"args holds a {type(leaf).__name__}, whose contents JAX cannot see. "
                "Pass its arrays, or a pytree of them such as a dict or a NamedTuple."
            )
    return args
