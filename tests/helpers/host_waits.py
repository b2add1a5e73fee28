"""Counts how often a GPU would wait for the host while it runs a function.

It waits at each test of a loop whose length depends on the data, and at each branch that holds such a loop or
a factorisation. The function's trace is run again here with a counter passed through its loops and branches.
"""

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params

from rsfw_jax.runtime.jaxprs import body, equations

FACTORISATIONS = {"cholesky", "eigh", "lu", "qr", "geqrf", "svd", "triangular_solve"}
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vmap_call": "call", "checkpoint": "jaxpr"}


def _holds(equation, names):
    programs = jaxprs_in_params(equation.params)
    return any(inner.primitive.name in names for program in programs for inner in equations(program))


def _while(parameters, count, operands):
    first, second = parameters["cond_nconsts"], parameters["cond_nconsts"] + parameters["body_nconsts"]

    def goes_on(carry):
        return _run(parameters["cond_jaxpr"], 0, [*operands[:first], *carry[1]])[1][0]

    def turn(carry):
        return _run(parameters["body_jaxpr"], carry[0] + 1, [*operands[first:second], *carry[1]])

    return jax.lax.while_loop(goes_on, turn, (count + 1, operands[second:]))


def _scan(equation, count, operands):
    """The inputs that are carried are those between the constants and the stacked ones."""
    program, length = equation.params["jaxpr"], equation.params["length"]
    ranks = zip(body(program).invars, operands, strict=True)
    stacked = sum(variable.aval.ndim < jnp.ndim(operand) for variable, operand in ranks)
    outputs = zip(body(program).outvars, equation.outvars, strict=True)
    carried, end = (
        sum(inner.aval.ndim == outer.aval.ndim for inner, outer in outputs),
        len(operands) - stacked,
    )

    def turn(carry, slices):
        count, results = _run(program, carry[0], [*operands[: end - carried], *carry[1], *slices])
        return (count, results[:carried]), results[carried:]

    (count, carry), slices = jax.lax.scan(
        turn, (count, operands[end - carried : end]), operands[end:], length
    )
    return count, [*carry, *slices]


def _run(program, count, operands):
    jaxpr = body(program)
    values = dict(zip(jaxpr.invars, operands, strict=True))
    values |= dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))

    def read(atoms):
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        name, parameters, inputs = equation.primitive.name, equation.params, read(equation.invars)
        if name == "while":
            count, results = _while(parameters, count, inputs)
        elif not _holds(equation, {"while", *FACTORISATIONS}):
            single = jaxpr.replace(constvars=[], eqns=[equation], outvars=equation.outvars)
            names = list(dict.fromkeys(atom for atom in equation.invars if not isinstance(atom, Literal)))
            results = jax.core.eval_jaxpr(
                single.replace(invars=names, debug_info=_unknown(jaxpr)), [], *read(names)
            )
        elif name == "cond":
            branches = [lambda *given, each=each: _run(each, *given) for each in parameters["branches"]]
            count, results = jax.lax.switch(inputs[0], branches, count + 1, inputs[1:])
        elif name == "scan":
            count, results = _scan(equation, count, inputs)
        else:
            count, results = _run(parameters[CALLS[name]], count, inputs)
        values |= dict(zip(equation.outvars, results, strict=True))
    return count, [jnp.asarray(each) for each in read(jaxpr.outvars)]


def _unknown(jaxpr):
    return jaxpr.debug_info.with_unknown_names()


def with_waits(function):
    """`function`, which then returns the number of waits and its own results as a list."""

    def counted(*arrays):
        program = jax.make_jaxpr(function)(*arrays)
        return _run(program, jnp.int32(0), list(arrays))

    return jax.jit(counted)
