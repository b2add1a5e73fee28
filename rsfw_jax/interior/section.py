"""The lowest point of a section under all the constraints, which may meet in a corner at the iterate.

A section through a corner has no interior point to start from, so this primal-dual method starts from
slacks that are too large, and keeps the best feasible point that it passes. Curved slacks are measured and
not predicted, or a step that hardly feels a constraint's curvature would fly far outside.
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
from .system import Measured, System

_MOST_STEPS = 80
# Each step aims at a share of the present complementarity between these two.
_QUICKEST_FALL, _SLOWEST_FALL = 0.05, 0.8
# A step is halved, at most so often, until each curved slack keeps this share of itself or of its target.
_MOST_HALVINGS, _KEPT_SLACK = 30, 0.3
# A multiplier stays within this factor of its value on the path.
_OFF_CENTRE = 100


class _State(NamedTuple):
    step: Array
    slacks: Array
    multipliers: Array
    fall: Array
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


def _shortened(
    system: System, point: Array, step: Array, size: Array, excess: Array, kept: Array
) -> tuple[Array, Array]:
    """A step size that leaves each curved slack at least `kept`, and those slacks. They are NaN if none does.

    Each slack is the true one plus an `excess`, which a full step removes.
    """

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        half = state[0] / 2
        slacks = system.of_curved(system.measure(point + half * step).slacks) + (1 - half) * excess
        return half, jnp.where(slacks >= kept, slacks, jnp.nan), state[2] + 1

    return jax.lax.while_loop(
        lambda state: jnp.any(jnp.isnan(state[1])) & (state[2] < _MOST_HALVINGS),
        attempt,
        (2 * size if system.curved else size, jnp.full_like(kept, jnp.nan), jnp.int32(0)),
    )[:2]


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
        size, dual_size = longest_share(slacks, slack_falls), longest_share(multipliers, multiplier_falls)
        kept = _KEPT_SLACK * jnp.minimum(slacks, divide(targets, multipliers))
        size, curved = _shortened(system, point, change @ rows, size, *map(system.of_curved, (excess, kept)))
        new_slacks = jnp.concatenate([(slacks - size * slack_falls)[: len(slacks) - len(curved)], curved])
        central = targets / new_slacks

        noise = SUM_ROUNDINGS * multipliers @ blur
        error = total + jnp.abs(slopes @ change) + multipliers @ jnp.abs(excess)
        is_accurate = (
            error <= attainable_accuracy(x) * jnp.maximum(jnp.abs(value), eps(x) ** 0.25) + 2 * noise
        )
        is_stuck = ~jnp.isfinite(error + jnp.sum(curved))
        return _State(
            state.step + size * change,
            new_slacks,
            jnp.clip(
                multipliers - dual_size * multiplier_falls, central / _OFF_CENTRE, central * _OFF_CENTRE
            ),
            jnp.clip((1 - jnp.minimum(size, dual_size)) ** 2, _QUICKEST_FALL, _SLOWEST_FALL),
            jnp.where(is_better, point, state.best),
            jnp.where(is_better, value, state.best_value),
            is_stuck | (is_accurate & (jnp.all(true_slacks >= -allowed) | (value >= state.best_value))),
            state.steps + 1,
        )

    ranges = norm(rates_at(here).T) + finite_part(jnp.abs(here.slacks))
    slacks = jnp.where(is_barrier & (ranges > 0), ranges, 1)
    zero, origin = jnp.zeros_like(count), jnp.zeros_like(slopes)
    multipliers = jnp.where(is_barrier, divide(1.0, slacks), 0)
    start = _State(origin, slacks, multipliers, zero + 0.5, x, zero, jnp.all(slopes == 0), jnp.int32(0))
    best = jax.lax.while_loop(lambda state: ~state.done & (state.steps < _MOST_STEPS), iterate, start).best
    return jnp.clip(best, system.lower, system.upper)
