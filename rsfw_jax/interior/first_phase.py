"""A point well inside the set, found from any start, or the reason why there is none.

The rows are relaxed in proportion to one more variable t, so that the start is well inside for t = 1, and the
path lowers t until it passes zero. If it only tends to zero, the constraints that bind have no slack anywhere
in the set. They are then held as equalities, and the search begins again.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..geometry.margins import CONTAINS_ROUNDINGS, START_ROUNDINGS, SUM_ROUNDINGS
from ..linalg.vectors import divide, eps, finite_part, norm
from ..runtime.causes import Cause, first_cause, no_fault
from ..runtime.lanes import when
from ..runtime.trees import select, zeros_like_result
from .enclosure import Box, typical_lengths
from .equalities import RowSpace
from .line_search import Point, Smooth
from .path import SLACK_ROUNDINGS, Path, PathState
from .preconditioning import LARGEST_DENSE
from .system import Measured, System

# A start is moved this share of its typical length inside its bounds, unless every slack is above the second.
_MARGIN, _LEAST_MARGIN = 0.1, 1e-3
# Linear constraints need two rounds: one to find the implied equalities, and one with them held.
_MOST_ROUNDS = 3
_MOST_STEPS = 200
# A search that fails is repeated, with lengths that shrink by this factor.
_MOST_ATTEMPTS, _SHORTER = 4, 1e-2
# The barrier alone would drive the point far out into an unbounded set. This holds it back.
_PROXIMITY = 0.01
# A constraint takes part in a conflict if it bears this share of the largest part.
_BLAMED_SHARE = 1e-3


class Interior(NamedTuple):
    system: System
    """With all its equalities held."""
    space: RowSpace
    center: Array
    lengths: Array
    balance: Array
    """Multipliers that are positive on the implied equalities, and whose pulls cancel. They suit an
    objective that varies by about 1."""
    fault: Array
    is_blamed: Array
    """The constraints that the fault concerns."""


def completed(system: System, measured: Measured, gradient: Array, multipliers: Array) -> Array:
    """`multipliers`, with those of the fixed entries' bounds set to take up what is left of the gradient."""
    left = gradient + system.pull_of_rows(measured, multipliers)
    at_lower, at_upper, _ = system.split(system.is_held)
    on_lower, on_upper, on_rows = system.split(multipliers)
    # Between equal bounds either one can take it.
    both = at_lower & at_upper
    on_lower = jnp.where(both, jnp.maximum(left, 0), jnp.where(at_lower, left, on_lower))
    on_upper = jnp.where(both, jnp.maximum(-left, 0), jnp.where(at_upper, -left, on_upper))
    return jnp.concatenate([on_lower, on_upper, on_rows])


def with_right_signs(system: System, multipliers: Array, balance: Array, spare: Array | float = 0) -> Array:
    """An implied equality's multiplier may come out negative, which a multiple of `balance` mends.

    A `spare` multiple is added beyond that.
    """
    no = jnp.zeros(system.size, bool)
    is_signed = ~system.joined(no, no, system.is_equality)
    needed = jnp.max(jnp.where(is_signed & (balance > 0), divide(-multipliers, balance), 0), initial=0)
    mended = multipliers + (needed + spare) * balance
    return jnp.where(is_signed, jnp.maximum(mended, 0), mended)


def _inside_bounds(system: System, x: Array, lengths: Array) -> Array:
    rounding = eps(x) * jnp.abs(x)
    margin = jnp.maximum(_MARGIN * lengths, START_ROUNDINGS * rounding)
    margin = jnp.minimum(margin, (system.upper - system.lower) / 2)
    return system.with_fixed_entries(jnp.clip(x, system.lower + margin, system.upper - margin))


def _in_domain(system: System, x: Array, lengths: Array) -> tuple[Array, Measured]:
    """`x` inside its bounds or, if a constraint is not finite there, one of a few common points."""
    ones = jnp.ones_like(x)
    guesses = jnp.stack([x, jnp.abs(x) + _MARGIN * lengths, ones / len(x), ones, 0 * ones])

    def attempt(state: tuple[Array, Measured, Array]) -> tuple[Array, Measured, Array]:
        moved = _inside_bounds(system, guesses[state[2]], lengths)
        return moved, system.measure(moved), state[2] + 1

    def unfinished(state: tuple[Array, Measured, Array]) -> Array:
        is_defined = jnp.all(jnp.isfinite(system.of_curved(state[1].slacks)))
        return (state[2] == 0) | (~is_defined & (state[2] < len(guesses)))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: system.measure(x)))
    return jax.lax.while_loop(unfinished, attempt, (x, blank, jnp.int32(0)))[:2]


def _ranges(system: System, measured: Measured, lengths: Array) -> Array:
    """About how much each constraint changes over the typical lengths."""
    rows = norm(system.row_normals(measured) * jnp.where(system.is_fixed, 0, lengths))
    return jnp.maximum(jnp.concatenate([lengths, lengths, rows]), measured.rounding / eps(lengths) ** 0.5)


