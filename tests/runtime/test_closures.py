"""A function's data and its compiled program last as long as the function, and no longer."""

import dataclasses
import functools
import gc
import weakref
from collections.abc import Callable

import equinox as eqx
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from balls import Disc, ball_vertex, onto_ball
from jax.tree_util import Partial

import rsfw_jax as rsfw
from rsfw_jax.inputs.closures import scalar_like, trace

ROWS, N = 37, 3
X0 = np.zeros(N)
QUICK = {"sections": rsfw.Full(), "step": rsfw.OpenLoop(), "max_steps": 2}
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def matrix(seed):
    return np.random.default_rng(seed).normal(size=(ROWS, N))


def misfit(data, x):
    return jnp.sum((data @ x - 1) ** 2)


def tilt(x):
    return jnp.sum(x)


class Fold:
    def __init__(self, data):
        self.data = data

    def loss(self, x):
        return misfit(self.data, x)


@dataclasses.dataclass
class Unhashable:
    data: jax.Array

    def __call__(self, x):
        return misfit(self.data, x)


class Holder(rsfw.Objective):
    function: Callable

    def __call__(self, x):
        return self.function(x)


class StaticHolder(rsfw.Objective):
    function: Callable = eqx.field(static=True)

    def __call__(self, x):
        return self.function(x)


class OwnSet(Disc):
    vertex: Callable

    def lmo(self, g):
        return self.vertex(g)


def with_own_derivative(data):
    function = jax.custom_jvp(lambda x: misfit(data, x))
    function.defjvp(lambda x, dx: (misfit(data, x[0]), 2 * (data @ x[0] - 1) @ (data @ dx[0])))
    return function


def calling(function):
    return lambda x: function(x)


def looping(function):
    return lambda x: jnp.mean(jax.lax.map(function, jnp.stack([x, x])))


FORMS = {
    "closure": lambda data: lambda x: misfit(data, x),
    "jitted": lambda data: jax.jit(lambda x: misfit(data, x)),
    "calls a jitted closure": lambda data: calling(jax.jit(lambda x: misfit(data, x))),
    "loop": lambda data: looping(lambda x: misfit(data, x)),
    "own derivative": with_own_derivative,
    "partial": lambda data: functools.partial(misfit, data),
    "Partial": lambda data: Partial(misfit, data),
    "Partial of a closure": lambda data: Partial(lambda x: misfit(data, x)),
    "Partial of a partial": lambda data: Partial(functools.partial(misfit, data)),
    "method": lambda data: Fold(data).loss,
    "unhashable": Unhashable,
    "field": lambda data: Holder(lambda x: misfit(data, x)),
    "static field": lambda data: StaticHolder(lambda x: misfit(data, x)),
}


def solve(fun=tilt, constraint=None, **options):
    return rsfw.minimize(fun, X0, constraint or rsfw.Ball(1.0), **QUICK | options)


def optimizer_step(data):
    transform = rsfw.optimizer(rsfw.Ball(1.0), sections=rsfw.Full(), step=rsfw.Directional())
    return transform.update(X0 + 1, transform.init(X0), X0, value_fn=lambda x: misfit(data, x))


def metric_of(data):
    return rsfw.Ellipsoid(lambda v: (data @ v) @ data)


def nothing_of(data):
    return 0 * jnp.sum(data * jnp.ones(N))


USES = {
    **{name: lambda data, form=form: solve(form(data)) for name, form in FORMS.items()},
    "args": lambda data: solve(lambda x, inner: inner(x), args=(lambda x: misfit(data, x),)),
    "h": lambda data: solve(constraint=rsfw.SublevelSet(lambda x: misfit(data, x), 50.0)),
    "metric": lambda data: solve(constraint=metric_of(data)),
    "hessian": lambda data: solve(rsfw.Quadratic(lambda v: (data @ v) @ data, X0 + 1)),
    "oracles": lambda data: solve(
        constraint=rsfw.ParallelBody(
            lambda x: onto_ball(1 + nothing_of(data), x), lambda g: ball_vertex(1 + nothing_of(data), g), 0.5
        )
    ),
    "own set": lambda data: solve(
        constraint=OwnSet(jnp.array(1.0), lambda g: ball_vertex(1 + nothing_of(data), g))
    ),
    "loss": lambda data: solve(rsfw.LinearModel(np.eye(N), X0, lambda p, y: (p - y - data[0]) ** 2)),
    "finite sum": lambda data: solve(
        rsfw.FiniteSum(lambda x, row: misfit(data, x) * row, np.arange(ROWS), 4)
    ),
    "schedule": lambda data: solve(step=lambda k: jnp.abs(jnp.asarray(data)[k, 0]) / 10),
    "sweep": lambda data: rsfw.sweep(lambda x: misfit(data, x), X0, rsfw.Ball(1.0), seeds=2, **QUICK),
    "sweep with own derivative": lambda data: rsfw.sweep(
        with_own_derivative(data), X0, rsfw.Ball(1.0), seeds=2, **QUICK
    ),
    "derivative": lambda data: jax.grad(lambda r: solve(lambda x: misfit(data, x), rsfw.Ball(r)).value)(1.0),
    "optimizer": optimizer_step,
    "set's methods": lambda data: (metric_of(data).contains(X0), metric_of(data).pull_inside(X0 + 1)),
}
ALWAYS = ("calls a jitted closure", "own set", "schedule", "optimizer", "set's methods")


