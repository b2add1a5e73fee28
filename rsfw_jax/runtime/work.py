"""A function's cost, estimated from its jaxpr. Work budgets use this estimate rather than a clock."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import JaxprEqn, jaxprs_in_params

from .devices.platforms import CPU, costs

EXPENSIVE_WORK = 1e6
"""If a Hessian-vector product takes less work than this, a preconditioner would only add compile time."""

# The iterations assumed for a `while` loop, whose trip count is not known when it is traced.
_ASSUMED_TURNS = 10
_VIEWS = {"broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze", "transpose"}
_READS_A_PART = {"dynamic_slice", "gather", "slice"}


def _shape(variable: Any) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def _size(variable: Any) -> int:
    return math.prod(_shape(variable))


def _equation_work(equation: JaxprEqn) -> float:
    name, parameters = equation.primitive.name, equation.params
    inner = [_program_work(program) for program in jaxprs_in_params(parameters)]
    if platforms := parameters.get("branches_platforms"):  # A choice by platform. The default comes last.
        return inner[0] if costs() is CPU and "cpu" in (platforms[0] or ()) else inner[-1]
    if inner and not name.startswith("scatter"):
        turns = {"scan": parameters.get("length"), "while": _ASSUMED_TURNS}.get(name) or 1
        return max(inner) if name == "cond" else turns * sum(inner)
    written = sum(map(_size, equation.outvars))
    if name in _VIEWS:
        return 0
    if name in _READS_A_PART:
        return written
    accesses = max([written, *map(_size, equation.invars)])
    if name == "dot_general":
        summed: float = math.prod(
            _shape(equation.invars[0])[axis] for axis in parameters["dimension_numbers"][0][0]
        )
        return max(accesses, written * summed / costs().products_per_access)
    if name == "conv_general_dilated":
        window = _shape(equation.invars[1])
        summed = math.prod(window) / window[parameters["dimension_numbers"].rhs_spec[0]]
        return max(accesses, written * summed / costs().products_per_access)
    return accesses * math.log2(max(accesses, 2)) if name in ("fft", "sort") else accesses


def _program_work(program: Any) -> float:
    return sum(map(_equation_work, program.eqns))


def estimated_work(function: Callable[..., Any], *inputs: Any) -> float:
    """About how many numbers `function(*inputs)` reads or writes. A CPU core manages 10⁹ a second."""
    return _program_work(jax.make_jaxpr(function)(*inputs))
