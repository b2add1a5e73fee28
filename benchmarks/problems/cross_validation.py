"""Five folds and ten penalties of a logistic model on HIGGS's 28 columns, solved as one batch.

Each fold is a weight of zero on its rows, so all fifty problems share the data. The ball does not bind.
"""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
import sklearn
from harness.methods import TOLERANCES, Ours, SelfStopping
from harness.problem import BallReferee, Problem
from sklearn.linear_model import LogisticRegressionCV

import rsfw_jax as rsfw
from rsfw_jax.experiments import load_higgs

FOLDS, PENALTIES, RADIUS = 5, np.geomspace(1e-1, 1e-5, 10), 10.0
NEWTON_STEPS = 10


def _solve(design, labels, steps, lane):
    model = rsfw.LinearModel(design, labels, "logistic", lane[1], weights=lane[0])
    return rsfw.minimize(model, jnp.zeros(design.shape[1], design.dtype), rsfw.Ball(RADIUS), max_steps=steps)


@jax.jit
def _with_vmap(design, labels, lanes, steps):
    return jax.vmap(functools.partial(_solve, design, labels, steps))(lanes)


@jax.jit
def _in_turn(design, labels, lanes, steps):
    return jax.lax.map(functools.partial(_solve, design, labels, steps), lanes)


def _scikit_learn(design, labels, trains, solver):
    """It warm-starts along the penalties, and also scores each fold."""
    splits = [(np.flatnonzero(rows), np.flatnonzero(~rows)) for rows in trains]

    def solve(tolerance):
        options = {"cv": splits, "fit_intercept": False, "solver": solver, "tol": tolerance, "refit": False}
        model = LogisticRegressionCV(Cs=1 / (PENALTIES * trains[0].sum()), max_iter=1000, **options)
        with warnings.catch_warnings(), sklearn.config_context(assume_finite=True):
            warnings.simplefilter("ignore")
            paths = model.fit(design, labels).coefs_paths_
        return np.reshape(paths[1] if isinstance(paths, dict) else paths, (-1, design.shape[1]))

    return SelfStopping(f"LogisticRegressionCV {solver}", solve, TOLERANCES[6:])


def cross_validation(dtype, shrink):
    count = 60_000 // shrink // FOLDS * FOLDS
    inputs, labels, *_ = load_higgs(count, 1)
    design, signs = np.asarray(inputs.astype(dtype), float), np.where(labels > 0, 1.0, -1.0)
    trains = np.arange(count) % FOLDS != np.arange(FOLDS)[:, None]
    weights, penalties = np.repeat(trains, len(PENALTIES), axis=0), np.tile(PENALTIES, FOLDS).astype(dtype)
    shares = weights / weights.sum(axis=1, keepdims=True)

    def value_and_gradient(x):
        margins = signs * (x @ design.T)
        value = np.vecdot(shares, np.logaddexp(0, -margins)) + penalties / 2 * np.vecdot(x, x)
        return value, -(shares * signs * scipy.special.expit(-margins)) @ design + penalties[:, None] * x

    def by_newton():
        x = np.zeros((len(penalties), design.shape[1]))
        for _ in range(NEWTON_STEPS):
            curvatures = shares / (2 + 2 * np.cosh(x @ design.T))
            hessians = np.stack([design.T * each @ design for each in curvatures])
            hessians += penalties[:, None, None] * np.eye(design.shape[1])
            x -= np.linalg.solve(hessians, value_and_gradient(x)[1][..., None])[..., 0]
        return x

    referee = BallReferee(value_and_gradient, (len(penalties), design.shape[1]), RADIUS)
    data = jnp.asarray(design, dtype), jnp.asarray(signs, dtype), (jnp.asarray(weights, dtype), penalties)

    def peers(_):
        of_library = [_scikit_learn(design, signs, trains, each) for each in ("lbfgs", "newton-cholesky")]
        return [*of_library, Ours("rsfw under lax.map", functools.partial(_in_turn, *data))]

    ours = [Ours("rsfw", functools.partial(_with_vmap, *data))]
    return Problem(referee, lambda: referee.reference(by_newton()), ours, peers, rival="LogisticRegressionCV")


PROBLEMS = {"cross-validation": cross_validation}