def live_programs():
    gc.collect()
    return len(jax.extend.backend.get_backend().live_executables())


@pytest.mark.parametrize("convert", [jnp.asarray, slow(np.asarray)], ids=["jax", "numpy"])
@pytest.mark.parametrize("use", [name if name in ALWAYS else slow(name) for name in USES])
def test_a_fold_leaves_neither_data_nor_a_program(use, convert):
    def fold(seed):
        data = convert(matrix(seed))
        USES[use](data)
        return weakref.ref(data)

    def copies():
        gc.collect()
        return sum(array.shape == (ROWS, N) for array in jax.live_arrays())

    before, first = copies(), fold(0)
    programs = live_programs()
    second = fold(1)
    assert live_programs() <= programs
    assert (first(), second()) == (None, None)
    assert copies() <= before


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_function_is_traced_once_and_then_freed(form):
    data, like = jnp.asarray(matrix(0)), jnp.ones(N)
    function, watch = FORMS[form](data), weakref.ref(data)
    first, second = (trace(function, "fun", (like,), scalar_like(like)) for _ in range(2))
    assert first.program is second.program
    assert first(like) == pytest.approx(np.sum((matrix(0).sum(axis=1) - 1) ** 2))
    del data, function, first, second
    gc.collect()
    assert watch() is None


def test_a_new_closure_reuses_the_program_with_its_own_data(compilations):
    def fold(seed):
        data = matrix(seed)
        solution = solve(lambda x: jnp.sum(jax.nn.softplus(data @ x)))
        assert float(solution.value) == pytest.approx(np.logaddexp(0, data @ np.asarray(solution.x)).sum())

    fold(0)
    gc.collect()
    compilations.clear()
    fold(1)
    assert compilations == []


def test_a_function_that_cannot_share_its_program_still_compiles_once(compilations):
    class Rectified(Fold):
        def loss(self, x):
            return jnp.sum(jax.nn.relu(self.data @ x + 1) ** 3)

    fold = Rectified(matrix(0))
    solve(fold.loss)
    solve()
    gc.collect()
    compilations.clear()
    solve(fold.loss)
    assert compilations == []


def test_functions_that_only_look_alike_do_not_share_a_program():
    def slope(factor):
        function = jax.custom_jvp(lambda x: jnp.sum(x))
        function.defjvp(lambda x, dx: (jnp.sum(x[0]), factor * jnp.sum(dx[0])))
        return function

    families = [
        slope,
        lambda k: lambda x: k * jnp.sum(x),
        lambda k: lambda x: jnp.sum(x**k),
        lambda k: lambda x: jax.jit(lambda x: jnp.sum(np.full(N, k) * x))(x),
        lambda k: lambda x: jax.lax.fori_loop(0, 2, lambda _, total: total + k * x[0], 0.0),
        lambda k: lambda x: jax.jit(lambda x: jax.jit(lambda x: x @ np.full(N, k))(x**2) + x[0])(x) * x[1],
        lambda k: lambda x: x[0] - x[1] if k == 2 else x[1] - x[0],
    ]
    point = jnp.arange(1.0, N + 1)
    for family in families:
        functions = [family(2), family(3)]
        closures = [trace(function, "fun", (point,), scalar_like(point)) for function in functions]
        for function, closure in zip(functions, closures, strict=True):
            np.testing.assert_allclose(jax.grad(closure)(point), jax.grad(function)(point))


def test_a_solve_inside_jit_is_differentiable_after_its_function_has_gone():
    @jax.jit
    def least(radius):
        return rsfw.minimize(lambda x: jnp.sum(x), X0, rsfw.Ball(radius), **QUICK).value

    least.trace(2.0)
    gc.collect()
    assert jax.grad(least)(2.0) == pytest.approx(-np.sqrt(N))


@pytest.mark.parametrize("form", ["closure", slow("calls a jitted closure")])
def test_x64_can_be_switched_on_after_a_first_solve(form):
    data = matrix(2)
    fun = FORMS[form](data)
    with jax.enable_x64(False):
        assert solve(fun).x.dtype == np.float32
    solution = solve(fun)
    exact = np.sum((data @ np.asarray(solution.x) - 1) ** 2)
    assert float(solution.value) == pytest.approx(exact, rel=1e-13), "the data must not stay rounded"


@pytest.mark.parametrize("first_use", ["trace", "the user's own jit"])
def test_a_jitted_function_is_traced_afresh_in_float64(first_use):
    target = np.full(N, 1 / 3)
    fun = jax.jit(lambda x: jnp.sum(x - target))
    with jax.enable_x64(False):
        like = jnp.zeros(N)
        fun(like) if first_use != "trace" else trace(fun, "fun", (like,), scalar_like(like))
    assert float(trace(fun, "fun", (X0,), scalar_like(X0))(X0)) == pytest.approx(-1, rel=1e-15)
