"""Tracing after `jax_enable_x64` has been switched.

JAX 0.10 remembers how it converted each NumPy array, whatever the setting, for as long as anything holds
the result. A trace that is kept would thus hand float32 data to float64 code. Our traces keep plain views
instead, and JAX's caches are cleared in the rare case that one of them is in the way.
"""

import gc
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprTypeError, check_jaxpr

from .programs import inner_constants

# By the setting under which they were made, the conversions that are still held.
_conversions: dict[bool, weakref.WeakValueDictionary[int, np.ndarray]] = {
    setting: weakref.WeakValueDictionary() for setting in (False, True)
}


def _is_conversion(constant: Any) -> bool:
    return isinstance(constant, np.ndarray) and type(constant) is not np.ndarray


def _conversions_in(traced: ClosedJaxpr) -> list[np.ndarray]:
    return [array for array in (*traced.consts, *inner_constants(traced.jaxpr)) if _is_conversion(array)]


def _has_stale_types(traced: ClosedJaxpr) -> bool:
    """Whether a conversion that somebody else holds, such as the user's own `jit`, has got in."""
    if _conversions_in(traced):
        try:
            check_jaxpr(traced.jaxpr)
        except (JaxprTypeError, TypeError):
            return True
    return False


def _forget_conversions() -> None:
    jax.clear_caches()
    gc.collect()
    for held in _conversions.values():
        held.clear()


def trace_in_current_precision(make_trace: Callable[[], ClosedJaxpr]) -> ClosedJaxpr:
    """`make_trace()`, with no conversion in it from the other setting."""
    setting = bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]
    if _conversions[not setting]:
        gc.collect()
    if _conversions[not setting]:
        _forget_conversions()
    traced = make_trace()
    if _has_stale_types(traced):
        del traced
        _forget_conversions()
        traced = make_trace()
    _conversions[setting].update({id(array): array for array in _conversions_in(traced)})
    return traced


def fit_to_keep(constant: Any) -> Any:
    """A constant of a trace, in a form that does not make JAX remember its conversion."""
    return np.asarray(constant) if _is_conversion(constant) else constant
