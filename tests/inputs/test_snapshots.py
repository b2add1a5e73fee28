"""An eager call skips the trace of its objective only if nothing that the function reads can have changed."""

import functools
import gc
import math
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rsfw_jax.inputs import snapshots
from rsfw_jax.inputs.layout import flatten

X, LAYOUT = flatten(np.arange(3.0), "x0")


@pytest.fixture
def traces(monkeypatch):
    seen, trace = [], snapshots.trace
    monkeypatch.setattr(snapshots, "trace", lambda *arguments: seen.append(1) or trace(*arguments))
    return seen


def defined(source, **names):
    scope = {"jax": jax, "jnp": jnp, "np": np, "math": math, "functools": functools, "types": types} | names
    exec(source, scope)
    return scope


def value(fun, *args):
    return float(snapshots.trace_objective(fun, args, LAYOUT)(X))


@pytest.mark.parametrize(
    ("source", "edit", "is_skipped"),
    [
        ("c = 2.0\nf = lambda x: c * jnp.sum(x)", "c = 3.0", True),
        ("c = 2\nf = lambda x: c * jnp.sum(x)", "c = 3", True),
        ("c = jnp.full(3, 2.0)\nf = lambda x: c @ x", "c = c + 1", True),
        ("c = {'a': [2.0]}\nf = lambda x: c['a'][0] * sum(each for each in x)", "c['a'][0] = 3.0", True),
        ("c = 4.0\ng = lambda x: math.sqrt(c) * x\nf = lambda x: g(x).sum()", "c = 9.0", True),
        ("g = lambda x: 2 * x\nf = lambda x: g(x).sum()", "g = lambda x: 3 * x", True),
        ("g = lambda x: x\ng.c = 2.0\nf = lambda x: g.c * g(x).sum()", "g.c = 3.0", True),
        ("f = lambda x, c=2.0: c * x.sum()", "f.__defaults__ = (3.0,)", True),
        ("f = (lambda c: lambda x: c * x.sum())(2.0)", "f.__closure__[0].cell_contents = 3.0", True),
        ("f = functools.partial(lambda x, c: c * x.sum(), c=2.0)", "f.keywords['c'] = 3.0", True),
        ("c = np.full(3, 2.0)\nf = lambda x: c @ x", "c += 1", False),
        ("c = types.SimpleNamespace(a=2.0)\nf = lambda x: c.a * x.sum()", "c.a = 3.0", False),
        ("c = types.ModuleType('c')\nc.a = 2.0\nf = lambda x: c.a * x.sum()", "c.a = 3.0", False),
        ("c = 2.0\nf = lambda x: globals()['c'] * x.sum()", "c = 3.0", False),
        ("c = 2.0\nf = lambda x, n=1: f(x, 0) if n else c * x.sum()", "c = 3.0", False),
    ],
)
def test_every_edit_is_seen(traces, source, edit, is_skipped):
    scope = defined(source)
    assert (value(scope["f"]), value(scope["f"])) == (6, 6)
    assert len(traces) == (1 if is_skipped else 2)
    exec(edit, scope)
    assert value(scope["f"]) == 9


@pytest.mark.parametrize("draw", ["np.random.rand()", "__import__('random').random()"])
def test_a_function_that_draws_on_the_host_draws_again(draw):
    fun = defined(f"f = lambda x: {draw} * x.sum()")["f"]
    assert value(fun) != value(fun)


def test_arguments_are_data_and_their_types_are_code(traces):
    def fun(x, data, power):
        return jnp.sum(data["a"] * x**power) * data["b"]

    assert value(fun, {"b": 2.0, "a": np.ones(3)}, 1) == 6
    assert value(fun, {"b": 3.0, "a": np.arange(3.0)}, 1) == 15
    assert len(traces) == 1
    assert value(fun, {"b": 3.0, "a": np.arange(3.0)}, 2) == 27
    assert value(fun, {"b": 3.0, "a": np.ones(1)}, 2) == 15


def test_no_array_is_kept_for_a_function_that_has_let_go_of_it():
    scope = defined("c = jnp.full(3, 2.0)\nf = lambda x, a: (a * c) @ x")
    argument = jnp.ones(3)
    assert value(scope["f"], argument) == 6
    references = [weakref.ref(each) for each in (scope.pop("c"), argument)]
    del argument
    gc.collect()
    assert [each() for each in references] == [None, None]
