"""Traced programs, shared between functions that have the same code and differ only in their data."""

import enum
import os
import sys
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from .jaxprs import JAX_FOLDER, body, is_from_jax, is_unspecified

_PLAIN_VALUES = (type(None), int, float, complex, str, bytes, type, enum.Enum, np.dtype, np.generic)
_PLACEMENTS = (
    jax.sharding.Sharding,
    jax.sharding.Mesh,
    jax.sharding.AbstractMesh,
    jax.sharding.PartitionSpec,
)


class Program:
    """A jaxpr, as the cache key of the code compiled from it. That code is kept while `lease` lives."""

    def __init__(self, code: Jaxpr, lease: "Lease") -> None:
        self.code, self.lease = code, weakref.ref(lease)


class Lease:
    """A token that keeps a program's compiled code cached, held by each function that has traced to it.

    Compiled code refers to its own `Program`, so a weak reference to the `Program` would never expire.
    """

    def __init__(self, code: Jaxpr, is_shared: bool) -> None:
        self.program = Program(code, self)
        self.is_shared = is_shared
        """Whether the program is code alone, so that keeping it keeps no data."""


class Form(NamedTuple):
    """A description of a program, by which it is compared with others."""

    outline: Hashable
    """The whole jaxpr except its arrays and its Python functions, such as callbacks and derivative rules."""
    hidden: list[Jaxpr | None]
    """For each omitted item, the jaxpr of the jitted JAX function that holds it, or else None.

    JAX traces such a function only once, so the identity of its jaxpr can stand for the item.
    """

    @property
    def is_complete(self) -> bool:
        """Whether programs with this outline compute the same, derivatives included."""
        return not self.hidden


_shared: weakref.WeakValueDictionary[Hashable, Lease] = weakref.WeakValueDictionary()


def lease_on(code: Jaxpr, form: Form) -> Lease:
    """The lease on an existing program that is the same as `code`, or else on a new one."""
    if None in form.hidden:
        return Lease(code, is_shared=False)
    return _shared.setdefault((form.outline, *form.hidden), Lease(code, is_shared=True))


def form_of(code: Jaxpr) -> Form:
    hidden: list[Jaxpr | None] = []
    return Form(_outline(code, hidden), hidden)


def _outline(jaxpr: Jaxpr, hidden: list[Jaxpr | None]) -> Hashable:
    numbers: dict[Any, int] = {}

    def atom(variable: Any) -> Hashable:
        if not isinstance(variable, Literal):
            return numbers.setdefault(variable, len(numbers)), variable.aval
        if np.ndim(variable.val):
            hidden.append(None)
        return np.asarray(variable.val).tobytes(), variable.aval

    def atoms(variables: Any) -> Hashable:
        return tuple(map(atom, variables))

    def parameters(step: JaxprEqn) -> Hashable:
        found: list[Jaxpr | None] = []
        outline = _parameter(step.params | _rule_of_jax(step), found)
        called = step.params["jaxpr"] if found and step.primitive.name == "jit" else None
        hidden.extend([body(called)] if called and is_from_jax(called) and not called.consts else found)
        return outline

    inputs = atoms(jaxpr.constvars), atoms(jaxpr.invars)
    equations = tuple(
        (step.primitive, atoms(step.invars), atoms(step.outvars), parameters(step), step.ctx)
        for step in jaxpr.eqns
    )
    return inputs, equations, atoms(jaxpr.outvars)


def _rule_of_jax(step: JaxprEqn) -> dict[str, str]:
    """A name for the derivative rule, if `step` calls a `custom_jvp` function of JAX's, such as `relu`."""
    if step.primitive.name != "custom_jvp_call" or not is_from_jax(called := body(step.params["call_jaxpr"])):
        return {}
    path = os.path.splitext(str(called.debug_info.func_filename).removeprefix(JAX_FOLDER))[0]
    function = getattr(sys.modules.get(f"jax.{path.replace(os.sep, '.')}"), called.debug_info.func_name, None)
    # A user may have given one of JAX's functions another rule, and static arguments may hold anything.
    is_wrapped = [each.primitive for each in called.eqns] == [step.primitive]
    if not isinstance(function, jax.custom_jvp) or function.nondiff_argnums or is_wrapped:
        return {}
    return {"jvp_jaxpr_fun": called.debug_info.func_src_info}


def _parameter(value: Any, hidden: list[Jaxpr | None]) -> Hashable:
    if isinstance(value, _PLAIN_VALUES):
        return type(value), value
    if isinstance(value, dict):
        return tuple((name, _parameter(item, hidden)) for name, item in value.items())
    if isinstance(value, tuple | list | frozenset):
        kind = frozenset if isinstance(value, frozenset) else tuple
        return kind(_parameter(item, hidden) for item in value)
    if isinstance(value, _PLACEMENTS) or is_unspecified(value):
        return value
    if not hasattr(value, "eqns"):
        hidden.append(None)
        return type(value).__qualname__
    if len(getattr(value, "consts", ())):
        hidden.append(None)
    return _outline(body(value), hidden)
