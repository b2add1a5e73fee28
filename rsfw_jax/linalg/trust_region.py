"""The trust-region subproblem on the unit ball, solved by conjugate gradients that follow its boundary.

Inside the ball the steps are those of linear conjugate gradients. On the sphere each step follows a great
circle, the multiplier is estimated anew, and directions are conjugate in the Lagrangian's Hessian. That takes
about as many products as Lanczos's method (GLTR), but stores no basis, solves no small system, and takes any
preconditioner. The value never rises, whatever the signs of the eigenvalues.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..runtime.lanes import inner_loop
from ..runtime.trees import select
from .products import dots
from .vectors import LinearMap, eps

Preconditioner = Callable[[Array, Array, Array], tuple[Array, Array]]
"""Given two vectors and the multiplier ν, their products with an approximation of (H + νI)⁻¹."""

# A point is on the sphere if its squared length is within this many ε of 1.
_BOUNDARY_ROUNDINGS = 16
# On the sphere the residual is a difference, and is only rounding error below this many ε·‖gradient‖.
_RESIDUAL_ROUNDINGS = 2
# The sine of the largest angle by which one step turns.
_LONGEST_TURN = 0.8


class TrustRegionRun(NamedTuple):
    step: Array
    gradient: Array
    """The quadratic's gradient at the end of the step."""
    direction: Array
    """Where the next iteration would go."""
    room: Array
    """1 − ‖point‖², tracked separately so that a short step keeps its relative accuracy."""
    multiplier: Array
    """Zero unless the next iteration follows the sphere."""
    products: Array
    done: Array


def _turn(slope: Array, second: Array, third: Array, fourth: Array, longest: Array) -> Array:
    """A t ≤ `longest` that lowers −slope·t + ½second·t² + third·t³ + fourth·t⁴.

    It is Newton's step where the cubic and quartic terms are small.
    """
    rest = jnp.maximum(jnp.sqrt(3 * jnp.maximum(third / slope, 0)), jnp.cbrt(4 * fourth / slope))
    return 1 / jnp.maximum(jnp.maximum(second / slope, 1 / longest), rest)


