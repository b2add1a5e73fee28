"""Turns each set that is not itself composite into a `Member`."""

from typing import Any

import jax.numpy as jnp

from ..blocks.base import Block
from ..blocks.functions import Entries, Inequalities, Linear, Offsets, Smooth
from ..blocks.views import Slices
from ..inputs.layout import Layout
from ..linalg.operators import Identity
from ..runtime.trees import replaced
from ..sets.base import ConvexSet
from ..sets.ellipsoid import Ellipsoid
from ..sets.simple.vectors import FlatBall, FlatGroupBall, FlatL1Ball, FlatSimplex
from ..sets.smooth_set import SmoothSet
from ..sets.sublevel_set import SublevelSet
from .members import HasMembers, Member, array_form


def labelled(feasible_set: ConvexSet, path: str) -> str:
    return type(feasible_set).__name__ + ("" if path == "x" else f" on {path}")


def _smooth_member(conformed: Any, label: str, layout: Layout) -> Member:
    if isinstance(conformed, SublevelSet) and (shape := conformed.level.shape):
        rows = Inequalities(conformed.h, conformed.level, conformed.strong_convexity)
        return Member.of(rows, label, array_form(shape, layout))
    is_ball = isinstance(conformed, Ellipsoid) and isinstance(conformed.metric, Identity)
    simple = FlatBall(conformed.radius, conformed.center) if is_ball else None
    return Member.of(Smooth(conformed), label, array_form((), layout), simple)


def _member_with_projection(simple: Any, label: str, layout: Layout) -> Member:
    """The member for a `SimpleSet`. The simplex and the sums of norms also get constraint rows."""
    member, size, dtype = Member.of(None, label, array_form((), layout), simple), layout.size, layout.dtype
    if isinstance(simple, FlatSimplex):
        total = Linear(jnp.ones((1, size), dtype), simple.radius[None], is_equality=True)
        signs = Entries(jnp.zeros(size, dtype), jnp.full(size, jnp.inf, dtype), is_finite=False)
        return replaced(member, block=Block(total), further_rows=Block(signs))
    if not isinstance(simple, FlatL1Ball | FlatGroupBall):
        return member
    before, after = (simple.before, simple.after) if isinstance(simple, FlatGroupBall) else (1, 1)
    groups = Slices(((before, size // (before * after), after),), (1,))
    center = simple.center if isinstance(simple, FlatL1Ball) else None
    offsets = Offsets(jnp.zeros((), dtype) if center is None else groups.take(center))
    return replaced(
        member,
        block=Block(Linear(jnp.ones((1, groups.count), dtype), simple.radius[None], is_equality=False)),
        further_rows=Block(offsets).on_each(groups, is_stacked=center is not None),
        norms=(groups.count, before * after),
    )


def members_of(feasible_set: ConvexSet, layout: Layout, path: str) -> Any:
    """The members that any set contributes on a variable that messages call `path`."""
    if isinstance(feasible_set, HasMembers):
        return feasible_set.members_for(layout, path)
    label = labelled(feasible_set, path)
    if not (isinstance(feasible_set, SmoothSet) or feasible_set.defines("project")):
        raise TypeError(
            f"{label} is known only by its oracles, but a member of a composite set needs a constraint "
            "function or a projection. Write it as a SublevelSet, or define project."
        )
    try:
        is_sublevel = isinstance(feasible_set, SublevelSet)
        conformed = (feasible_set.traced_for if is_sublevel else feasible_set.conformed_to)(layout)  # type: ignore[attr-defined]
    except ValueError as error:
        raise ValueError(f"In the member {label}: {error}") from error
    if isinstance(conformed, SmoothSet):
        return _smooth_member(conformed, label, layout)
    return _member_with_projection(conformed.as_simple(), label, layout)
