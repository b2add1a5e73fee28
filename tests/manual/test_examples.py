"""The scripts in examples/, checked against SciPy where they claim an optimum."""

import runpy

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from places import ROOT


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def logistic_loss(x, inputs, labels):
    return np.mean(np.logaddexp(0, inputs @ x) - labels * (inputs @ x))


def fit_in_ball(inputs, labels, radius):
    return scipy.optimize.minimize(
        logistic_loss,
        np.zeros(inputs.shape[1]),
        args=(inputs, labels),
        jac=lambda x, *_: (scipy.special.expit(inputs @ x) - labels) @ inputs / len(labels),
        constraints={"type": "ineq", "fun": lambda x: radius**2 - x @ x, "jac": lambda x: -2 * x},
        tol=1e-12,
        options={"maxiter": 500},
    )


def test_jitted_pipeline():
    script = example("jitted_pipeline")
    solutions, accuracies = script["main"]()
    assert solutions.success.all()
    assert accuracies.mean() > 0.96
    inputs, labels, folds, _ = script["load_folds"]()
    for value, rows in zip(solutions.value, folds, strict=True):
        standard = (inputs[rows] - inputs[rows].mean(axis=0)) / inputs[rows].std(axis=0)
        assert value == pytest.approx(fit_in_ball(standard, labels[rows], script["RADIUS"]).fun, abs=1e-6)


@pytest.fixture(scope="module")
def flax_training():
    return example("flax_training")


@pytest.mark.parametrize("radius", [10.0, 100.0])
def test_flax_training(flax_training, radius):
    results = flax_training["main"](radius)
    for params, accuracy in results.values():
        assert accuracy > 0.95
        for layer in params.values():
            squares = sum(np.sum(np.asarray(leaf, float) ** 2) for leaf in jax.tree.leaves(layer))
            assert squares <= radius**2 * (1 if params is results["RSFW"][0] else 1 + 1e-5)
    assert results["RSFW"][1] > results["Adam"][1] - 0.015


@pytest.mark.slow
@pytest.mark.parametrize("name", ["portfolio", "kl_ball", "adversarial", "deblurring"])
def test_composite_examples_are_certified_and_draw(name):
    script = example(name)
    results = script["main"]()
    assert np.all(results[-1].success) and script["draw"](*results).axes
    benchmark = runpy.run_path(str(ROOT / "benchmarks" / "composite.py"))
    solution = results[-1]
    if name == "portfolio":
        best = [benchmark["portfolio_problem"](*results[0], risk, 0.04) for risk in results[1][::7]]
        solution = jax.tree.map(lambda leaf: leaf[::7], solution)
    elif name == "kl_ball":
        best = [benchmark["kl_problem"](*results[0], divergence) for divergence in results[1]]
    elif name == "adversarial":
        best = [
            benchmark["attack_problem"](results[0], *each, 1.0) for each in zip(*results[1:3], strict=True)
        ]
    else:
        sharp, data, _ = results
        assert solution.x.min() >= 0 and solution.x.max() <= 1
        assert np.linalg.norm(solution.x - sharp) < 0.9 * np.linalg.norm(data - sharp)
        return
    excess = solution.value - np.array([problem.solve("CLARABEL") for problem in best])
    assert np.all((excess >= -1e-6) & (excess <= solution.gap + 1e-6))


@pytest.mark.slow
def test_trust_regions_reach_the_minimum_and_natural_gradients_beat_plain_ones():
    script = example("trust_region")
    path, _, natural, plain = results = script["main"]()
    np.testing.assert_allclose(path[-1], 1, atol=1e-6)
    assert natural[-1] < plain[-1] / 3 and script["draw"](*results).axes


@pytest.mark.slow
def test_both_kernel_models_are_certified_and_separate_new_points():
    script = example("kernels")
    results, (points, labels) = script["main"](), script["spirals"](300)
    for solution, score in results[-1].values():
        assert solution.success and np.mean(np.sign(score(points)) == labels) > 0.93
    assert script["draw"](*results).axes


def test_tune_radius():
    script = example("tune_radius")
    course, (train, valid) = script["main"](), script["load_split"]()
    best = scipy.optimize.minimize_scalar(
        lambda radius: logistic_loss(fit_in_ball(*train, radius).x, *valid), bounds=(0.5, 10)
    )
    assert course[-1][0] == pytest.approx(best.x, rel=0.02)
    assert course[-1][1] == pytest.approx(best.fun, abs=1e-4)
    assert course[-1][1] < course[0][1] / 2
