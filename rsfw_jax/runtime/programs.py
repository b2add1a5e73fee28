"""Traced programs, shared between functions that have the same code and differ only in their data."""

import enum
import os
import weakref
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun, jaxprs_in_params

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_PLAIN_VALUES = (type(None), int, float, complex, str, bytes, type, enum.Enum, np.dtype, np.generic)
_PLACEMENTS = (
    jax.sharding.Sharding,
    jax.sharding.Mesh,
    jax.sharding.AbstractMesh,
    jax.sharding.PartitionSpec,
)


class Program:
    """A jaxpr, as the key of what is compiled from it. That is kept for as long as `lease` lives."""

    def __init__(self, jaxpr: Jaxpr, lease: "Lease") -> None:
        self.jaxpr, self.lease = jaxpr, weakref.ref(lease)


class Lease:
    """A claim on a program, held by each function that has traced to it.

    Compiled code refers to its own `Program`, so the death of that could never be the signal to drop it.
    """

    def __init__(self, jaxpr: Jaxpr, is_shared: bool) -> None:
        self.program = Program(jaxpr, self)
        self.is_shared = is_shared
        """Whether the program is code alone, so that keeping it keeps no data."""


class _OpaqueError(Exception):
    """The program holds an array or a Python function, which cannot be compared with another's."""


_shared: weakref.WeakValueDictionary[Hashable, Lease] = weakref.WeakValueDictionary()


def lease_on(jaxpr: Jaxpr) -> Lease:
    """The lease on a living program that is the same as `jaxpr`, or else on a new one."""
    try:
        return _shared.setdefault(_form(jaxpr), Lease(jaxpr, is_shared=True))
    except _OpaqueError:
        return Lease(jaxpr, is_shared=False)


def inner_constants(jaxpr: Jaxpr) -> Iterator[Any]:
    """The arrays that compiled functions inside `jaxpr` close over. Its text leaves them out."""
    for equation in jaxpr.eqns:
        for parameter in equation.params.values():
            yield from getattr(parameter, "consts", ())
        for inner in jaxprs_in_params(equation.params):
            yield from inner_constants(inner)


def _calls_closure(equation: Any) -> bool:
    """Whether `equation` calls a jitted function that closes over arrays, or one that calls such."""
    if equation.primitive.name != "jit":
        return False
    called = equation.params["jaxpr"]
    return len(called.consts) > 0 or any(map(_calls_closure, called.eqns))


def _run_inlined(traced: ClosedJaxpr, *inputs: Any) -> list[Any]:
    jaxpr = traced.jaxpr
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*traced.consts, *inputs), strict=True))

    def read(variables: Any) -> list[Any]:
        return [variable.val if isinstance(variable, Literal) else values[variable] for variable in variables]

    for step in jaxpr.eqns:
        if _calls_closure(step):
            results = _run_inlined(step.params["jaxpr"], *read(step.invars))
        else:
            used = list({variable: None for variable in step.invars if not isinstance(variable, Literal)})
            alone = jaxpr.replace(
                constvars=[], invars=used, outvars=step.outvars, eqns=[step], effects=step.effects
            )
            results = jaxpr_as_fun(ClosedJaxpr(alone, []))(*read(used))
        values.update(zip(step.outvars, results, strict=True))
    return read(jaxpr.outvars)


def with_closures_inlined(traced: ClosedJaxpr) -> ClosedJaxpr:
    """`traced`, with the arrays that its jitted functions close over among its own constants.

    Left inside, they would be compiled in, and JAX's caches of transformed programs would keep them.
    """
    if not any(map(_calls_closure, traced.eqns)):
        return traced
    return jax.make_jaxpr(lambda *inputs: _run_inlined(traced, *inputs))(*traced.in_avals)


def _form(jaxpr: Jaxpr) -> Hashable:
    """A value that is equal for two programs only if they compute the same, derivatives included."""
    numbers: dict[Any, int] = {}

    def atom(variable: Any) -> Hashable:
        if not isinstance(variable, Literal):
            return numbers.setdefault(variable, len(numbers)), variable.aval
        if np.ndim(variable.val):
            raise _OpaqueError
        return np.asarray(variable.val).tobytes(), variable.aval

    def atoms(variables: Any) -> Hashable:
        return tuple(map(atom, variables))

    inputs = atoms(jaxpr.constvars), atoms(jaxpr.invars)
    equations = tuple(
        (step.primitive, atoms(step.invars), atoms(step.outvars), _parameter(step.params), step.ctx)
        for step in jaxpr.eqns
    )
    return inputs, equations, atoms(jaxpr.outvars)


def _parameter(value: Any) -> Hashable:
    if isinstance(value, _PLAIN_VALUES):
        return type(value), value
    if isinstance(value, dict):
        return tuple((name, _parameter(item)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(_parameter, value))
    if isinstance(value, frozenset):
        return frozenset(map(_parameter, value))
    if hasattr(value, "eqns"):
        return _inner_program(value)
    if isinstance(value, _PLACEMENTS) or type(value).__name__ == "UnspecifiedValue":
        return value
    raise _OpaqueError


def _inner_program(program: Any) -> Hashable:
    if len(getattr(program, "consts", ())):
        raise _OpaqueError
    jaxpr = getattr(program, "jaxpr", program)
    try:
        return _form(jaxpr)
    except _OpaqueError:
        # JAX's own functions, such as softplus, have rules in Python but no data. It traces each once.
        if (jaxpr.debug_info.func_filename or "").startswith(_JAX_FOLDER):
            return jaxpr
        raise
