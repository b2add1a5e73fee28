"""Caches that keep no user's function alive, nor the data that it closes over.

`jit` keeps its static arguments alive for ever. Here they only select a cache entry, which is dropped as soon
as one of the functions among them is garbage collected.
"""

import contextlib
import contextvars
import functools
import types
import weakref
from collections.abc import Callable, Hashable
from typing import Any, Generic, ParamSpec, TypeVar

import equinox as eqx
import jax

from .devices.manual_axes import per_device
from .devices.placement import placed_like
from .programs import Lease, Program

Params = ParamSpec("Params")
Result = TypeVar("Result")
Entry = TypeVar("Entry")


class _Unhashable:
    """A hashable wrapper for a pytree node's static data, which JAX requires only to be comparable."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Unhashable) and (self.value is other.value or self.value == other.value)


def _is_weakly_referable(value: Any) -> bool:
    return type(value).__weakrefoffset__ != 0


def _by_identity(value: Any, owners: list[Any]) -> Hashable:
    owners.append(value)
    return id(value)


def _key(value: Any, owners: list[Any]) -> Hashable:
    """A cache key for `value`. Objects that may hold data appear by their `id`, and are added to `owners`."""
    if value is None or isinstance(value, str | type):
        return value
    if isinstance(value, tuple | list):
        return type(value), *[_key(item, owners) for item in value]
    if isinstance(value, dict):
        return type(value), _key(list(value.items()), owners)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _key(value.node_data(), owners), *[_key(child, owners) for child in value.children()]
    if isinstance(value, Program):
        return _by_identity(value.lease() or Lease(value.code, is_shared=False), owners)
    if isinstance(value, types.MethodType):
        # Each look-up of a method makes a new object.
        if _is_weakly_referable(value.__self__):
            return _key(value.__func__, owners), _by_identity(value.__self__, owners)
        if isinstance(value.__self__, tuple):
            return _key((value.__func__, value.__self__), owners)
    if type(value).__module__.startswith("equinox") and repr(value) == "Missing":
        return value  # Equinox's marker for a field that is not set.
    has_no_value = callable(value) or eqx.is_array(value) or type(value).__hash__ is object.__hash__
    if has_no_value and _is_weakly_referable(value):
        return _by_identity(value, owners)
    try:
        hash(value)
    except TypeError:
        return _Unhashable(value)
    return id(type(value)), value  # The type tells 1 from 1.0 and True.


class WeakCache(Generic[Entry]):
    """One entry for each static value, for as long as all the functions and programs in that value live."""

    def __init__(self, new_entry: Callable[[], Entry]) -> None:
        self._new_entry = new_entry
        self._entries: dict[Hashable, tuple[Entry, list[Any]]] = {}

    def find(self, static: Any) -> tuple[Entry, list[Any]]:
        """The entry for `static`, and the objects that must all stay alive for it to be kept."""
        owners: list[Any] = []
        key, entries = _key(static, owners), self._entries
        found = entries.get(key)
        if found is None:
            watches = [weakref.ref(owner, lambda _: entries.pop(key, None)) for owner in owners]
            found = entries[key] = self._new_entry(), watches
        return found[0], owners


def split(tree: Any, is_data: Callable[[Any], bool]) -> tuple[list[Any], Any]:
    """The leaves of `tree` that are data, and the static rest."""
    leaves, structure = jax.tree.flatten(tree)
    marked = [(leaf, is_data(leaf)) for leaf in leaves]
    others = tuple(None if chosen else leaf for leaf, chosen in marked)
    return [leaf for leaf, chosen in marked if chosen], (structure, others)


def merge(data: Any, static: Any) -> Any:
    """The inverse of `split`."""
    structure, others = static
    arrays = iter(data)
    return jax.tree.unflatten(structure, [next(arrays) if leaf is None else leaf for leaf in others])


def _without_repeats(arrays: list[Any]) -> tuple[list[Any], tuple[int, ...]]:
    """`arrays` with repeated matrices removed, and the index of each original array in that list.

    The compiler then knows that an objective and its set hold the same Φ. Small arrays are left alone:
    they are often the same object by accident, and each pattern of repeats is another program.
    """
    names = [id(array) if array.ndim > 1 else -index for index, array in enumerate(arrays)]
    distinct = dict(zip(names, arrays, strict=True))
    places = {name: place for place, name in enumerate(distinct)}
    return list(distinct.values()), tuple(places[name] for name in names)


_static_of_call: contextvars.ContextVar[Any] = contextvars.ContextVar("static_of_call")


def compiled(function: Callable[Params, Result]) -> Callable[Params, Result]:
    """As `equinox.filter_jit`, but a compiled program is freed with the functions that it was made for.

    The programs of the latest call are kept if they hold no data, so that in a loop each new closure
    finds what was compiled for the one before. Inside `shard_map`, each device runs it on its own inputs.
    """

    def new_entry() -> Callable[..., Result]:
        def on_arrays(arrays: list[Any]) -> Result:
            static, places = _static_of_call.get()
            args, kwargs = merge([arrays[place] for place in places], static)
            with placed_like(arrays):
                return per_device(lambda args, kwargs: function(*args, **kwargs), args, kwargs)

        on_arrays.__name__ = on_arrays.__qualname__ = function.__name__
        return jax.jit(on_arrays)

    cache = WeakCache(new_entry)
    latest: list[Lease] = []
    # A fast path: the latest call's tree structure, the key of its other static parts, and its jitted
    # function. It is filled only if those keep no data alive.
    recent: list[tuple[Any, Hashable, Callable[..., Result]]] = []

    def find(static: Any, places: tuple[int, ...]) -> Callable[..., Result]:
        structure, owners = static[0], list[Any]()
        rest = _key([leaf for leaf in enumerate(static[1]) if leaf[1] is not None], owners), places
        for known, known_rest, jitted in recent:
            with contextlib.suppress(ValueError):  # Static fields that are arrays cannot be compared.
                if known_rest == rest and known == structure:
                    return jitted
        jitted, owners = cache.find((static, places))
        leases = [owner for owner in owners if isinstance(owner, Lease) and owner.is_shared]
        latest[:] = leases or latest
        recent[:] = [(structure, rest, jitted)] if len(leases) == len(owners) else []
        return jitted

    @functools.wraps(function)
    def call(*args: Params.args, **kwargs: Params.kwargs) -> Result:
        arrays, static = split((args, kwargs), eqx.is_array)
        arrays, places = _without_repeats(arrays)
        jitted = find(static, places)
        token = _static_of_call.set((static, places))
        try:
            return jitted(arrays)
        finally:
            _static_of_call.reset(token)

    return call
