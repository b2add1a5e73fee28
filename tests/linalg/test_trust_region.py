"""Conjugate gradients in the unit ball, against the secular equation."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from balls import trust_region_minimum

from rsfw_jax.linalg.trust_region import at_rest, minimize_in_ball

SIZE = 60


@functools.partial(jax.jit, static_argnums=0)
def descend(form, hessian, linear, start, budget):
    def jacobi(residual, point, multiplier):
        diagonal = jnp.abs(jnp.diagonal(hessian)) + multiplier
        return residual / diagonal, point / diagonal

    gradient = hessian @ start + linear
    inwards = jacobi(gradient, start - gradient, 1.0)[1]
    return minimize_in_ball(
        lambda vector: hessian @ vector,
        start,
        hessian @ start,
        gradient,
        at_rest(start, gradient, 1 - start @ start),
        precondition=None if form == "plain" else jacobi,
        is_enough=lambda _change, gap, _residual: gap <= 1e-11,
        budget=budget,
        continues=False,
        bend=(inwards, hessian @ inwards) if form == "soft" else None,
    )


def problem(seed, lowest, pull, distance):
    generator = np.random.default_rng(seed)
    axes = np.linalg.qr(generator.normal(size=(SIZE, SIZE)))[0]
    linear, start = generator.normal(size=(2, SIZE))
    hessian = axes * np.linspace(lowest, 10, SIZE) @ axes.T
    return hessian, pull * linear / np.linalg.norm(linear), distance * start / np.linalg.norm(start)


@pytest.mark.parametrize("form", ["plain", "jacobi", "soft"])
@pytest.mark.parametrize("distance", [0, 0.5, 1])
@pytest.mark.parametrize(("lowest", "pull"), [(1, 0.1), (0.01, 3), (0, 100), (-2, 20)])
def test_the_value_falls_to_the_minimum_inside_the_ball(form, distance, lowest, pull):
    hessian, linear, start = problem(0, lowest, pull, distance)
    values = []
    for budget in (0, 1, 2, 3, 5, 8, 13, 200):
        run = descend(form, hessian, linear, start, budget)
        point = start + np.asarray(run.step)
        assert np.linalg.norm(point) <= 1 + 1e-13
        np.testing.assert_allclose(run.gradient, hessian @ point + linear, atol=1e-11)
        values.append(point @ (hessian @ point / 2 + linear))
    assert np.all(np.diff(values) <= 1e-12)
    assert run.done
    assert values[-1] == pytest.approx(trust_region_minimum(hessian, linear, np.ones(SIZE), 1), abs=1e-9)


@pytest.mark.parametrize(("lowest", "pull"), [(0.01, 3), (-2, 3), (-5, 1)])
def test_it_takes_about_as_many_products_as_the_best_krylov_method(lowest, pull):
    hessian, linear, start = problem(1, lowest, pull, 0)
    basis = np.empty((0, SIZE))
    for products in range(1, SIZE):
        row = hessian @ basis[-1] if products > 1 else linear
        basis = np.linalg.qr(np.vstack([basis, row]).T)[0].T
        best = trust_region_minimum(basis @ hessian @ basis.T, basis @ linear, np.ones(products), 1)
        if best - trust_region_minimum(hessian, linear, np.ones(SIZE), 1) < 1e-11:
            break
    assert descend("plain", hessian, linear, start, 200).products <= 1.6 * products


def test_undefined_curvature_ends_the_run_where_it_is():
    hessian, linear, start = problem(2, 1, 1, 0.5)
    gradient = jnp.asarray(linear)
    run = minimize_in_ball(
        lambda vector: jnp.nan * vector,
        start,
        hessian @ start,
        gradient,
        at_rest(jnp.asarray(start), gradient, jnp.array(0.75)),
        precondition=None,
        is_enough=lambda *_: False,
        budget=100,
        continues=False,
    )
    assert run.products == 1
    assert not np.any(run.step)
