"""The interface between the driver and an algorithm."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..objectives.structured import StructuredObjective
from ..runtime.causes import Cause, first_of
from .settings import Settings
from .state import State
from .status import Status, first_status


class Record(NamedTuple):
    """What the history keeps of a step."""

    value: Array
    section_gap: Array
    step_size: Array


class Checks(NamedTuple):
    """The results of a method's checks on its input. A fault is the code of a `Cause`, or zero for none."""

    set_fault: Array | Cause
    rule_fault: Array | Cause
    is_mismatch: Array
    """Whether the stored state to be continued belongs to another problem."""
    is_start_finite: Array
    is_start_inside: Array
    is_set_defined: Array
    """Whether the constraint functions are defined (not NaN) at the start."""
    is_value_finite: Array
    is_gradient_finite: Array

    def refusal(self, settings: Settings, objective: StructuredObjective) -> Status:
        """The status that says why the input is refused, or a status with code zero if it is accepted."""
        setting = first_of(settings.find_fault(), objective.find_fault(), jnp.asarray(self.rule_fault))
        has_bad_data = setting == int(Cause.VALUE_AT_START)
        is_finite, is_outside = self.is_value_finite & ~has_bad_data, ~self.is_start_inside
        return first_status(
            (self.set_fault != 0, Status.INVALID_SET, self.set_fault),
            ((setting != 0) & ~has_bad_data, Status.INVALID_SETTING, setting),
            (self.is_mismatch, Status.STATE_MISMATCH, Cause.NONE),
            (~self.is_start_finite, Status.INFEASIBLE_START, Cause.START_NOT_FINITE),
            # A NaN in data that the set shares with the objective is not the start's fault.
            (
                is_outside & ~self.is_set_defined & is_finite,
                Status.INFEASIBLE_START,
                Cause.START_OUTSIDE_DOMAIN,
            ),
            (is_outside & self.is_set_defined, Status.INFEASIBLE_START, Cause.START_OUTSIDE),
            (~is_finite, Status.NONFINITE, Cause.VALUE_AT_START),
            (~self.is_gradient_finite, Status.NONFINITE, Cause.GRADIENT_AT_START),
        )


class Result(NamedTuple):
    """How a run ended, in flat vectors."""

    x: Array
    value: Array
    gap: Array
    converged: Array
    status: Status
    multiplier: Any
    """A number for a single set, and an `ActiveSet` for a composite one."""
    state: State


class Footprint(NamedTuple):
    """The working memory that the steps of one run need."""

    rows: int
    """The number of vectors held at once. A few square matrices of this order are held as well."""
    row_bytes: int
    is_carried: bool = False
    """Whether the rows pass from one step to the next."""


class Method(abc.ABC):
    """An algorithm, with its problem. `loop.run` alternates runs of its steps with its certificates.

    It works on two pytrees of its own. The *iterate* changes with every step, and has the attributes
    `num_steps` and `value`. The *answer* changes only when a point is certified. The argument `last_step` is
    the value of `num_steps` at which this call's steps run out.
    """

    objective: StructuredObjective
    settings: Settings

    @property
    def is_convex(self) -> bool:
        """Whether f is known to be convex, from its type or from the caller's promise."""
        return self.objective.is_convex or self.settings.convex

    @abc.abstractmethod
    def init(self, x0: Array, key: Array, stored: State | None) -> tuple[Any, Any, Status]:
        """The first iterate and answer, from `x0` or from a stored state, and the `Checks.refusal`."""

    @abc.abstractmethod
    def step(self, iterate: Any, last_step: Array) -> tuple[Any, Record]:
        """One iteration."""

    @abc.abstractmethod
    def pauses(self, iterate: Any, last_step: Array) -> Array:
        """Whether `certify` comes next. It must become true after finitely many steps."""

    @abc.abstractmethod
    def certify(self, iterate: Any, answer: Any, last_step: Array) -> tuple[Any, Any, Array]:
        """Bound the gap, and say whether the run is over. It may take a step, such as to leave a saddle."""

    @abc.abstractmethod
    def result(self, iterate: Any, answer: Any, last_step: Array) -> Result:
        """The point to return, with its multipliers and status."""

    @abc.abstractmethod
    def footprint(self, like: Array) -> Footprint:
        """The working memory of a run on a variable with the shape and dtype of `like`."""
