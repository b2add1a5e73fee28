"""Sets and objectives that were built under `vmap` do not escape the checks."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rsfw_jax as rsfw

# There are as many lanes as entries, so that a batch could be broadcast against the variable.
N = 3
SIZES, ONES, EYE, POINT = jnp.array([1.0, 2.0, 3.0]), np.ones(N), np.eye(N), np.array([1.5, 0.0, 0.0])
BALL = rsfw.Ball(1.0)


def squares(x, _=None):
    return x @ x


CURVED = {
    "Ball": rsfw.Ball,
    "Ellipsoid": lambda size: rsfw.Ellipsoid(ONES, size),
    "LpBall": lambda size: rsfw.LpBall(3.0, size),
    "ParallelBody": lambda size: rsfw.ParallelBody(jnp.zeros_like, jnp.zeros_like, size),
    "GraphEnergy": lambda size: rsfw.GraphEnergy(0 * EYE, 1.0, 0.0, 0.0, size),
    "RkhsBall": lambda size: rsfw.KernelLogistic(EYE, ONES, 0.1).rkhs_ball(size),
    "Intersection": lambda size: rsfw.Ball(size) & rsfw.Bounds(-9.0),
}
SETS = CURVED | {
    "SublevelSet": lambda size: rsfw.SublevelSet(squares, size),
    "Bounds": lambda size: rsfw.Bounds(-size, size),
    "LinearInequality": lambda size: rsfw.LinearInequality(ONES, size),
    "Product": lambda size: rsfw.Product(rsfw.Ball(size)),
}
OBJECTIVES = {
    "Quadratic": lambda size: rsfw.Quadratic(size * ONES, ONES),
    "LinearModel": lambda size: rsfw.LinearModel(EYE, ONES, "squared", size),
    "KernelLogistic": lambda size: rsfw.KernelLogistic(EYE, ONES, size),
    "LabeledSquaredLoss": lambda size: rsfw.LabeledSquaredLoss(np.arange(N), size * ONES),
    "FiniteSum": lambda size: rsfw.FiniteSum(squares, size * EYE, 2),
}


@pytest.mark.parametrize("name", SETS)
def test_a_batch_of_sets_serves_only_under_vmap(name):
    batch = eqx.filter_vmap(SETS[name])(SIZES)
    for use in (
        lambda: rsfw.minimize(squares, POINT, batch),
        lambda: rsfw.sweep(squares, POINT, BALL & batch, seeds=2),
        lambda: eqx.filter_jit(rsfw.minimize)(squares, POINT, batch),
        lambda: batch.contains(POINT),
        lambda: batch.lmo(POINT),
        lambda: rsfw.optimizer(batch),
    ):
        with pytest.raises(ValueError, match=r"is a batch, as from jax\.vmap"):
            use()
    assert eqx.filter_vmap(lambda one: one.contains(POINT))(batch).tolist() == [
        bool(SETS[name](size).contains(POINT)) for size in SIZES
    ]


@pytest.mark.parametrize("name", OBJECTIVES)
def test_a_batch_of_objectives_serves_only_under_vmap(name):
    batch = eqx.filter_vmap(OBJECTIVES[name])(SIZES)
    for use in (lambda: rsfw.minimize(batch, POINT, BALL), lambda: batch(POINT)):
        with pytest.raises(ValueError, match=f"This {name} is a batch"):
            use()
    values = eqx.filter_vmap(lambda one: one(POINT))(batch)
    np.testing.assert_allclose(values, [OBJECTIVES[name](size)(POINT) for size in SIZES])


def test_a_batch_of_kernels_or_features_is_refused():
    kernels = jax.vmap(lambda size: rsfw.GaussianKernel(EYE, size))(SIZES)
    features = jax.vmap(lambda size: rsfw.FourierFeatures(EYE, N, bandwidth=size))(SIZES)
    for use in (
        lambda: rsfw.KernelLogistic(kernels, ONES, 0.1),
        lambda: rsfw.Ellipsoid(kernels).contains(POINT),
        lambda: rsfw.LinearModel(features, ONES, "squared"),
    ):
        with pytest.raises(ValueError, match="is a batch"):
            use()


@pytest.mark.parametrize("name", CURVED)
def test_a_set_built_with_a_bad_size_contains_nothing(name):
    batch = eqx.filter_vmap(CURVED[name])(jnp.array([2.0, -2.0, jnp.inf]))
    assert eqx.filter_vmap(lambda one: one.contains(POINT))(batch).tolist() == [True, False, False]


def test_a_bad_value_is_named_in_a_set_or_objective_taken_from_a_batch():
    def second(make):
        batch = eqx.filter_vmap(make)(jnp.array([1.0, -1.0]))
        return jax.tree.map(lambda leaf: leaf[1] if eqx.is_array(leaf) else leaf, batch)

    with pytest.raises(ValueError, match="radius must be positive"):
        second(rsfw.Ball).lmo(POINT)
    with pytest.raises(ValueError, match="l2 and ridge must not be negative"):
        rsfw.minimize(second(OBJECTIVES["LinearModel"]), 0 * POINT, BALL, sections=rsfw.Full(), step=0.5)
