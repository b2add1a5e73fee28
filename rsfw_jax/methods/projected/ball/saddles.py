"""The search for negative curvature over a ball, as a model to minimise and as trial points to follow it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ....linalg.probes import generic_vector
from ....linalg.products import dots
from ....linalg.trust_region import TrustRegionRun
from ....linalg.vectors import LinearMap, divide, eps
from ....runtime.lanes import when
from ....runtime.trees import select
from ....sections.unit_ball import UnitBall
from ...negative_curvature import UNLIKELY_PART, trial_multiple
from .model import Model

# A negative eigenvalue is accurate enough once its subproblem's gap is below this share of the model's fall.
_LOOSE_EIGENVALUE = 0.05


def eigenvalue_problem_if(
    is_sought: Array,
    model: Model,
    first: TrustRegionRun,
    hessian_times: LinearMap,
    scale: Array,
    shift: Array,
    is_quadratic: bool,
) -> tuple[Model, TrustRegionRun]:
    """If `is_sought`, a model whose minimiser has the lowest curvature, and its first state. Else the inputs.

    That model starts at the centre, with a tiny generic gradient. Conjugate gradients then either shrink the
    gradient, or meet negative curvature, reach the sphere and there approach the lowest eigenvector.

    With a `shift` of zero the Hessian is f's own, which is searched first since the boundary adds only
    positive curvature. With the multiplier as the shift it is the Lagrangian's, searched along the boundary.
    For a quadratic the search also crosses the ball, where negative curvature shows a merely local minimum.
    """
    ball, tiny, length = model.ball, eps(shift), jnp.maximum(model.ball.length, scale)

    def tangential(vector: Array) -> Array:
        if is_quadratic:
            return vector
        return when(shift > 0, lambda v: v - dots((ball.point, v))[0] * ball.point, vector)

    # The direction from a quadratic's local minimum to its global one is nearly parallel to the point.
    generic = generic_vector(ball.point) / len(ball.point) ** 0.5 + is_quadratic * ball.point
    gradient, zeros = tiny * tangential(generic), jnp.zeros_like(generic)
    centre = UnitBall(zeros, gradient, ball.axes, jnp.where(length > 0, length, 1), jnp.ones_like(length))
    chosen = select(is_sought, centre, ball)
    first = first._replace(
        gradient=chosen.gradient,
        direction=jnp.where(is_sought, -gradient, first.direction),
        room=jnp.where(is_sought, 1, first.room),
        multiplier=jnp.where(is_sought, 0, first.multiplier),
    )
    product, ridge = chosen.scaled(hessian_times), shift * divide(ball.length, chosen.length)

    def small_gap(change: Array) -> Array:
        of_eigenvalue = jnp.where(change < -(tiny**0.5), -_LOOSE_EIGENVALUE * change, -1)
        return jnp.where(is_sought, of_eigenvalue, model.small_gap(change))

    either = Model(
        chosen,
        lambda vector: tangential(product(vector) + ridge * vector),
        jnp.where(is_sought, 0, model.point_image),
        small_gap,
        jnp.where(is_sought, tiny * UNLIKELY_PART / len(generic) ** 0.5, model.small_residual),
    )
    return either, first


class Saddle(NamedTuple):
    """The trials along a direction of negative curvature, which takes the place of Newton's.

    Curvature can be rounding error, so only values of f can confirm it. The `chord` is tried if there is one,
    and then both signs, from the `longest` multiple down to one that is too short to gain enough.
    """

    is_sought: Array
    may_be_left: Array
    chord: Array | None
    longest: Array
    shortest: Array
    least_gain: Array

    def multiple(self, trials: Array) -> Array:
        return trial_multiple(trials, self.chord, self.longest)
