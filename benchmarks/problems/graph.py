"""Labels spread over Covertype's neighbour graph, under a bound τ on the graph energy."""

import functools

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from harness.methods import Ours, eager, run_until
from harness.problem import REFERENCE_RTOL, Problem, Reference
from peers.functions import GraphEnergy, labelled_squares
from peers.lagrangian import Lagrangian, lbfgs, newton_cg

import rsfw_jax as rsfw
from rsfw_jax.experiments import knn_laplacian, load_covertype

MU, GAMMA, BETA4, NEIGHBOURS = 1e-6, 0.05, 0.01, 20
NODES_A_LABEL = 50
SHORT_MEMORY = 5
"""Products are cheap here, so L-BFGS-B's own vector work is most of its time."""


class Referee:
    """Values only: the Frank-Wolfe gap on this set would need a solve as hard as the problem."""

    def __init__(self, objective, energy, size):
        self.objective, self.energy, self.initial = objective, energy, objective(np.zeros(size))[0]

    def __call__(self, u):
        return self.objective(u * min(self.energy.boundary_factor(u), 1.0))[0], None

    def scale(self, _value):
        return self.initial


def _reference(lagrangian, referee):
    """The Lagrangian is νμ-strongly convex, so a point where it is nearly stationary bounds f* from below."""

    def bound(u, multiplier):
        (f, f_gradient, _), (h, h_gradient, _) = lagrangian.objective(u), lagrangian.constraint(u)
        residual = f_gradient + multiplier * h_gradient
        return (
            f + multiplier * (h - lagrangian.constraint.level) - residual @ residual / (2 * multiplier * MU)
        )

    def tight(_count, iterate):
        return referee(iterate[0])[0] - bound(*iterate) <= REFERENCE_RTOL / 10 * referee.initial

    iterate = run_until(functools.partial(lagrangian.search, newton_cg, 1e-3), tight)
    if not tight(0, iterate):
        raise ArithmeticError("the dual bound did not converge")
    return Reference(bound(*iterate), iterate[1])


def graph(level, dtype, shrink):
    size, level = 50_000 // shrink, level / shrink
    inputs, classes = load_covertype(size)
    laplacian, indices = knn_laplacian(inputs, NEIGHBOURS), np.arange(size // NODES_A_LABEL + 1)
    quadratic = scipy.sparse.csr_array(MU * scipy.sparse.eye_array(size) + GAMMA * laplacian)
    function, energy = (
        labelled_squares(indices, classes[indices], size),
        GraphEnergy(quadratic.dot, BETA4, level),
    )
    loss_diagonal, energy_diagonal = function(np.zeros(size))[2](np.ones(size)), quadratic.diagonal()
    referee = Referee(function, energy, size)

    def jacobi(multiplier):
        return (loss_diagonal + multiplier * energy_diagonal) ** -0.5

    # By convexity ν·τ is at most f(0), and the search starts at a tenth of that bound.
    lagrangian = Lagrangian(function, energy, size, lambda: 0.1 * referee.initial / level, jacobi)

    def peers(reference):
        short = functools.partial(lbfgs, memory=SHORT_MEMORY)
        return [
            *lagrangian.peers(reference.multiplier, (("L-BFGS-B", short), ("Newton-CG", newton_cg))),
            lagrangian.searching("L-BFGS-B, scaled, searching loosely", short, 0.2),
            lagrangian.unscaled().searching("L-BFGS-B, unscaled, searching loosely", short, 0.2),
        ]

    objective = rsfw.LabeledSquaredLoss(indices, classes[indices].astype(dtype))
    constraint = rsfw.GraphEnergy(laplacian, MU, GAMMA, BETA4, level)
    ours = [Ours("rsfw", eager(objective, jnp.zeros(size, dtype), constraint))]
    return Problem(referee, lambda: _reference(lagrangian, referee), ours, peers, ("1e-4",), "L-BFGS-B")


PROBLEMS = {"graph τ=9": functools.partial(graph, 9.0)}
