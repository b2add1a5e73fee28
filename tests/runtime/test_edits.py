"""A function's data may be edited between solves, and x64 switched: no solve mixes old data with new."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy

import rsfw_jax as rsfw
from rsfw_jax.inputs.closures import scalar_like, trace

POINT = np.array([0.5, 0.25, 2.0])
QUICK = {"sections": rsfw.Full(), "step": rsfw.OpenLoop(), "max_steps": 2}
PENALTY = 1.0


def traced(function):
    like = jnp.asarray(POINT)
    return trace(function, "fun", (like,), scalar_like(like))


def value_and_slope(function):
    value, slope = jax.value_and_grad(traced(function))(jnp.asarray(POINT))
    return np.r_[value, slope]


def direct(target, x):
    return jnp.sum((x - target) ** 2) / 2


def derived(target, x):
    return x @ (2 * target) + float(target[0]) * x[0]


def expected(target):
    slope = POINT + target + target[0] * np.eye(3)[0]
    return np.r_[np.sum((POINT - target) ** 2) / 2 + 2 * POINT @ target + target[0] * POINT[0], slope]


def plain(target):
    return lambda x: direct(target, x) + derived(target, x)


def with_jitted_part(target):
    part = jax.jit(lambda x: direct(target, x) + derived(target, x) / 2)
    return lambda x: part(x) + derived(target, x) / 2


def with_own_derivative(target):
    function = jax.custom_jvp(plain(target))
    function.defjvp(lambda x, dx: jax.jvp(plain(target), x, dx))
    return function


def looping(function):
    def step(total, x):
        return total + function(x), None

    return lambda x: jax.lax.scan(step, jnp.zeros((), x.dtype), x[None])[0]


FORMS = {
    "plain": plain,
    "jitted": lambda target: jax.jit(plain(target)),
    "jitted part": with_jitted_part,
    "own derivative": with_own_derivative,
    "loop": lambda target: looping(plain(target)),
    "jitted in a loop": lambda target: looping(jax.jit(plain(target))),
}


@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: lambda x: f(x)], ids=["same", "in a new lambda"])
@pytest.mark.parametrize("form", FORMS)
def test_an_edited_array_gives_the_new_problem(form, wrap):
    target = np.zeros(3)
    function = FORMS[form](target)
    for values in ([3, 4, 0], [1, 0, 5], [2, 2, -1]):
        target[:] = values
        np.testing.assert_allclose(value_and_slope(wrap(function)), expected(target), rtol=1e-12)


@pytest.mark.parametrize("form", FORMS)
def test_an_edited_array_that_jax_rounds_gives_one_problem_or_the_other(form):
    """JAX keeps a rounded copy with the trace of a jitted function or a loop, which hides the edit."""
    target = np.array([3.0, 4.0, 0.0])
    function, old = FORMS[form](target), expected(target)
    with jax.enable_x64(False):
        np.testing.assert_allclose(value_and_slope(function), old, rtol=1e-6)
        target[:] = [1, 0, 5]
        is_hidden = form in ("jitted", "loop", "jitted in a loop")
        np.testing.assert_allclose(
            value_and_slope(function), old if is_hidden else expected(target), rtol=1e-6
        )


def test_a_solve_follows_edits_without_compiling(compilations, monkeypatch):
    target, settings = np.array([3.0, 4.0, 0.0]), {"shift": 1.0}

    def fun(x):
        return PENALTY * x @ (-2 * target) + settings["shift"]

    def assert_solved():
        solution = rsfw.minimize(fun, np.zeros(3), rsfw.Ball(1.0), **QUICK)
        least = settings["shift"] - 2 * PENALTY * np.linalg.norm(target)
        assert float(solution.value) == pytest.approx(least)

    assert_solved()
    compilations.clear()
    target[:] = [0, 5, 12]
    assert_solved()
    monkeypatch.setitem(globals(), "PENALTY", 0.25)
    assert_solved()
    settings["shift"] = 0
    assert_solved()
    assert compilations == []


@pytest.mark.parametrize(
    "family",
    [
        lambda k: lambda x: k * x @ x,
        lambda k: lambda x: jnp.sum(jnp.where(x > k, x, k) / (1 + k)),
        lambda k: lambda x: jnp.sum(x ** (k + 3.25)),
        lambda k: lambda x: np.float32(k) * jnp.sum(xlogy(x, x) + jax.nn.relu(x) + jax.nn.softplus(k * x)),
        lambda k: jax.jit(lambda x: k * x @ x),
        lambda k: lambda x: jnp.abs(jnp.sum(x * (k + 1j))),
    ],
)
def test_functions_that_differ_in_a_number_share_a_program(family):
    functions = [family(number) for number in (0.0, 0.3, 1.0)]
    assert len({traced(function).program for function in functions}) == 1
    for function in functions:
        np.testing.assert_allclose(value_and_slope(function), np.r_[jax.value_and_grad(function)(POINT)])


@pytest.mark.parametrize("builtin", [jnp.abs, jax.nn.relu])
def test_a_new_rule_for_a_function_of_jax_is_not_taken_for_another(builtin):
    def with_slope(slope):
        function = jax.custom_jvp(builtin)
        function.defjvps(lambda tangent, *_: slope * tangent)
        return lambda x: jnp.sum(function(x))

    functions = {slope: with_slope(slope) for slope in (2.0, 3.0)}
    for slope, function in functions.items():
        np.testing.assert_array_equal(value_and_slope(function)[1:], slope)


def test_a_number_in_a_derivative_rule_is_followed():
    scale = [2.0]
    function = jax.custom_jvp(lambda x: scale[0] * jnp.sum(x))
    function.defjvps(lambda tangent, *_: scale[0] * jnp.sum(tangent))
    for scale[0] in (2.0, 3.0):
        np.testing.assert_allclose(value_and_slope(function), scale[0] * np.r_[POINT.sum(), np.ones(3)])


@pytest.mark.parametrize("form", FORMS)
def test_an_unchanged_function_keeps_its_program(form):
    function = FORMS[form](np.ones(3))
    first = traced(function).program
    gc.collect()
    assert traced(function).program is first


def test_a_number_has_no_tangent_that_could_meet_an_infinite_slope():
    closure = traced(lambda x: jnp.sum(x) + jnp.sqrt(0.0 * x[0].astype(int)))
    tangent = jax.tree.map(jnp.zeros_like, closure)
    assert jax.jvp(lambda each, x: each(x), (closure, POINT), (tangent, np.ones(3)))[1] == 3


@pytest.mark.parametrize("form", ["plain", "jitted", "jitted part", "own derivative"])
def test_a_switch_of_x64_leaves_other_functions_compiled(form):
    target, traces = np.full(3, 1 / 3), []
    function, bystander = FORMS[form](target), jax.jit(lambda x: traces.append(x.shape))
    bystander(POINT)
    for x64, rtol in ((False, 1e-6), (True, 1e-14)) * 2:
        with jax.enable_x64(x64):
            np.testing.assert_allclose(value_and_slope(function), expected(target), rtol=rtol)
    bystander(POINT)
    assert traces == [(3,)]


@pytest.mark.parametrize("form", ["loop", "jitted in a loop"])
def test_a_loop_does_not_keep_rounded_data_after_a_switch_of_x64(form):
    target = np.full(3, 1 / 3)
    function = FORMS[form](target)
    with jax.enable_x64(False):
        traced(function)
    np.testing.assert_allclose(value_and_slope(function), expected(target), rtol=1e-14)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.grad])
def test_no_tracer_is_kept(transform):
    def least(scale):
        return rsfw.minimize(lambda x: scale * jnp.sum(x), np.zeros(3), rsfw.Ball(1.0), **QUICK).value

    scale = np.full((2,) if transform is jax.vmap else (), 2.0)
    with jax.checking_leaks():
        assert jax.eval_shape(transform(least), scale).shape == scale.shape
