"""The README's problem: kernel logistic regression on HIGGS, in a diagonal ellipsoid of condition κ."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from common import L2, plain_kernel_logistic
from harness.clock import busy_neighbour, one_blas_thread
from harness.methods import Ours, eager
from harness.problem import CERTIFIED, BallReferee, Problem
from peers.first_order import fista
from peers.functions import DiagonalEllipsoid, kernel_logistic
from peers.lagrangian import Lagrangian, ball_multiplier_guess, lbfgs
from peers.products import dense_products

import rsfw_jax as rsfw
from problems.logistic import exact_products, higgs_data, tight_solution

RIDGE = 1e-3


def headline(condition, radius, dtype, shrink, goals=("1e-3", CERTIFIED)):
    size = 20_000 // shrink
    features, labels = higgs_data(size, 1024 // shrink, dtype)
    objective = rsfw.KernelLogistic(rsfw.FeatureKernel(features, RIDGE), labels, L2)
    diagonal = np.geomspace(1, condition, size).astype(dtype)
    x0, constraint = jnp.zeros(size, dtype), rsfw.Ellipsoid(diagonal, radius)
    scale, signs = diagonal.astype(float) ** -0.5, np.asarray(labels, float)
    exact = kernel_logistic(*exact_products(features), RIDGE, signs, L2)

    def to_ball(a):
        return a / scale

    def value_and_gradient(b):
        value, gradient, _ = exact(scale * b)
        return value, scale * gradient

    def peers(reference):
        function = kernel_logistic(*dense_products(features), RIDGE, signs, L2)
        ellipsoid = DiagonalEllipsoid(diagonal, radius)
        guess = functools.partial(ball_multiplier_guess, function, ellipsoid, size)
        lagrangian = Lagrangian(function, ellipsoid, size, guess, lambda _: scale, to_ball)
        return [
            *lagrangian.peers(reference.multiplier),
            # Where the constraint barely binds this reaches a loose goal, and it can reach no other.
            dataclasses.replace(
                lagrangian.given("L-BFGS-B, scaled, no constraint", lbfgs, 0), certifies=False
            ),
            fista(function, size, radius, scale),
        ]

    referee = BallReferee(value_and_gradient, size, radius)
    plain = eager(plain_kernel_logistic, x0, constraint, features, RIDGE, labels)
    return Problem(
        referee,
        lambda: referee.reference(to_ball(tight_solution(objective, x0, constraint))),
        [
            Ours("rsfw", eager(objective, x0, constraint), to_ball),
            Ours("rsfw plain function", plain, to_ball),
        ],
        peers,
        goals,
        rival="L-BFGS-B",
    )


def disturbed(dtype, shrink):
    """Our solver against itself, when BLAS has one thread and when another process wants a core."""
    problem = headline(1e4, 1.0, dtype, shrink, (CERTIFIED,))
    ours = problem.ours[0]
    others = {"rsfw, one BLAS thread": one_blas_thread, "rsfw, beside a busy process": busy_neighbour}
    variants = [dataclasses.replace(ours, name=name, conditions=each) for name, each in others.items()]
    return dataclasses.replace(problem, ours=[ours, *variants], peers=lambda _: [])


PROBLEMS = {
    "headline R=1": functools.partial(headline, 1e4, 1.0),
    "headline R=0.05": functools.partial(headline, 1e4, 0.05),
    "headline, disturbed": disturbed,
    # With no goal these are not timed. They are the hardest cases of the float32 check.
    "headline κ=1e6 R=1": functools.partial(headline, 1e6, 1.0, goals=()),
    "headline κ=1e6 R=0.05": functools.partial(headline, 1e6, 0.05, goals=()),
}
