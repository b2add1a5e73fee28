"""Why a run stopped."""

import collections
import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..inputs import checks
from ..runtime.causes import Cause, describe, first_cause

# A status's code is its position here. Checkpoints store codes, so new entries go at the end.
# These sentences are shown where no cause is known.
_MESSAGES = {
    "SUCCESS": "The certified gap is within the tolerance.",
    "MAX_STEPS": "The steps ran out before the gap met the tolerance. Raise max_steps, or pass state.",
    "PRECISION_LIMIT": "Rounding hides any further progress, and the gap is still above the tolerance.",
    "STALLED": "The steps stopped making progress while the gap was still large.",
    "UNCERTIFIED": "No bound on the gap could be had.",
    "NONFINITE": "The objective, its gradient or a step became NaN or infinite; x is the last good iterate.",
    "INFEASIBLE_START": "x0 is outside the set or not finite. If it is a guess, pass feasible_start=False.",
    "INVALID_SET": "The set is not a bounded convex body.",
    "INVALID_SETTING": "A setting is out of range.",
    "STATE_MISMATCH": "The state comes from another problem. To warm-start, pass x0=solution.x instead.",
}
_STATIONARY = "x is stationary to within the tolerance."
_NOT_CONVEX = "The objective is not convex, so the gap shows stationarity and bounds nothing."


def _sentence(code: int, cause: int, nonconvex: bool, in_words: Callable[[int], str] = describe) -> str:
    message = in_words(cause) or list(_MESSAGES.values())[code]
    if nonconvex:
        return f"{_STATIONARY if code == Status.SUCCESS.code else message} {_NOT_CONVEX}"
    return message


@jax.tree_util.register_pytree_node_class
class Status:
    """The reason a run stopped. It prints as a sentence with a remedy.

    Compare it with the constants, as in `solution.status == Status.MAX_STEPS`, also under `jit`. For
    a sweep the comparison has one entry per lane, and `status[i]` is the status of lane i.
    """

    SUCCESS: ClassVar["Status"]
    MAX_STEPS: ClassVar["Status"]
    PRECISION_LIMIT: ClassVar["Status"]
    STALLED: ClassVar["Status"]
    UNCERTIFIED: ClassVar["Status"]
    NONFINITE: ClassVar["Status"]
    INFEASIBLE_START: ClassVar["Status"]
    INVALID_SET: ClassVar["Status"]
    INVALID_SETTING: ClassVar["Status"]
    STATE_MISMATCH: ClassVar["Status"]

    def __init__(self, code: Any, cause: Any = None, nonconvex: Any = None) -> None:
        self.code = code
        self._cause = np.zeros(np.shape(code), np.int32) if cause is None else cause
        self._nonconvex = np.zeros(np.shape(code), bool) if nonconvex is None else nonconvex

    def tree_flatten(self) -> tuple[tuple[Any, Any, Any], None]:
        return (self.code, self._cause, self._nonconvex), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any, Any, Any]) -> "Status":
        status = object.__new__(cls)
        status.code, status._cause, status._nonconvex = leaves
        return status

    def __eq__(self, other: object) -> Array:  # type: ignore[override]
        if isinstance(other, str):
            raise TypeError("compare a status with a constant such as Status.SUCCESS, or compare its name")
        return self.code == other.code if isinstance(other, Status) else NotImplemented

    def __ne__(self, other: object) -> Array:  # type: ignore[override]
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else ~equal

    def __bool__(self) -> bool:
        raise TypeError("a status is neither true nor false; use solution.success")

    def __hash__(self) -> int:
        return hash(int(self.code))

    def __getitem__(self, lane: Any) -> "Status":
        return jax.tree.map(lambda leaf: leaf[lane], self)

    def __iter__(self) -> Any:
        return (self[lane] for lane in range(len(self.code)))

    @property
    def name(self) -> Any:
        """The constant's name, or a list of names for several lanes."""
        return np.array(list(_MESSAGES))[np.asarray(self.code)].tolist()

    def _known_codes(self) -> np.ndarray | None:
        return (
            checks.concrete(self.code) if isinstance(self.code, jax.Array | np.ndarray | np.generic) else None
        )

    def __repr__(self) -> str:
        return f"Status({self.code if self._known_codes() is None else self.name})"

    def __str__(self) -> str:
        codes = self._known_codes()
        if codes is None:
            return repr(self)
        lanes = zip(*(np.ravel(leaf).tolist() for leaf in jax.tree.leaves(self)), strict=True)
        sentences = collections.Counter(_sentence(*lane) for lane in sorted(lanes))
        if codes.ndim == 0:
            return next(iter(sentences))
        return "\n".join(f"{count} of {codes.size} lanes: {text}" for text, count in sentences.items())


for _code, _name in enumerate(_MESSAGES):
    setattr(Status, _name, Status(np.int32(_code)))


_REFUSALS = (Status.INFEASIBLE_START, Status.INVALID_SET, Status.INVALID_SETTING, Status.STATE_MISMATCH)


def first_status(*cases: tuple[Any, Any, Cause | Array | None], nonconvex: Any = False) -> Status:
    """The status of the first `(applies, status, cause)` case that applies, or else code zero.

    A `cause` of None keeps the cause that the case's `status` already has.
    """
    code = first_cause(*((applies, status.code) for applies, status, _ in cases))
    cause = first_cause(
        *((applies, status._cause if cause is None else cause) for applies, status, cause in cases)
    )
    return Status(code, cause, jnp.asarray(nonconvex))


def precision_limit(like: Array) -> Cause:
    """The cause that says that rounding in this dtype hides further progress."""
    return Cause.SINGLE_PRECISION if like.dtype == jnp.float32 else Cause.DOUBLE_PRECISION


def is_refusal(status: Status) -> Array:
    """Whether the input was refused, in each lane."""
    return functools.reduce(operator.or_, (status == each for each in _REFUSALS))


def blames_input(status: Status) -> bool:
    """Whether the status is concrete, and says in every lane that the input was refused."""
    codes = status._known_codes()
    return codes is not None and codes.size > 0 and set(codes.flat) <= {each.code for each in _REFUSALS}


def raise_on_bad_input(status: Status, feasible_set: Any = None) -> None:
    """Raise `ValueError` if the input was refused. A conformed `feasible_set` may add its members' names."""
    if blames_input(status):
        code, cause, nonconvex = (np.ravel(leaf)[0].item() for leaf in jax.tree.leaves(status))
        raise ValueError(_sentence(code, cause, nonconvex, getattr(feasible_set, "describe_fault", describe)))
