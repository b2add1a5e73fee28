"""Skipping the trace of an eager call's objective when it is sure to give the same jaxpr as before.

That holds if the function reads only JAX itself, immutable values, and containers and functions of such, and
none has been replaced. Anything else, such as a NumPy array or an attribute, may change unnoticed.
"""

import dis
import functools
import math
import sys
import types
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..runtime.trees import replaced
from .closures import Closure, is_data, on_device, scalar_like, trace
from .flat_functions import OnFlatVector
from .layout import Layout

_PURE_BUILTINS = {
    each.__name__
    for each in (abs, bool, enumerate, float, int, len, list, map, max, min, pow, range, sum, tuple, zip)
}
# These attributes of JAX lead to its settings.
_SETTINGS = frozenset(("config", "random"))
# Beyond this many objects, the walk would cost as much as a trace. The limit also ends reference cycles.
_MOST_OBJECTS = 100


class _MayChange(Exception):
    pass


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _instructions(inner)


@functools.lru_cache(maxsize=256)
def _names(code: types.CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """The globals and the attributes that `code` reads. An import counts as a read of `__import__`."""
    found = [(each.opname, each.argval) for each in _instructions(code)]
    loaded = {name for operation, name in found if operation in ("LOAD_GLOBAL", "LOAD_NAME")}
    loaded |= {"__import__" for operation, _ in found if operation == "IMPORT_NAME"}
    return tuple(sorted(loaded)), frozenset(
        name for each, name in found if each in ("LOAD_ATTR", "LOAD_METHOD")
    )


def _is_part_of_jax(value: Any) -> bool:
    """Whether `value` is one of JAX's modules, or is found in one under its own name."""
    is_module = isinstance(value, types.ModuleType)
    module = value.__name__ if is_module else getattr(value, "__module__", None)
    if not isinstance(module, str) or module.partition(".")[0] != "jax":
        return False
    return is_module or getattr(sys.modules.get(module), getattr(value, "__name__", ""), None) is value


class _Snapshot:
    """All that a call reads, as a `key` that is equal for two calls only if they trace alike."""

    def __init__(self, function: Any, arguments: tuple[Any, ...]) -> None:
        self.objects: list[Any] = []
        """The objects that appear in the key by their `id`, which is valid only while they live."""
        self._visits = 0
        self.key: Hashable | None
        try:
            self.key = self._of(function, False), self._of(arguments, True)
        except (_MayChange, ValueError):  # A closure's cell may be empty.
            self.key = None

    def _of(self, value: Any, is_argument: bool) -> Any:
        """The key of `value`. Arguments that are arrays or floats count by type, as a trace sees them."""
        self._visits += 1
        kind = type(value)
        if self._visits > _MOST_OBJECTS or isinstance(value, jax.core.Tracer):
            raise _MayChange
        if isinstance(value, jax.Array):
            return jax.typeof(value) if is_argument else self._by_identity(value)
        if is_argument and kind in (np.ndarray, float):
            return kind, np.shape(value), np.result_type(value)
        if kind is float or isinstance(value, np.floating):
            return kind, float(value).hex()
        if kind in (tuple, list):
            return kind, *[self._of(item, is_argument) for item in value]
        if kind is dict:
            return kind, *[
                (self._of(name, False), self._of(item, is_argument)) for name, item in value.items()
            ]
        if kind in (type(None), bool, int, str) or isinstance(value, np.dtype | np.bool_ | np.integer):
            return kind, value
        if value is math or _is_part_of_jax(value):
            return id(value)
        if kind is functools.partial:
            return kind, self._of((value.func, value.args, value.keywords), False)
        if kind is types.FunctionType:
            return self._of_function(value)
        raise _MayChange

    def _by_identity(self, value: Any) -> int:
        self.objects.append(value)
        return id(value)

    def _of_function(self, function: types.FunctionType) -> Any:
        (names, attributes), scope = _names(function.__code__), function.__globals__
        if attributes & _SETTINGS or not all(name in scope or name in _PURE_BUILTINS for name in names):
            raise _MayChange
        read = [scope.get(name) for name in names] + [
            cell.cell_contents for cell in function.__closure__ or ()
        ]
        read += [function.__defaults__, function.__kwdefaults__, vars(function)]
        return self._by_identity(function.__code__), self._of(read, False)


class _Remembered(NamedTuple):
    """A function's latest closure, without the arrays that the function or the caller holds."""

    key: Hashable
    objects: list[weakref.ref[Any]]
    closure: Closure
    """Each of its captured arrays that is among `objects` is replaced by its index there."""

    def holds_for(self, key: Hashable) -> bool:
        is_compiled = self.closure.program.lease() is not None
        return is_compiled and self.key == key and all(each() is not None for each in self.objects)

    def closure_with(self, objects: list[Any], args: tuple[Any, ...]) -> Closure:
        captured = tuple(objects[each] if type(each) is int else each for each in self.closure.captured)
        data = tuple(on_device(leaf) for leaf in jax.tree.leaves(args) if is_data(leaf))
        return replaced(self.closure, captured=captured, data=data)


_remembered: weakref.WeakKeyDictionary[Any, _Remembered] = weakref.WeakKeyDictionary()


def trace_objective(fun: Callable[..., Any], args: tuple[Any, ...], layout: Layout) -> Closure:
    """Trace `fun(x, *args)` as a function of the flat variable, or reuse its last trace if that is safe."""
    snapshot = _Snapshot(fun, args)
    key = snapshot.key, layout, jax.dtypes.canonicalize_dtype(float), jax.sharding.get_abstract_mesh()
    known = None if snapshot.key is None else _remembered.get(fun)
    if known is not None and known.holds_for(key):
        return known.closure_with(snapshot.objects, args)
    flat = layout.flat
    closure = trace(OnFlatVector(fun, args, layout), "fun", (flat,), scalar_like(flat))
    lease = closure.program.lease()
    is_code_alone = lease is not None and lease.is_shared and closure.device_use is None
    has_tracers = any(isinstance(each, jax.core.Tracer) for each in closure.captured)
    if snapshot.key is not None and is_code_alone and not has_tracers:
        places = {id(each): index for index, each in enumerate(snapshot.objects)}
        captured = tuple(places.get(id(each), each) for each in closure.captured)
        references = list(map(weakref.ref, snapshot.objects))
        _remembered[fun] = _Remembered(key, references, replaced(closure, captured=captured, data=()))
    return closure
