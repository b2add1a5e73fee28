"""The lowest point of a section under all the constraints, which may meet in a corner at the iterate.

A section through a corner has no interior point to start from, so this primal-dual method starts from
slacks that are too large, and keeps the best feasible point that it passes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..geometry.margins import SUM_ROUNDINGS
from ..linalg.factorisations import eigh
from ..linalg.orthonormal import orthonormal_rows, relative_shift, stiffened, whitener
from ..linalg.vectors import attainable_accuracy, divide, eps, finite_part, norm, unit
from .first_phase import Interior
from .line_search import longest_share
from .system import Measured

_MOST_STEPS = 80
# Each step aims at a share of the present complementarity between these two.
_QUICKEST_FALL, _SLOWEST_FALL = 0.05, 0.8
# A step is shortened by this factor if a constraint is not finite at its end.
_RETREAT = 0.25


class _State(NamedTuple):
    step: Array
    slacks: Array
    multipliers: Array
    fall: Array
    previous: Array
    best: Array
    best_value: Array
    done: Array
    steps: Array


def _along_equalities(interior: Interior, rows: Array) -> Array:
    """Orthonormal rows, some of them zero, that span the part of a section that changes no equality."""
    system, space = interior.system, interior.space
    rows = orthonormal_rows(orthonormal_rows(unit(rows * space.scales)))
    changes = jnp.concatenate([rows @ space.basis.T, jnp.where(system.is_fixed, rows, 0)], axis=1)
    sizes, mixtures = eigh(changes @ changes.T)
    kept = jnp.where((sizes <= relative_shift(rows))[:, None], mixtures.T, 0) @ rows / space.scales
    kept = jnp.where(norm(kept * space.scales)[:, None] > eps(rows) ** 0.25, kept, 0)
    return orthonormal_rows(unit(space.tangential(jnp.where(system.is_fixed, 0, kept))))


def lowest_in_section(interior: Interior, x: Array, gradient: Array, rows: Array) -> Array:
    """The feasible point of x + span(rows) that minimises ⟨gradient, s⟩, for a feasible x."""
    system, is_barrier = interior.system, interior.system.is_barrier
    lengths = interior.lengths
    rows = orthonormal_rows(unit(_along_equalities(interior, rows) / lengths)) * lengths
    slopes, here = unit(rows @ unit(gradient)), system.measure(x)
    count = jnp.maximum(jnp.sum(is_barrier), 1).astype(x.dtype)

    def rates_at(measured: Measured) -> Array:
        return jnp.where(is_barrier, jax.vmap(lambda row: system.rates(measured, row))(rows), 0)

    def iterate(state: _State) -> _State:
        point = x + state.step @ rows
        measured = system.measure(point)
        true_slacks, rates = jnp.where(is_barrier, measured.slacks, 1), rates_at(measured)
        is_defined = jnp.all(jnp.isfinite(true_slacks))
        # The rounding of the step itself may take a point that is on a face to either side of it.
        blur = eps(x) * jnp.abs(rates).max(axis=0) * norm(state.step) + measured.rounding
        allowed = jnp.maximum(SUM_ROUNDINGS * blur, -here.slacks)
        value = slopes @ state.step
        is_better = jnp.all(true_slacks >= -allowed) & (value < state.best_value)

        slacks, multipliers = state.slacks, state.multipliers
        total = multipliers @ slacks
        targets = jnp.where(is_barrier, jnp.maximum(state.fall * total / count, multipliers * blur), 0)
        excess, stiffness = jnp.where(is_barrier, slacks - true_slacks, 0), multipliers / slacks
        bend = system.lagrangian_hessian(point, multipliers, jnp.zeros_like)
        matrix = jax.vmap(bend)(rows) @ rows.T + rates * stiffness @ rates.T
        root = whitener(stiffened(matrix + eps(x) * total * jnp.eye(len(rows), dtype=x.dtype)))
        change = -(root @ (slopes + rates @ (targets / slacks + stiffness * excess))) @ root
        slack_falls = excess + change @ rates
        multiplier_falls = multipliers - targets / slacks - stiffness * slack_falls
        size = jnp.minimum(longest_share(slacks, slack_falls), longest_share(multipliers, multiplier_falls))

        noise = SUM_ROUNDINGS * multipliers @ blur
        error = total + jnp.abs(slopes @ change) + multipliers @ jnp.abs(excess)
        is_accurate = (
            error <= attainable_accuracy(x) * jnp.maximum(jnp.abs(value), eps(x) ** 0.25) + 2 * noise
        )
        moved = _State(
            state.step + size * change,
            slacks - size * slack_falls,
            multipliers - size * multiplier_falls,
            jnp.clip((1 - size) ** 2, _QUICKEST_FALL, _SLOWEST_FALL),
            state.step,
            jnp.where(is_better, point, state.best),
            jnp.where(is_better, value, state.best_value),
            is_accurate & (jnp.all(true_slacks >= -allowed) | (value >= state.best_value)),
            state.steps + 1,
        )
        back = state._replace(
            step=state.previous + _RETREAT * (state.step - state.previous), steps=state.steps + 1
        )
        return jax.tree.map(lambda a, b: jnp.where(is_defined & jnp.isfinite(error), a, b), moved, back)

    ranges = norm(rates_at(here).T) + finite_part(jnp.abs(here.slacks))
    slacks = jnp.where(is_barrier & (ranges > 0), ranges, 1)
    zero, origin = jnp.zeros_like(count), jnp.zeros_like(slopes)
    multipliers = jnp.where(is_barrier, divide(1.0, slacks), 0)
    start = _State(
        origin, slacks, multipliers, zero + 0.5, origin, x, zero, jnp.all(slopes == 0), jnp.int32(0)
    )
    best = jax.lax.while_loop(lambda state: ~state.done & (state.steps < _MOST_STEPS), iterate, start).best
    return jnp.clip(best, system.lower, system.upper)
