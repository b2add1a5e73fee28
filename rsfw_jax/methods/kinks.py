"""Attributing a failed run to a kink in the constraint function h of a `SublevelSet`."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..geometry.constraint import Constraint
from ..runtime.causes import Cause
from ..runtime.lanes import when
from ..sets.sublevel_set import AboveLevel
from ..sublevel.kinks import find_kinks
from .status import Status


def with_kinks_named(
    status: Status,
    gap: Array,
    functions: Sequence[tuple[Constraint, Any, Array]],
    is_outside: Array | bool = False,
) -> Status:
    """`status`, with its cause changed to `Cause.KINK` if the run failed and a kink explains why.

    Each of `functions` is a constraint, a point inside it, and the part of the answer that it depends on.
    A kink near the answer explains any failure. One elsewhere counts only if the last iterate `is_outside`,
    or if the certificate failed, since that searches the whole boundary.
    """
    if not (functions := [each for each in functions if isinstance(each[0], AboveLevel)]):
        return status
    is_uncertified = (status == Status.UNCERTIFIED) | ((status == Status.PRECISION_LIMIT) & jnp.isinf(gap))

    def is_explained(_: Array) -> Array:
        beside_x, elsewhere = jnp.any(jnp.stack([find_kinks(*each) for each in functions]), axis=0)
        return beside_x | (elsewhere & (is_uncertified | is_outside))

    has_failed = is_uncertified | (status == Status.STALLED) | (status == Status.MAX_STEPS)
    is_kink = when(has_failed, is_explained, jnp.bool(False))
    return Status(status.code, jnp.where(is_kink, jnp.int32(Cause.KINK), status._cause), status._nonconvex)