def _relaxed(system: System, relief: Array) -> System:
    """The system in (x, t), where each row may exceed its bound by relief·t, and t ≥ −1."""
    # Redundant rows are switched off: whether they agree with the others shows at the end.
    at_lower, at_upper, of_rows = system.split(system.is_held)
    of_rows &= ~jnp.pad(system.is_redundant, (0, len(system.curved)))
    no = jnp.zeros(1, bool)
    return system._replace(
        lower=jnp.append(system.lower, -1),
        upper=jnp.append(system.upper, jnp.full(1, jnp.inf, system.upper.dtype)),
        matrix=jnp.concatenate([system.matrix, -system.of_linear(relief)[:, None]], axis=1),
        bound=jnp.where(system.is_redundant, jnp.inf, system.bound),
        balance=system.balance._replace(columns=jnp.append(system.balance.columns, 0)),
        curved=tuple(
            each._replace(relief=amount)
            for each, amount in zip(system.curved, system.of_curved(relief), strict=True)
        ),
        is_held=jnp.concatenate([at_lower, no, at_upper, no, of_rows]),
    )


class _Round(NamedTuple):
    x: Array
    has_landed: Array
    is_binding: Array
    multipliers: Array
    parts: Array
    """How much each constraint holds t up."""


def _lower_relief(system: System, start: Array, measured: Measured, lengths: Array) -> _Round:
    slacks, ranges = finite_part(measured.slacks), _ranges(system, measured, lengths)
    wanted = jnp.maximum(_MARGIN * ranges, jnp.abs(slacks))
    relief = jnp.where(system.is_held, -slacks, jnp.where(wanted > 0, wanted, 1) - slacks)
    relaxed, first = _relaxed(system, relief), jnp.append(start, 1)
    lowest_t = Smooth.linear(jnp.zeros_like(first).at[-1].set(1), jnp.zeros_like(first))
    path = Path(
        relaxed, lowest_t, jnp.append(lengths, 1), system.size <= LARGEST_DENSE, _PROXIMITY, is_rough=True
    )

    def unfinished(carry: tuple[Array, PathState, Array]) -> Array:
        _, state, steps = carry
        t, (slacks, rounding, _) = state.point.x[-1], state.point.measured
        is_closed = jnp.any(relaxed.is_barrier & (slacks <= START_ROUNDINGS * rounding)) & (t < eps(t) ** 0.5)
        is_decided = (t <= 0) | (state.error < eps(t) ** 1.5) | is_closed
        return ~is_decided & ~state.is_exhausted & (steps < _MOST_STEPS)

    before, state, _ = jax.lax.while_loop(
        unfinished,
        lambda carry: (carry[1].point.x, path.advance(carry[1]), carry[2] + 1),
        (first, path.begin(Point.at(relaxed, lowest_t, first)), jnp.int32(0)),
    )
    after = state.point.x
    has_landed = after[-1] <= 0
    x = jnp.where(has_landed, after + divide(after[-1], after[-1] - before[-1]) * (before - after), after)

    def without_t(entries: Array) -> Array:
        on_lower, on_upper, on_rows = relaxed.split(entries)
        return jnp.concatenate([on_lower[:-1], on_upper[:-1], on_rows])

    # Near the rounding of t the trend can mislead, but a multiplier that bears a part of t cannot.
    borne = state.multipliers * jnp.insert(ranges, np.array([1, 2]) * system.size, 0)
    is_binding = path.binding(state) | (borne > jnp.maximum(state.error**0.25, _BLAMED_SHARE))
    multipliers = jnp.where(is_binding, state.multipliers, 0)
    multipliers = without_t(completed(relaxed, state.point.measured, state.point.gradient, multipliers))
    parts = jnp.abs(multipliers) * (ranges + jnp.abs(slacks))
    return _Round(system.with_fixed_entries(x[:-1]), has_landed, without_t(is_binding), multipliers, parts)


class _Progress(NamedTuple):
    found: _Round
    is_held: Array
    is_redundant: Array
    space: RowSpace
    balance: Array
    first_parts: Array
    done: Array
    rounds: Array


def find_interior(system: System, box: Box, start: Array) -> Interior:
    """The point is the start itself, if that is well inside.

    The typical lengths are guesses, and ones that are far too long ruin the search. So it is repeated with
    shorter ones before the set is refused.
    """
    start = jnp.clip(finite_part(start), system.lower, system.upper)
    typical = typical_lengths(system, box, jnp.clip(start, box.lower, box.upper))
    nearby = jnp.minimum(typical, jnp.where(start != 0, jnp.abs(start), _SHORTER * typical))

    def attempt(state: tuple[_Found, Array, Array]) -> tuple[_Found, Array, Array]:
        earlier, lengths, attempts = state
        found = _search(system, start, lengths)
        is_kept = (attempts == 0) | (found.fault == 0)
        following = jnp.where(attempts == 0, nearby, _SHORTER * lengths)
        return select(is_kept, found, earlier), following, attempts + 1

    def unfinished(state: tuple[_Found, Array, Array]) -> Array:
        found, _, attempts = state
        return (attempts == 0) | ((found.fault != 0) & (attempts < _MOST_ATTEMPTS))

    held, entries = system.is_held, jnp.zeros(len(system.is_held), start.dtype)
    space = zeros_like_result(lambda: system.holding(held, start)[1])
    blank = _Found(held, system.is_redundant, space, start, typical, entries, no_fault(), held)
    found = jax.lax.while_loop(unfinished, attempt, (blank, typical, jnp.int32(0)))[0]
    # A start that is in the set shows that it is not empty, whatever became of the search.
    is_empty = (found.fault == int(Cause.EMPTY)) | (found.fault == int(Cause.INCONSISTENT))
    is_refuted = is_empty & system.satisfied_by(start, START_ROUNDINGS)
    return Interior(
        system._replace(is_held=found.is_held, is_redundant=found.is_redundant),
        found.space,
        found.center,
        found.lengths,
        found.balance,
        first_cause((is_refuted, Cause.NO_COMMON_INTERIOR), (True, found.fault)),
        found.is_blamed,
    )


