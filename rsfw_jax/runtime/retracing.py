"""Tracing a function on every call, so that a solve sees its data as they are then.

Two caches can carry stale data into a new trace. JAX caches the jaxprs of jitted functions and of loop
bodies. It also caches its *conversion* of each NumPy array, a subclass of `ndarray`, for as long as anything
holds that, even if the array is edited or `jax_enable_x64` is switched. We hold plain views instead of
conversions. When a conversion that is held elsewhere is stale, the cached jaxprs that hold it are dropped.
"""

import gc
import inspect
import weakref
import zlib
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprTypeError, check_jaxpr

from .jaxprs import Separated, body, equations, inner_constants, is_from_jax, separated
from .programs import Lease, form_of, lease_on

_Jitted = type(jax.jit(abs))
_CACHES_ITS_BODY = ("scan", "while", "cond", "remat2", "checkpoint")


class Record(NamedTuple):
    """What is kept of a function's latest trace."""

    lease: Lease
    outline: Hashable
    data: list[Any] | None
    """The trace's JAX arrays and checksums of its NumPy arrays, or None if they need no comparing."""


class Records:
    """A function's record for each signature and setting of x64."""

    def __init__(self) -> None:
        self.latest: dict[tuple[Hashable, bool], Record] = {}

    def drop_unshared(self, x64: bool) -> bool:
        """Drop the programs for this `x64` that may hold conversions, and return whether there were any."""
        keys = [key for key, record in self.latest.items() if key[1] == x64 and not record.lease.is_shared]
        return bool([self.latest.pop(key) for key in keys])


# For each setting of x64, the records of the functions with an unshared program. A derivative rule converts
# its arrays only when it is first used, so those conversions appear in no trace that we see.
_with_unshared: dict[bool, weakref.WeakSet[Records]] = {False: weakref.WeakSet(), True: weakref.WeakSet()}


class _Conversion(NamedTuple):
    reference: weakref.ref[np.ndarray]
    x64: bool
    checksum: int


# The conversions that have outlived one of our traces, keyed by `id`, with their x64 and checksum at the
# time.
_conversions: dict[int, _Conversion] = {}


def _x64() -> bool:
    return bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]


def _checksum(value: Any) -> int:
    if isinstance(value, int):
        return value
    if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            value = jax.random.key_data(value)
    return zlib.crc32(np.ravel(np.asarray(value), "K").view(np.uint8).data)


def _is_conversion(constant: Any) -> bool:
    return isinstance(constant, np.ndarray) and type(constant) is not np.ndarray


class _Trace:
    """A new trace, and whether its conversions are stale. It holds no strong reference to any of them."""

    def __init__(self, make_trace: Callable[[], Any]) -> None:
        traced = make_trace()
        self.has_loops = any(each.primitive.name in _CACHES_ITS_BODY for each in equations(traced))
        called = (each.params["jaxpr"] for each in equations(traced) if each.primitive.name == "jit")
        self.jitted = {body(each).debug_info.func_src_info for each in called if not is_from_jax(each)}
        parts = separated(traced)
        inner = inner_constants(parts.code)
        references = [weakref.ref(each) for each in (*parts.constants, *inner) if _is_conversion(each)]
        parts.constants[:] = [np.asarray(each) if _is_conversion(each) else each for each in parts.constants]
        del traced
        held = [array for reference in references if (array := reference()) is not None]
        self.parts, self.form = parts, form_of(parts.code)
        self.is_mistyped = bool(held) and not _is_well_typed(parts)
        self.edited: list[weakref.ref[np.ndarray]] = []
        for array in held:
            self._compare(array)
        self.has_tracers = any(isinstance(each, jax.core.Tracer) for each in parts.constants)
        self.data = None
        if (held or not self.form.is_complete) and not self.has_tracers:
            data = (*parts.constants, *inner_constants(parts.code), *parts.numbers.values())
            self.data = [_checksum(each) if isinstance(each, np.ndarray) else each for each in data]

    def _compare(self, array: np.ndarray) -> None:
        name, forget = id(array), _conversions.pop
        now = _Conversion(weakref.ref(array, lambda _: forget(name, None)), _x64(), _checksum(array))
        before = _conversions.get(name, now)
        self.is_mistyped |= before.x64 != now.x64
        if before.checksum != now.checksum:
            self.edited.append(now.reference)
        _conversions[name] = now._replace(x64=before.x64)

    def repeats(self, record: Record) -> bool:
        if self.data is None or record.data is None or self.form.outline != record.outline:
            return False
        pairs = zip(self.data, record.data, strict=True)
        return all(new is old or _checksum(new) == _checksum(old) for new, old in pairs)


def _is_well_typed(parts: Separated) -> bool:
    """Whether the jaxpr type-checks. A user's `jit` may hold a conversion from the other x64 setting."""
    try:
        check_jaxpr(parts.code)
    except (JaxprTypeError, TypeError):
        return False
    return True


def _drop_traces_of(sources: set[str]) -> None:
    """Clear the caches of the jitted functions defined at `sources`, which is all that a jaxpr records."""
    for candidate in gc.get_objects() if sources else ():
        code = getattr(inspect.unwrap(candidate), "__code__", None) if type(candidate) is _Jitted else None
        if code and any(each.endswith(f"{code.co_filename}:{code.co_firstlineno}") for each in sources):
            candidate.clear_cache()


def _up_to_date(make_trace: Callable[[], Any], records: Records, key: tuple[Hashable, bool]) -> _Trace:
    if sum(each.drop_unshared(not _x64()) for each in _with_unshared[not _x64()]):
        gc.collect()
    _with_unshared[not _x64()].clear()
    try:
        trace = _Trace(make_trace)
    except TypeError:
        if all(each.x64 == _x64() for each in list(_conversions.values())):
            raise
    else:
        record = records.latest.get(key)
        has_changed = record is not None and record.data is not None and not trace.repeats(record)
        if not (has_changed or trace.edited or trace.is_mistyped):
            return trace
        # No public API drops the cached jaxpr of one loop body, so that needs `jax.clear_caches` below.
        jitted, in_loops = trace.jitted, trace.edited if trace.has_loops else []
        del trace, record
        records.drop_unshared(_x64())
        _drop_traces_of(jitted)
        gc.collect()
        is_clear = all(reference() is None for reference in in_loops)
        if not (trace := _Trace(make_trace)).is_mistyped and is_clear:
            return trace
        del trace
    jax.clear_caches()
    gc.collect()
    return _Trace(make_trace)


def retraced(make_trace: Callable[[], Any], records: Records, signature: Hashable) -> tuple[Lease, Separated]:
    """The lease on a function's program, and its current data. `records` is that function's own."""
    key = signature, _x64()
    trace = _up_to_date(make_trace, records, key)
    if key in records.latest and trace.repeats(records.latest[key]):
        return records.latest[key].lease, trace.parts
    lease = lease_on(trace.parts.code, trace.form)
    if lease.is_shared or not trace.has_tracers:
        records.latest[key] = Record(lease, trace.form.outline, trace.data)
    if not lease.is_shared:
        _with_unshared[_x64()].add(records)
    return lease, trace.parts
