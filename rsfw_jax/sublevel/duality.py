"""The bound on a sublevel set's support that weak duality gives at an inexact vertex.

For any t > 0 and y, the support max −g·(s − centre) is at most −g·(y − centre) + (remainder − h(y))/t,
where the remainder is how far t·g·y + h(y) lies above its minimum over the set. An error in h(y)
thus enters the bound divided by t.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.constraint import Constraint
from ..geometry.margins import SUM_ROUNDINGS
from ..linalg.probes import generic_rows
from ..linalg.vectors import divide, eps, finite_part, norm, unit
from .descent import distance_to_boundary
from .survey import Survey

# The minimum may be this many Newton steps away. A quadratic's is one step away, and a quartic's three.
_NEWTON_STEPS_TO_MINIMUM = 4.0
# In the survey's frame a set is only roughly a ball: its curvature may be lower by this factor in places.
_UNEVENNESS = 30.0
# Curvature at y says nothing about a remainder above this share of the set's depth.
_SETTLED = 0.01
_NOISE_PROBES = 16
# The allowance for the noise of h is this many times the largest error that the probes find.
_NOISE_MARGIN = 2.0
# If this share of the step along the residual leaves h's domain, y counts as being on the domain's edge.
_EDGE_SHARE = 1e-3
# The probes' distances, as powers of ε: from just above the rounding of y to a good part of the set.
_NOISE_EXPONENTS = (0.75, 0.2)


class Trial(NamedTuple):
    """A point y and a multiplier 1/t, with Newton's system there.

    Its matrix is M = ∇²h + weight·∇h∇hᵀ + damping·(the survey's metric), and its residual r = t·g + ∇h.
    """

    y: Array
    t: Array
    value: Array
    normal: Array
    weight: Array
    damping: Array
    step: Array
    """−M⁻¹r"""
    energy: Array
    """An upper bound on rᵀM⁻¹r, or infinity."""
    flattest: Array
    """A direction in which M has about its least curvature."""


def duality_bound(
    h: Constraint, survey: Survey, g: Array, trial: Trial, strong_convexity: Array | None
) -> tuple[Array, Array, Array]:
    """The upper bound on the support, or infinity.

    Also returns the set's radius along its flattest direction, and whether h's curvature there is clearly
    below `strong_convexity`.
    """
    y, outward, unit_roundoff = trial.y, trial.y - survey.center, eps(g)
    flattest = divide(trial.flattest, norm(survey.frame.coordinates(trial.flattest)))
    width = distance_to_boundary(h, survey.center, survey.depth, flattest)
    residual = trial.t * g + trial.normal
    if strong_convexity is None:
        # The damping hides any curvature below it. Over the set's width that can add this much remainder.
        hidden = trial.damping * jnp.maximum(width, survey.extent) ** 2 + trial.weight * trial.value**2 / 2
        remainder = (
            _newton_remainder(h, survey, g, trial) + _stiff_remainder(h, survey, trial, residual) + hidden
        )
        remainder = jnp.where(remainder <= _SETTLED * survey.depth, remainder, jnp.inf)
        is_refuted = jnp.bool(False)
    else:
        remainder = norm(residual) ** 2 / (2 * strong_convexity)
        direction = unit(trial.flattest)
        is_refuted = direction @ h.hessian_operator(y)(direction) < strong_convexity / 2
    noise = _NOISE_MARGIN * _noise(h, trial, outward)
    # Whatever the probes find, h(y) is off by ε·|∇h|·|y| from the rounding of y, plus ε times the depth.
    noise += SUM_ROUNDINGS * unit_roundoff * (survey.depth + jnp.abs(trial.normal) @ jnp.abs(y))
    bound = -jnp.sum(g * outward) + (remainder + noise - trial.value) / trial.t
    return bound + SUM_ROUNDINGS * unit_roundoff * (jnp.abs(g) @ jnp.abs(outward)), width, is_refuted


def _newton_remainder(h: Constraint, survey: Survey, g: Array, trial: Trial) -> Array:
    """The remainder as k·rᵀM⁻¹r, if the true slope has changed sign after k Newton steps. Else infinity."""
    # A step below the rounding of y would show no change of slope.
    visible = eps(g) * (survey.depth + jnp.abs(trial.normal) @ jnp.abs(trial.y))
    amount = jnp.maximum(_NEWTON_STEPS_TO_MINIMUM, jnp.sqrt(divide(visible, trial.energy)))
    value, normal = h.value_and_gradient(trial.y + amount * trial.step)
    slope = (trial.t * g + (1 + trial.weight * (value - trial.value)) * normal) @ trial.step
    return jnp.where((slope >= 0) | ~jnp.isfinite(value), amount * trial.energy, jnp.inf)


def _stiff_remainder(h: Constraint, survey: Survey, trial: Trial, residual: Array) -> Array:
    """A further remainder, from the residual and the set's overall curvature in each coordinate.

    Curvature that is huge only near y, as an entropy's is at a tiny coordinate, would hide from Newton's
    method that the coordinate has far to go. Coordinates that press against the domain's edge are left out.
    """
    y = trial.y
    # Discount the residual that the rounding of y explains. If h has a domain, the curvature used for that is
    # capped at the overall one, since it is huge only locally at the edge.
    local = jnp.abs(h.hessian_operator(y)(y))
    overall = survey.frame.metric_diagonal() * jnp.abs(y) * survey.depth / survey.extent**2
    of_entries = jnp.where(survey.has_domain, jnp.fmin(local, overall), local) + jnp.abs(trial.normal)
    residual = jnp.sign(residual) * jnp.fmax(jnp.abs(residual) - SUM_ROUNDINGS * eps(y) * of_entries, 0)
    step = -residual * survey.extent**2 / (survey.depth * survey.frame.metric_diagonal())
    outwards = step * (y - survey.center) > 0
    at_edge = ~jnp.isfinite(h.value_and_gradient(y + jnp.where(outwards, _EDGE_SHARE * step, 0))[0])
    residual = jnp.where(outwards & at_edge, 0, residual)
    # A domain's edge need not follow the coordinates, so there the set's own axes are tried too.
    along_axes = jnp.sum(survey.frame.slopes(residual) ** 2) * survey.extent**2 / survey.depth
    return jnp.maximum(-residual @ step, jnp.where(survey.has_domain, _UNEVENNESS * along_axes, 0))


def _noise(h: Constraint, trial: Trial, outward: Array) -> Array:
    """The rounding error of h near y, measured at 32 points as the largest violation of convexity.

    Between two points a convex function changes by no less than its slope at the first, and by no more than
    its slope at the second. The distances span all scales, since h may cancel terms of any size.
    """
    shares = eps(outward) ** jnp.linspace(*_NOISE_EXPONENTS, _NOISE_PROBES, dtype=outward.dtype)
    # A short move along the ray can leave a large entry as it is, so each entry is also moved by a few ulps.
    nudges = SUM_ROUNDINGS * eps(outward) * generic_rows(outward, _NOISE_PROBES) * trial.y
    points = trial.y - jnp.concatenate([shares[:, None] * outward, nudges])
    values, normals = jax.vmap(h.value_and_gradient)(points)
    steps, changes = points - trial.y, values - trial.value
    forbidden = jnp.maximum(steps @ trial.normal - changes, changes - jnp.sum(steps * normals, axis=1))
    return jnp.max(finite_part(forbidden), initial=0)