class _Found(NamedTuple):
    """An `Interior` without the system's data, which no loop should carry."""

    is_held: Array
    is_redundant: Array
    space: RowSpace
    center: Array
    lengths: Array
    balance: Array
    fault: Array
    is_blamed: Array


def _search(system: System, start: Array, lengths: Array) -> _Found:
    sizes = finite_part(jnp.abs(system.lower) + jnp.abs(system.upper))
    is_pinched = system.upper - system.lower <= SLACK_ROUNDINGS * eps(start) * sizes
    is_void = jnp.all(system.matrix == 0, axis=1) & (system.bound == 0)
    stated = system.joined(is_pinched, is_pinched, system.is_equality | is_void)
    nothing = jnp.zeros(len(stated), start.dtype)
    can_be_held = jnp.arange(len(stated)) < len(stated) - len(system.curved)

    def one_round(state: _Progress) -> _Progress:
        held, space = system.holding(state.is_held | (state.found.is_binding & can_be_held), start)
        x = held.with_fixed_entries(start)
        here = held.measure(x)
        is_deep = jnp.where(
            held.is_barrier,
            here.slacks
            > jnp.maximum(_LEAST_MARGIN * _ranges(held, here, lengths), SUM_ROUNDINGS * here.rounding),
            ~held.is_enforced | (jnp.abs(here.slacks) <= SUM_ROUNDINGS * here.rounding),
        )
        found = when(
            ~jnp.all(is_deep),
            lambda _: _lower_relief(held, *_in_domain(held, x, lengths), lengths),
            _Round(x, jnp.bool(True), held.is_held, nothing, nothing),
        )
        is_new = found.is_binding & ~held.is_held
        done = found.has_landed | ~jnp.any(is_new & can_be_held) | (state.rounds + 1 >= _MOST_ROUNDS)
        # The parts of each round's multipliers add up to about 1, so that they can be added.
        balance = with_right_signs(held, divide(found.multipliers, jnp.sum(found.parts)), state.balance, 1)
        return _Progress(
            found,
            held.is_held,
            held.is_redundant,
            space,
            jnp.where(done, state.balance, balance),
            jnp.where(state.rounds == 0, found.parts, state.first_parts),
            done,
            state.rounds + 1,
        )

    no = jnp.bool(False)
    blank = zeros_like_result(lambda: system.holding(stated, start)[1])
    first = _Round(start, no, stated, nothing, nothing)
    end = jax.lax.while_loop(
        lambda state: ~state.done,
        one_round,
        _Progress(first, stated, system.is_redundant, blank, nothing, nothing, no, jnp.int32(0)),
    )
    system = system._replace(is_held=end.is_held, is_redundant=end.is_redundant)
    measured = system.measure(end.found.x)
    balance = completed(system, measured, jnp.zeros_like(start), end.balance)
    verdict = _verdict(system, measured, end)
    return _Found(end.is_held, end.is_redundant, end.space, end.found.x, lengths, balance, *verdict)


def _verdict(system: System, measured: Measured, end: _Progress) -> tuple[Array, Array]:
    is_violated = system.violations(measured, CONTAINS_ROUNDINGS)
    is_undefined = jnp.isnan(measured.slacks) | (measured.slacks == -jnp.inf)
    is_inside = ~jnp.any(is_violated) & jnp.all(~system.is_barrier | (measured.slacks > 0))
    is_repeated = (
        end.found.has_landed
        & (end.rounds == 1)
        & jnp.any(system.of_linear(is_violated) & system.is_redundant)
    )
    fault = first_cause(
        (is_inside & end.found.has_landed, Cause.NONE),
        (jnp.any(is_undefined), Cause.H_NOT_FINITE),
        (is_repeated, Cause.INCONSISTENT),
        (jnp.any(system.violations(measured, 1 / eps(end.found.x) ** 0.25)), Cause.EMPTY),
        (True, Cause.NO_COMMON_INTERIOR),
    )
    in_conflict = end.first_parts > _BLAMED_SHARE * jnp.max(end.first_parts)
    none = jnp.zeros(system.size, bool)
    with_equalities = is_violated | system.joined(none, none, system.is_equality)
    return fault, select(
        jnp.any(is_undefined), is_undefined, jnp.where(is_repeated, with_equalities, in_conflict)
    )
