"""What weak duality proves: a bound on f(x) − f*, or that the set is empty.

For multipliers y of the right signs, let r = ∇f + Jᵀy over the rows. For every feasible s, convexity gives

    f(x) − f(s) ≤ Σ zᵢ·slackᵢ + r·(x − s),

whether or not x is feasible. The last term is bounded over a box that contains the set. With f = 0, a
negative right-hand side shows that no s is feasible, and the multipliers are a Farkas certificate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ....geometry.margins import SUM_ROUNDINGS
from ....linalg.vectors import eps
from ..cones.product import Cones
from ..point import PrimalDual, leeway
from ..problem import Point, ScaledProblem
from .enclosure import Box

# A row takes part in a conflict only if its slack has fallen to this share of the size of x.
_BINDING_SLACK = 1e-3
_UNCANCELLED_SHARE = 0.1


class Duality(NamedTuple):
    """The Lagrangian at a point, for multipliers in the dual cone."""

    point: Point
    multipliers: Array
    residual: Array
    """∇f + Jᵀy over the rows, without the bounds."""
    noise: Array
    """The rounding error of each entry of the residual."""
    products: Array
    """For each constraint, its multiplier times its slack. Those of one cone count only as a sum."""
    rounding: Array
    """The rounding error of each of `products`."""

    @classmethod
    def at(cls, problem: ScaledProblem, cones: Cones, point: Point, multipliers: Array) -> "Duality":
        constraints, size, jacobian = problem.constraints, problem.size, problem.jacobian(point)
        y = cones.projected(multipliers)
        residual = point.gradient + jacobian.transposed_times(y[size:])
        terms = jacobian.entrywise(jnp.abs).transposed_times(jnp.abs(y[size:]))
        sides = jnp.where(y > 0, constraints.upper, constraints.lower).at[constraints.num_intervals :].set(0)
        # The difference of two near numbers is exact, so the slack of a bound has only a relative error.
        rounding = SUM_ROUNDINGS * jnp.abs(y) * point.rounding.at[:size].set(0)
        products = jnp.where(y == 0, 0, y * (sides - point.values))
        noise = eps(y) * (SUM_ROUNDINGS * terms + jnp.abs(residual))
        return cls(point, y, residual, noise, products, jnp.where(y == 0, 0, rounding))

    def complementarity(self, problem: ScaledProblem, first: int = 0) -> Array:
        """The sum of the magnitudes of `products`, plus their rounding, from constraint `first` on."""
        constraints = problem.constraints
        total = jnp.sum((jnp.abs(self.products) + self.rounding)[first : constraints.num_intervals])
        for span, width in constraints.cones:
            of_cones = jnp.sum(self.products[span].reshape(-1, width), axis=1)
            total += jnp.sum(jnp.abs(of_cones)) + jnp.sum(self.rounding[span])
        return total


def conflict(problem: ScaledProblem, cones: Cones, current: PrimalDual, box: Box) -> Array:
    """The weights of a Farkas certificate that the set is empty, from diverging multipliers; else zeros.

    Along an unbounded variable, the weighted rows must cancel to within their rounding error, or so nearly
    that a feasible point would lie ε^−¾ times further out than the data suggest.
    """
    point = current.point
    binds = tuple(
        s <= jnp.minimum(z, _BINDING_SLACK * jnp.maximum(point.largest, 1))
        for s, z in cones.eigenvalues(current.pairs)
    )
    multipliers = cones.multipliers(cones.on_face(current.pairs, point.values, binds))
    sizes = jnp.abs(multipliers)
    weights = jnp.where(sizes > eps(sizes) ** 0.5 * jnp.max(sizes), multipliers / jnp.max(sizes), 0)
    duality = Duality.at(problem, cones, point._replace(gradient=jnp.zeros_like(point.x)), weights)
    x, reach = point.x, jnp.maximum(jnp.abs(point.x), 1) / eps(sizes) ** 0.75
    beyond_noise = jnp.maximum(jnp.abs(duality.residual) - duality.noise, 0)
    costs = jnp.minimum(box.costs(x, duality.residual, duality.noise), beyond_noise * reach)
    # The rows must also nearly cancel along a variable that only other constraints bound. Otherwise the
    # conflict would rely on constraints that the weights do not name.
    stated = Box(problem.constraints.lower[: len(x)], problem.constraints.upper[: len(x)])
    uncancelled = beyond_noise * jnp.maximum(jnp.abs(x), 1) / _UNCANCELLED_SHARE
    costs = jnp.maximum(costs, jnp.minimum(stated.costs(x, duality.residual, duality.noise), uncancelled))
    doubt = 2 * duality.rounding + leeway(point) * jnp.abs(weights)
    excess = -jnp.sum((duality.products + doubt)[problem.size :]) - jnp.sum(costs)
    # A bound joins the conflict where a good share of the rows' terms is left uncancelled.
    is_left = jnp.abs(duality.residual) > _UNCANCELLED_SHARE * duality.noise / (SUM_ROUNDINGS * eps(x))
    weights = cones.projected(
        duality.multipliers.at[: problem.size].set(jnp.where(is_left, -duality.residual, 0))
    )
    return jnp.where(excess > 0, weights, 0)
