"""The built-in objectives, against dense NumPy and cvxpy."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import DESIGN, SETS, TARGETS, N, solve_conic

import rsfw_jax as rsfw


def huber(predictions, targets):
    error = jnp.abs(predictions - targets)
    return jnp.where(error < 1, error**2, 2 * error - 1)


@pytest.mark.parametrize(
    ("loss", "targets", "twin"),
    [
        ("logistic", TARGETS > 0, lambda scores: cp.logistic(-cp.multiply(np.sign(TARGETS), scores))),
        (huber, TARGETS, lambda scores: cp.huber(scores - TARGETS)),
    ],
)
def test_linear_models_match_cvxpy(loss, targets, twin):
    x, objective = cp.Variable(N), rsfw.LinearModel(DESIGN, targets, loss, l2=0.1)
    optimum = solve_conic(cp.mean(twin(DESIGN @ x)) + 0.05 * cp.sum_squares(x), [cp.norm(x) <= 0.5])
    solution = rsfw.minimize(objective, np.zeros(N), rsfw.Ball(0.5), rtol=1e-9)
    assert solution.value == pytest.approx(optimum, abs=1e-8)
    assert objective(x.value) == pytest.approx(optimum, abs=1e-8)


def test_labelled_loss_on_a_graph_matches_cvxpy():
    indices, labels, u = np.array([0, 3, 3, 7]), np.array([1.0, -1, -0.5, 1]), cp.Variable(N)
    constraint, describe = SETS["graph"]
    optimum = solve_conic(cp.sum_squares(u[indices] - labels) / 8, describe(u))
    objective = rsfw.LabeledSquaredLoss(indices, labels[:, None])
    solution = rsfw.minimize(
        objective, np.zeros(N), constraint, sections=rsfw.Gaussian(4), step=rsfw.Directional()
    )
    assert solution.success
    assert solution.value == pytest.approx(optimum, abs=1e-6)


def test_traced_labels_that_mix_two_codings_give_no_value():
    value = jax.jit(lambda labels: rsfw.LinearModel(np.eye(3), labels, "logistic")(np.zeros(3)))
    assert value(np.array([0.0, 0, 1])) == value(np.array([-1.0, -1, 1])) == pytest.approx(np.log(2))
    assert np.isnan(value(np.array([-1.0, 0, 1])))
