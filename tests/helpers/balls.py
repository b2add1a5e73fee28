"""One ball, written as every kind of set."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.tree_util import Partial
from scipy.optimize import brentq

import rsfw_jax as rsfw


def squared_length(radius, x):
    return jnp.sum((x / radius) ** 2)


def onto_ball(radius, x):
    return x * jax.lax.rsqrt(jnp.maximum(squared_length(radius, x), 1))


def ball_vertex(radius, g):
    g = g / jnp.maximum(jnp.max(jnp.abs(g)), 1e-35)
    return -radius * g / jnp.maximum(jnp.linalg.norm(g), 1)


def quadruple(x):
    return 4 * x


class Disc(rsfw.ConvexSet):
    """As a user would write it, with nothing but its oracles."""

    radius: jax.Array

    def contains(self, x):
        return squared_length(self.radius, x) <= 1 + 16 * jnp.finfo(x.dtype).eps

    def lmo(self, g):
        return ball_vertex(self.radius, g)

    def section_lmo(self, x, g, rows):
        projector = jnp.linalg.pinv(rows) @ rows
        middle = x - projector @ x
        room = jnp.sqrt(jnp.maximum(1 - squared_length(self.radius, middle), 0))
        return middle + room * self.lmo(projector @ (projector @ g))

    def pull_inside(self, x):
        return onto_ball(self.radius, x)


BALLS = {
    "ball": lambda radius, size: rsfw.Ball(radius),
    "diagonal": lambda radius, size: rsfw.Ellipsoid(np.full(size, 4.0), 2 * radius),
    "dense": lambda radius, size: rsfw.Ellipsoid(4 * np.eye(size), 2 * radius),
    "sparse": lambda radius, size: rsfw.Ellipsoid(4 * scipy.sparse.eye_array(size), 2 * radius),
    "function": lambda radius, size: rsfw.Ellipsoid(quadruple, 2 * radius),
    "sublevel": lambda radius, size: rsfw.SublevelSet(Partial(squared_length, radius), 1.0),
    "lp": lambda radius, size: rsfw.LpBall(2.0, radius),
    "graph": lambda radius, size: rsfw.GraphEnergy(scipy.sparse.eye_array(size), 1.0, 1.0, 0.0, radius**2),
    "parallel": lambda radius, size: rsfw.ParallelBody(
        Partial(onto_ball, radius / 2), Partial(ball_vertex, radius / 2), radius / 2
    ),
    "own": lambda radius, size: Disc(jnp.asarray(radius)),
}


def trust_region_minimum(hessian, linear, metric, radius):
    """By the secular equation, for a problem that is not the hard case."""
    curvatures, axes = np.linalg.eigh(hessian / np.sqrt(np.outer(metric, metric)))
    slopes, least = linear / np.sqrt(metric) @ axes, max(-curvatures[0], 0)

    def step(extra):
        return -slopes / (curvatures + least + extra)

    def excess(extra):
        return np.linalg.norm(step(extra)) - radius

    best = step(1e-13 if excess(1e-13) <= 0 else brentq(excess, 1e-13, 1e9, xtol=1e-30, maxiter=500))
    return best @ (curvatures * best / 2 + slopes)
