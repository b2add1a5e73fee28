"""Functions that are written for the variable's own structure, with and without `flat=False`."""

import warnings

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest

import rsfw_jax as rsfw

X0 = {"b": np.zeros(2), "w": np.zeros((2, 2))}
SLOPES = {"b": np.array([1.0, -2.0]), "w": np.array([[3.0, 0.5], [-1.0, 2.0]])}
MIXING = np.array([[2.0, 1.0], [1.0, 3.0]])


def metric(v):
    return {"b": 5 * v["b"], "w": MIXING @ v["w"]}


def linear(x):
    return sum(jnp.sum(x[name] * SLOPES[name]) for name in x)


def test_a_metric_function_or_operator_gets_the_structure():
    towards = {"b": SLOPES["b"] / 5, "w": np.linalg.solve(MIXING, SLOPES["w"])}
    operator = lineax.FunctionLinearOperator(metric, jax.eval_shape(lambda: X0))
    solution = rsfw.minimize(linear, X0, rsfw.Ellipsoid(metric, 2.0, flat=False), sections=rsfw.Full())
    assert solution.success
    for found in (solution.x, rsfw.Ellipsoid(operator, 2.0, flat=False).lmo(SLOPES)):
        for name in X0:
            np.testing.assert_allclose(found[name], -2 * towards[name] / np.sqrt(linear(towards)), atol=1e-6)


def solve(constraint=None, fun=linear, **options):
    return rsfw.minimize(fun, X0, constraint or rsfw.Ball(1.0), **options)


@pytest.mark.parametrize(
    ("name", "way_out", "call"),
    [
        ("metric", "flat=False", lambda: solve(rsfw.Ellipsoid(metric))),
        ("metric", "flat=False", lambda: rsfw.Ellipsoid(metric).contains(X0)),
        ("h", "flat=False", lambda: solve(rsfw.SublevelSet(lambda x: jnp.sum(x["w"] ** 2), 1.0))),
        ("hessian", "ravel_pytree", lambda: solve(fun=rsfw.Quadratic(metric, np.ones(6)))),
        ("project", "ravel_pytree", lambda: solve(rsfw.ParallelBody(metric, jnp.sign, 1.0))),
        ("lmo", "ravel_pytree", lambda: solve(rsfw.ParallelBody(jnp.sign, metric, 1.0))),
        ("preconditioner", "ravel_pytree", lambda: solve(sections=rsfw.Guided(preconditioner=metric))),
    ],
)
def test_a_function_of_the_structure_is_told_that_it_gets_the_flat_vector(name, way_out, call):
    with pytest.raises(TypeError, match=f"^{name} gets the variable as one flat vector, with 6 .*{way_out}"):
        call()


def test_other_faults_are_not_blamed_on_the_flat_vector():
    def broken(v):
        raise KeyError("typo")

    with pytest.raises(KeyError, match="typo") as caught:
        rsfw.Ellipsoid(broken).contains(np.zeros(6))
    assert not any("flat" in note for note in getattr(caught.value, "__notes__", ()))
    with pytest.raises(KeyError, match=r"typo(.|\n)*gets the variable as one flat vector"):
        rsfw.Ellipsoid(broken).contains(X0)
    with pytest.raises(ValueError, match="the result of metric has shapes"):
        rsfw.Ellipsoid(lambda v: v["w"], flat=False).contains(X0)
    with pytest.raises(TypeError, match="flat must be True or False"):
        rsfw.Ellipsoid(metric, flat="no")


@pytest.mark.parametrize(
    ("h", "x"),
    [
        (lambda x: jnp.sum(x[0] ** 2) + jnp.sum(x[1] ** 2), (np.zeros(2), np.zeros(3))),
        (lambda x: jnp.sum(jnp.sum(x**2, axis=0) ** 2), np.zeros((2, 3))),
        (lambda z: jnp.sum(jnp.abs(z) ** 4), np.zeros(2, complex)),
    ],
    ids=["tuple", "matrix", "complex"],
)
def test_a_function_that_means_something_else_on_the_flat_vector_is_warned_of(h, x):
    with pytest.warns(UserWarning, match="flat=False.*different results"):
        jax.eval_shape(lambda: rsfw.SublevelSet(h, 1.0).contains(x))


def test_a_function_with_one_meaning_is_not_warned_of():
    def first_entry(x):
        assert x.shape == (6,)
        return jnp.sum(x[0] ** 2) + x @ x

    with warnings.catch_warnings(action="error"):
        for h in (lambda x: jnp.sum(x**4), first_entry):
            assert rsfw.SublevelSet(h, 1.0).contains(np.zeros((2, 3)))


def test_h_gets_the_structure():
    region = rsfw.SublevelSet(
        lambda x: sum(jnp.sum(x[name] * metric(x)[name]) for name in x), 4.0, flat=False
    )
    towards = {"b": SLOPES["b"] / 5, "w": np.linalg.solve(MIXING, SLOPES["w"])}
    np.testing.assert_allclose(
        region.lmo(SLOPES)["w"], -2 * towards["w"] / np.sqrt(linear(towards)), atol=1e-5
    )
