"""Which rows of an empty set are in conflict, and by how much, worked out once the set has been refused."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..blocks.functions import Entries
from ..inputs import checks
from ..linalg.vectors import attainable_accuracy, eps
from ..methods.status import Status
from ..runtime.lifetimes import compiled
from ..runtime.precision import exact_arithmetic
from .members import Member, Members
from .oracles import Proximal, minimum

_MOST_ROWS_NAMED = 8


@compiled
@exact_arithmetic
def _farkas_certificate(
    members: Members, origin: Array, is_left_out: Array
) -> tuple[list[Array], Array, Array]:
    """A Farkas certificate: each member's weights, and the violation of the weighted sum of the constraints.

    The largest weight of a row is 1. The third result marks the constraints whose weights are negligible.
    """
    constraints = members.constraints(origin)
    constraints = constraints._replace(
        lower=jnp.where(is_left_out, -jnp.inf, constraints.lower),
        upper=jnp.where(is_left_out, jnp.inf, constraints.upper),
    )
    result = minimum(Proximal(origin, weight=1.0), constraints, attainable_accuracy(origin))
    weights = result.multiplier.multipliers
    weights = weights / jnp.max(jnp.abs(weights[constraints.size :]))
    sides = (
        jnp.where(weights > 0, constraints.upper, constraints.lower).at[constraints.num_intervals :].set(0)
    )
    values = constraints.values(constraints.extended(result.x))
    amount = jnp.sum(jnp.where(weights == 0, 0, weights * (values - sides)))
    return (
        constraints.shares(weights)[: len(members.listed)],
        jnp.where(result.status == Status.INVALID_SET, amount, 0),
        jnp.abs(weights) < eps(weights) ** 0.5,
    )


@compiled
@exact_arithmetic
def _inequalities(members: Members, origin: Array) -> Array:
    constraints = members.constraints(origin)
    return constraints.lower != constraints.upper


def _conflict(members: Members) -> tuple[list[Array], Any]:
    """The weights and the size of a conflict: among the equalities alone if possible, else among all rows."""
    origin = jnp.zeros(members.size, members.listed[0].form.dtype)
    inequalities = _inequalities(members, origin)
    for is_left_out in (inequalities, jnp.zeros_like(inequalities)):
        # A large row's rounding error can hide a small conflict, so a retry omits rows of negligible weight.
        for _ in range(2):
            shares, amount, is_negligible = _farkas_certificate(members, origin, is_left_out)
            if amount > 0:
                return shares, amount
            is_left_out |= is_negligible
    return [], 0


def _kind(member: Member) -> str:
    return "entries" if isinstance(member.require_rows().function, Entries) else "rows"


def _listed(rows: Any) -> str:
    more = f" and {len(rows) - _MOST_ROWS_NAMED} more" if len(rows) > _MOST_ROWS_NAMED else ""
    return ", ".join(map(str, rows[:_MOST_ROWS_NAMED])) + more


def describe_conflict(members: Members) -> str:
    """The conflict, in words for an error message. Empty if the data are traced, or if only bounds cross."""
    if any(checks.concrete(leaf) is None for leaf in jax.tree.leaves(members) if isinstance(leaf, jax.Array)):
        return ""
    with jax.core.eval_context():
        shares, amount = _conflict(members)
    if not shares:
        return ""
    named = [
        f"{_kind(member)} {_listed(rows)} of member {index}" if np.size(share) > 1 else f"member {index}"
        for index, (member, share) in enumerate(zip(members.listed, shares, strict=True))
        if len(rows := np.flatnonzero(share))
    ]
    return (
        f" They conflict by {amount:.2g}: a combination of {'; '.join(named)}, in which the largest weight "
        f"of a row is 1, reads 0 ≥ {amount:.2g}. If that is only the data's rounding, loosen or leave out a "
        "row."
    )
