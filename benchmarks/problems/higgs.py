"""Unpenalised logistic regression on HIGGS, at radii where the model is worth having.

The RKHS ball in the coefficients a is the Euclidean ball in the weights w = Φᵀa, where the peers work.
"""

import functools

import jax.numpy as jnp
import numpy as np
from harness.methods import Ours, eager
from harness.problem import BallReferee, Problem
from peers.first_order import fista
from peers.functions import DiagonalEllipsoid, linear_logistic
from peers.lagrangian import Lagrangian, ball_multiplier_guess
from peers.products import dense_products
from peers.scikit_learn import logistic_peers

import rsfw_jax as rsfw
from problems.logistic import exact_products, higgs_data, tight_solution


def higgs(radius, dtype, shrink):
    count, width = 40_000 // shrink, 2048 // shrink
    features, labels = higgs_data(count, width, dtype)
    signs, (forward, backward) = np.asarray(labels, float), exact_products(features)
    exact = linear_logistic(forward, backward, signs)
    referee = BallReferee(lambda w: exact(w)[:2], width, radius)
    kernel = rsfw.KernelLogistic(rsfw.FeatureKernel(features), labels, 0.0)
    linear = rsfw.LinearModel(features, labels, "logistic"), jnp.zeros(width, dtype), rsfw.Ball(radius)

    def peers(reference):
        function, ball = linear_logistic(*dense_products(features), signs), DiagonalEllipsoid(1.0, radius)
        guess = functools.partial(ball_multiplier_guess, function, ball, width)
        return [
            *Lagrangian(function, ball, width, guess).peers(reference.multiplier),
            *logistic_peers(np.asarray(features), signs, radius, float(reference.multiplier)),
            fista(function, width, radius),
        ]

    ours = [
        Ours("rsfw RKHS ball", eager(kernel, jnp.zeros(count, dtype), kernel.rkhs_ball(radius)), backward),
        Ours("rsfw LinearModel", eager(*linear)),
    ]
    return Problem(
        referee, lambda: referee.reference(tight_solution(*linear)), ours, peers, rival="scikit-learn"
    )


PROBLEMS = {f"HIGGS R={radius:g}": functools.partial(higgs, radius) for radius in (10.0, 40.0, 150.0)}
