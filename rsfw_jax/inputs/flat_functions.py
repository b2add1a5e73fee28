"""Adapting functions of a pytree to the flat vector, and diagnosing those that expect the wrong form."""

import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..runtime.jaxprs import Separated, separated
from .layout import Layout

# The arguments whose constructors take `flat=False`.
_HAVE_FLAT_KEYWORD = ("h", "metric")
# A relative difference far above float32's rounding error, so that no change of summation order explains it.
_CLEAR_DIFFERENCE = 1e-3
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class OnFlatVector(eqx.Module):
    """`function(x, *extra, *args)` as a function of the flattened x."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    layout: Layout = eqx.field(static=True)
    name_of_map: str | None = eqx.field(static=True, default=None)
    """The function's name, if its result has the variable's structure and is to be flattened. Else None."""

    def __call__(self, vector: Array, *extra: Any) -> Any:
        result = self.function(self.layout.unflatten(vector), *extra, *self.args)
        return (
            result
            if self.name_of_map is None
            else self.layout.flatten(result, f"the result of {self.name_of_map}")
        )


def of_flat_vector(function: Callable[..., Any], layout: Layout, flat: bool) -> Callable[..., Any]:
    """A set's scalar `function` as a function of the flat vector. With `flat` it is one already."""
    return function if flat else OnFlatVector(function, (), layout)


def _on_structure(
    function: Callable[..., Any], name: str, layout: Layout, output: Any
) -> Callable[[Array], Array] | None:
    """`function` applied to the variable in its own structure, or None if it does not work on that."""
    adapted = OnFlatVector(function, (), layout, name if output.shape else None)
    try:
        result = jax.eval_shape(lambda vector: adapted(vector), layout.flat)
    except Exception:  # A user's function may fail in any way on an input that it was not written for.
        return None
    return adapted if getattr(result, "shape", None) == output.shape else None


def _what_it_gets(name: str, layout: Layout) -> str:
    if name in _HAVE_FLAT_KEYWORD:
        way_out = "Pass flat=False to give it the variable in its own structure."
    elif layout.is_complex:
        way_out = "Write it for that vector."
    else:
        way_out = "Restore the structure inside it, with the function that ravel_pytree(x0) returns."
    return f"{name} gets the variable as one flat vector, with {layout.describe_flat()}. {way_out}"


def explain_failure(
    error: Exception, function: Callable[..., Any], name: str, layout: Layout, output: Any
) -> None:
    """Raise if the flat vector is shown to be the cause of `error`. Otherwise mention it in a note."""
    if _on_structure(function, name, layout, output) is None:
        error.add_note(_what_it_gets(name, layout))
        return
    kind = ValueError if isinstance(error, ValueError) else TypeError
    raise kind(f"{_what_it_gets(name, layout)} On the flat vector it failed: {error}") from error


def warn_if_ambiguous(function: Callable[..., Any], name: str, layout: Layout, output: Any) -> None:
    """Warn if `function` runs on the structure as well, but means something else there.

    `x[0]` is an example: the first leaf of a tuple, but the first entry of the flat vector.
    """
    structured = _on_structure(function, name, layout, output)
    if structured is None:
        return
    # Distinct entries in (0, 1), where logarithms and roots are defined.
    point = (np.arange(1, layout.size + 1) * _GOLDEN_RATIO % 1).astype(layout.dtype)
    both = separated(jax.make_jaxpr(lambda x: (jnp.asarray(function(x)), structured(x)))(point))
    if any(isinstance(constant, jax.core.Tracer) for constant in both.constants):
        return
    code = both.code
    evaluate = jax.jit(lambda constants, numbers, x: Separated(code, constants, numbers)(x))
    with jax.core.eval_context():
        on_flat, on_structure = map(np.asarray, evaluate(both.constants, both.numbers, point))
    if np.linalg.norm(on_flat - on_structure) > _CLEAR_DIFFERENCE * np.linalg.norm(on_structure):
        warnings.warn(
            f"{_what_it_gets(name, layout)} It runs on both forms, but with different results. "
            f"If the flat vector is meant, begin it with `assert x.shape == ({layout.size},)`.",
            stacklevel=2,
        )
