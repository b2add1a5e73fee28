"""Inspecting a jaxpr, and separating its code from its constants."""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


def body(traced: Any) -> Jaxpr:
    """The `Jaxpr` of a trace. JAX 0.10 wraps it with its constants, and later versions do not."""
    return next(jaxprs_in_params({"traced": traced}))


def equations(traced: Any) -> Iterator[JaxprEqn]:
    """Every equation of `traced`, those inside its calls, loops and branches included."""
    for equation in traced.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def inner_constants(traced: Any) -> Iterator[Any]:
    """The arrays that jitted functions inside `traced` close over. The printed jaxpr leaves them out."""
    for equation in equations(traced):
        for parameter in equation.params.values():
            yield from getattr(parameter, "consts", ())


def is_from_jax(traced: Any) -> bool:
    return (body(traced).debug_info.func_filename or "").startswith(JAX_FOLDER)


def is_unspecified(sharding: Any) -> bool:
    return type(sharding).__name__ == "UnspecifiedValue"


class Separated(NamedTuple):
    """A jaxpr `code` whose inputs are the `constants`, the function's arguments and then the `numbers`."""

    code: Jaxpr
    constants: list[Any]
    numbers: dict[str, np.ndarray]
    """The floating literals, as one vector for each dtype."""

    def __call__(self, *arguments: Any) -> list[Any]:
        # Without `stop_gradient`, a zero tangent times an infinite derivative would give NaN.
        vectors = [jax.lax.stop_gradient(self.numbers[name]).astype(name) for name in sorted(self.numbers)]
        numbers = [number for vector in vectors for number in jnp.unstack(vector)]
        return jax.core.eval_jaxpr(self.code, [], *self.constants, *arguments, *numbers)


def _is_inlined(equation: JaxprEqn) -> bool:
    """Whether `equation` calls a jitted function that may hold the user's data."""
    if equation.primitive.name != "jit" or equation.effects:
        return False
    called, shardings = equation.params["jaxpr"], ("in_shardings", "out_shardings")
    is_placed = not all(is_unspecified(each) for name in shardings for each in equation.params[name])
    return (
        len(called.consts) > 0 or not (is_placed or is_from_jax(called)) or any(map(_is_inlined, called.eqns))
    )


def _is_number(atom: Any) -> bool:
    is_scalar = isinstance(atom, Literal) and not np.ndim(atom.val)
    return is_scalar and jnp.issubdtype(atom.aval.dtype, jnp.inexact)


def _has_simple_exponent(equation: JaxprEqn, operands: Sequence[Any]) -> bool:
    """Whether this is a power that the compiler replaces by a product or a root, which is far cheaper."""
    return equation.primitive.name == "pow" and _is_number(operands[1]) and operands[1].val in (0.5, 2, 3)


class _Separation:
    """The parts of a `Separated`, while they are collected."""

    def __init__(self) -> None:
        self.equations: list[JaxprEqn] = []
        self.constants: list[tuple[Var, Any]] = []
        self.numbers: dict[str, dict[Var, Any]] = {}

    def hoisted(self, atom: Any) -> Any:
        if not _is_number(atom):
            return atom
        variable = Var(atom.aval)
        self.numbers.setdefault(atom.aval.dtype.name, {})[variable] = atom.val
        return variable

    def add(self, traced: Any, operands: Sequence[Any], is_inner: bool) -> list[Any]:
        """Inline a call of `traced`, and return its results.

        An inner function may be called more than once, so each call gets fresh variables.
        """
        jaxpr = body(traced)
        names: dict[Any, Any] = dict(zip(jaxpr.invars, operands, strict=True))

        def renamed(variable: Var) -> Var:
            return type(variable)(variable.aval) if is_inner else variable

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [atom if isinstance(atom, Literal) else names[atom] for atom in atoms]

        for variable, constant in zip(jaxpr.constvars, traced.consts, strict=True):
            names[variable] = next((old for old, each in self.constants if each is constant), None)
            if names[variable] is None:
                names[variable] = renamed(variable)
                self.constants.append((names[variable], constant))
        for equation in jaxpr.eqns:
            inputs = read(equation.invars)
            if _is_inlined(equation):
                results = self.add(equation.params["jaxpr"], inputs, is_inner=True)
            else:
                results = list(map(renamed, equation.outvars))
                if not _has_simple_exponent(equation, inputs):
                    inputs = list(map(self.hoisted, inputs))
                self.equations.append(equation.replace(invars=inputs, outvars=results))
            names.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)


def separated(traced: Any) -> Separated:
    """`traced` with its arrays and floating literals as inputs, those of the user's jitted functions too.

    Left inside, they would be compiled in, and JAX's caches of transformed programs would keep them.
    """
    jaxpr, parts = body(traced), _Separation()
    results = list(map(parts.hoisted, parts.add(traced, jaxpr.invars, is_inner=False)))
    numbers = dict(sorted(parts.numbers.items()))
    inputs = [variable for variable, _ in parts.constants] + jaxpr.invars
    inputs += [variable for group in numbers.values() for variable in group]
    return Separated(
        jaxpr.replace(constvars=[], invars=inputs, outvars=results, eqns=parts.equations),
        [constant for _, constant in parts.constants],
        {name: np.array(list(group.values()), name) for name, group in numbers.items()},
    )


def has_forward_derivative(function: Callable[[Any], Any], x: Any) -> bool:
    """Whether `jax.jvp` works on `function`. For a `custom_vjp`, JAX would fail only when it compiles."""
    try:
        program = jax.make_jaxpr(lambda x: jax.jvp(lambda y: function(y), (x,), (x,))[1])(x)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return all(equation.primitive.name != "custom_lin" for equation in equations(program))
