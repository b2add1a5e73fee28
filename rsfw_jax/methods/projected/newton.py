"""A semismooth Newton step on Robinson's normal map, by Steihaug's truncated conjugate gradients.

The unknown is the point z = x + normal/L, whose projection is x. With J the Jacobian of the projection, a
change w of z moves x by J·w, and Newton's equations are (J − J² + J·H·J/L)·w = −J·∇f/L. On a flat face J is
the projector on it, and they are the reduced equations. On a curved one J − J² adds the set's curvature.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...linalg.conjugate_gradients import KrylovRun, conjugate_gradients, iteration_limit
from ...linalg.lifted import Lifted
from ...linalg.probes import generic_vector
from ...linalg.products import dots
from ...linalg.vectors import divide, positive_diagonal
from ...objectives.structured import StructuredObjective
from ...sets.simple.base import SimpleSet

# Bounds on the forcing term (the relative residual of the solve). They are loose as the face may yet change.
_FORCING = 0.1, 0.5
_MOST_PRODUCTS = 2000
_PRODUCTS_FOR_A_SADDLE = 20


class NewtonStep(NamedTuple):
    direction: Array
    """The change of z."""
    length: Array
    products: Array

    @classmethod
    def none(cls, like: Array) -> "NewtonStep":
        return cls(jnp.zeros_like(like), jnp.zeros((), like.dtype), jnp.int32(0))


class NewtonSystem(NamedTuple):
    objective: StructuredObjective
    simple: SimpleSet
    basis: Any
    point: Lifted
    gradient: Array
    normal: Array
    lipschitz: Array

    def step(self, radius: Array, accuracy: Array, seeks_saddle: Array) -> NewtonStep:
        """A truncated Newton step no longer than `radius`.

        With `seeks_saddle`, `radius` is ignored and the right-hand side is generic. The step is then a
        direction of negative curvature, or zero.
        """
        objective, simple, basis, point, gradient, normal, lipschitz = self
        x, hessian = point.vector, objective.hessian_operator(point)
        _, jacobian = jax.linearize(lambda z: simple.project_from(z, basis)[0], x + normal / lipschitz)
        diagonal = objective.hessian_diagonal(point) if simple.is_polyhedral else None
        scaling = 1.0 if diagonal is None else 1 / positive_diagonal(diagonal)

        def apply(w: Array) -> Array:
            if simple.is_polyhedral:  # The preconditioner keeps w on the face.
                return jacobian(hessian(w) / lipschitz)
            moved = jacobian(w)
            return jacobian(w - moved + hessian(moved) / lipschitz)

        def precondition(residual: Array) -> Array:
            return jacobian(scaling * residual) if simple.is_polyhedral else residual

        downhill = -(gradient + normal) / lipschitz
        right_side = jacobian(jnp.where(seeks_saddle, generic_vector(x), downhill))
        size, length = map(jnp.sqrt, dots((x, x), (right_side, right_side)))
        size += simple.extent()
        radius = jnp.minimum(jnp.where(seeks_saddle, jnp.inf, radius), jnp.where(size > 0, size, 1))
        longest = jnp.where(seeks_saddle, jnp.inf, divide(radius, length, jnp.inf))
        accuracy = jnp.where(seeks_saddle, _FORCING[0] / len(x), jnp.clip(accuracy, *_FORCING))

        def is_enough(run: KrylovRun) -> Array:
            of_residual, of_solution = dots((run.residual, run.residual), (run.solution, run.solution))
            return (of_residual <= accuracy**2) | (of_solution >= longest**2)

        limit = jnp.where(seeks_saddle, _PRODUCTS_FOR_A_SADDLE, min(iteration_limit(len(x)), _MOST_PRODUCTS))
        run, length = conjugate_gradients(apply, right_side, is_enough, precondition, limit)
        # Along a direction without positive curvature the model falls all the way to the region's edge.
        step = jnp.where(run.indefinite, run.direction, run.solution)
        squared_length, gain = dots((step, step), (step, downhill))
        wanted = jnp.where(
            run.indefinite, jnp.inf, jnp.where(seeks_saddle, 0, length * jnp.sqrt(squared_length))
        )
        length = jnp.minimum(wanted, radius)
        factor = jnp.where(gain < 0, -1, 1) * divide(length, jnp.sqrt(squared_length))
        return NewtonStep(factor * step, length, run.iterations)