def minimize_in_ball(
    hessian_times: LinearMap,
    start: Array,
    start_image: Array,
    linear: Array,
    first: TrustRegionRun,
    *,
    precondition: Preconditioner | None,
    is_enough: Callable[[Array, Array, Array], Array],
    budget: Array | int,
    continues: Array | bool,
    bend: tuple[Array, Array] | None = None,
) -> TrustRegionRun:
    """Lower g·p + ½pᵀHp over ‖start + p‖ ≤ 1, where g is `linear` and `start_image` is H·start.

    `is_enough` is given the change of value, the Frank-Wolfe gap and the length of the Lagrangian's gradient.
    `first` is the initial state. With a preconditioner the recurrence restarts after one iteration, unless
    `first` `continues` a run with the same preconditioner.

    A tangent step has to be retracted onto the sphere, by default along the radius. Where H is far stiffer
    along the radius than along the step, that keeps the steps short, however good the preconditioner. `bend`
    gives another vector to retract along, such as the preconditioned radius, and its product with H.
    """
    roundoff, offset = eps(start), start_image - linear

    def iterate(state: TrustRegionRun) -> TrustRegionRun:
        step, gradient, direction, room, multiplier, products, _ = state
        point = start + step
        back_length: Array | float = 1.0
        back, back_image, image, slant = point, gradient + offset, hessian_times(direction), None
        if bend is not None:
            (part,) = dots((bend[0], point))
            back, back_image = select(part > 0, (bend[0] / part, bend[1] / part), (back, back_image))
            back_length, slant = dots((back, back), (back, direction))
        squared_length, outwards, slope, curvature, coupling, back_curvature, pull = dots(
            (direction, direction),
            (direction, point),
            (direction, gradient + multiplier * point),
            (direction, image),
            (back, image),
            (back, back_image),
            (back, gradient),
        )
        follows, slant = multiplier != 0, outwards if slant is None else slant
        # Everything below is per unit length along the downhill sense of the direction.
        sense = jnp.where(slope > 0, -1, 1) / jnp.sqrt(squared_length)
        slope, outwards, slant = -slope * sense, outwards * sense, slant * sense
        curvature = curvature / squared_length - jnp.where(follows, pull, 0)

        # On the sphere the step is `turn` along the direction, and `shrink` ≈ −turn²/2 along `back`.
        third, fourth = (pull * slant - coupling * sense) / 2, (back_curvature - pull * back_length) / 8
        turn = _turn(slope, curvature, third, fourth, _LONGEST_TURN / (back_length**0.5 + jnp.abs(slant)))
        growth, lean = turn * (turn + 2 * outwards), 1 + turn * slant
        shrink = jnp.where(follows, -growth / (lean + jnp.sqrt(lean**2 - back_length * growth)), 0)

        reach = jnp.sqrt(outwards**2 + room)
        reach = jnp.where(outwards > 0, room / (reach + outwards), reach - outwards)
        arrives = ~follows & ~(curvature * reach > slope)
        distance = jnp.where(follows, turn, jnp.where(arrives, reach, slope / curvature))
        room = jnp.where(follows | arrives, 0, jnp.maximum(room - distance * (distance + 2 * outwards), 0))
        is_newton = jnp.where(follows, 2 * turn * curvature > slope, ~arrives)

        moves = (slope > 0) & jnp.isfinite(curvature + shrink + distance)
        amount, shrink = jnp.where(moves, distance * sense, 0), jnp.where(moves, shrink, 0)
        step = step + shrink * back + amount * direction
        gradient = gradient + shrink * back_image + amount * image

        point = start + step
        residual, conjugate = gradient + multiplier * point, image + multiplier * direction
        scaled, normal = residual, point
        if precondition is not None:
            scaled, normal = precondition(residual, point, jnp.abs(multiplier))
        change, squared, radial, energy, part, weight, overlap, normal_overlap, drift = dots(
            (step, gradient + linear),
            (residual, residual),
            (residual, point),
            (residual, scaled),
            (residual, normal),
            (point, normal),
            (conjugate, scaled),
            (conjugate, normal),
            (direction, point),
        )
        # Leave the sphere only when the inward part of the descent direction outweighs the tangential part.
        correction = part / weight
        along, inwards = energy - correction * part, correction - multiplier
        stays = (room == 0) & ((inwards < 0) | (follows & (inwards**2 * weight < along)))
        correction = jnp.where(stays, correction, multiplier)
        remembers = (
            is_newton
            & (stays == follows)
            & ((precondition is None) | continues | (products > first.products))
        )
        memory = jnp.where(
            remembers, (overlap - correction * normal_overlap) / (curvature * squared_length), 0
        )
        direction = memory * (direction - jnp.where(stays, drift, 0) * point) - scaled + correction * normal

        pull = jnp.where(stays, multiplier - radial, 0)
        excess = jnp.where(stays, radial, multiplier)
        squared = jnp.maximum(squared - excess * (2 * radial - excess), 0)
        whole = jnp.sqrt(squared + pull**2)
        gap = jnp.where(pull > 0, squared / (whole + pull), whole + radial - multiplier)
        residual_length = jnp.sqrt(squared + jnp.minimum(pull, 0) ** 2)
        done = ~moves | is_enough(change / 2, gap, residual_length)
        done |= ~(residual_length > _RESIDUAL_ROUNDINGS * roundoff * whole)
        return TrustRegionRun(step, gradient, direction, room, pull, products + 1, done)

    return inner_loop(lambda state: ~state.done & (state.products < budget), iterate, first)


def at_rest(start: Array, gradient: Array, room: Array) -> TrustRegionRun:
    """The state before the first iteration, which will be a step of steepest descent."""
    on_sphere = room <= _BOUNDARY_ROUNDINGS * eps(start)
    multiplier = jnp.where(on_sphere, jnp.maximum(-jnp.sum(gradient * start), 0), 0)
    direction = -gradient - multiplier * start
    room = jnp.where(on_sphere, 0, room)
    return TrustRegionRun(
        jnp.zeros_like(start), gradient, direction, room, multiplier, jnp.int32(0), jnp.bool(False)
    )
