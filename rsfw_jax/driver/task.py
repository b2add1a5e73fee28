"""A solve's checked inputs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..composite.base import Conformed
from ..composite.intersection import Alone
from ..inputs import checks, labels
from ..inputs.layout import Layout, flatten
from ..inputs.ranks import require_unbatched
from ..methods.settings import Settings
from ..methods.state import State
from ..objectives.function import as_objective
from ..runtime.trees import STATIC, cast
from ..sections.base import SectionFamily
from ..sections.guided import Guided
from ..sets.base import ConvexSet
from .assembly import Specification
from .implied_intercept import ImpliedIntercept, without_free_intercept

# Step counts are 32-bit integers.
_MOST_STEPS = 2**31 - 1
# Comparing values of f can reduce the gap to about √ε, and directional derivatives somewhat further.
_DEFAULT_RTOL = {"float32": 1e-4, "float64": 1e-6}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """Everything about a run except its key and state, checked and ready to compile."""

    specification: Specification
    settings: Settings
    x0: Array
    layout: Layout = dataclasses.field(metadata=STATIC)
    intercept: ImpliedIntercept | None = dataclasses.field(metadata=STATIC)
    """None unless `x0` and `layout` leave out a free intercept."""
    multiplier0: list[Array] | None
    """On a composite set, the caller's initial multiplier as one flat array for each member."""

    def flat_variable(self, x: Any) -> Array:
        """The flat form of a solution's x."""
        return self.layout.flatten(x if self.intercept is None else x[0], "x")


def _tolerance(value: Any, name: str, dtype: np.dtype) -> Any:
    if type(value) is float and 0 <= value <= 1:
        return np.asarray(value, dtype)
    return cast(checks.non_negative(value, name), dtype)


def _settings(rtol: Any, atol: Any, max_steps: Any, history: bool, dtype: np.dtype, **flags: Any) -> Settings:
    # Passing NumPy arrays to a compiled program is quicker than making device arrays first.
    refines: Any = np.asarray(rtol is None)
    if rtol is None:
        rtol = _DEFAULT_RTOL[dtype.name]
    if (
        isinstance(max_steps, jax.Array)
        and max_steps.shape == ()
        and jnp.issubdtype(max_steps.dtype, jnp.integer)
    ):
        known = checks.concrete(max_steps)
        max_steps = max_steps if known is None else int(known)
    length = None
    if history or not isinstance(max_steps, jax.Array):
        length = checks.count(max_steps, "max_steps", 0)
        max_steps = min(length, _MOST_STEPS)
    rtol, atol = _tolerance(rtol, "rtol", dtype), _tolerance(atol, "atol", dtype)
    max_steps = (jnp if isinstance(max_steps, jax.Array) else np).asarray(max_steps, np.int32)
    return Settings(rtol, atol, refines, max_steps, length if history else None, **flags)


def make_task(
    fun: Callable[..., Any],
    x0: Any,
    constraint: ConvexSet | None,
    *,
    args: tuple[Any, ...],
    sections: SectionFamily,
    step: Any,
    rtol: Any,
    atol: Any,
    max_steps: Any,
    history: bool,
    progress: bool,
    feasible_start: bool = True,
    convex: bool = False,
    multiplier0: Any = None,
) -> Task:
    require_unbatched(fun)
    vector, layout = flatten(x0, "x0")
    if any(dtype.itemsize < 4 for dtype in layout.dtypes):
        raise TypeError("x0 must be float32 or float64: a gap cannot be certified in 16 bits")
    of_problem = (
        *labels.within(fun, "fun"),
        *labels.within(args, "args"),
        *labels.within(constraint, "constraint"),
    )
    labels.aligned(*of_problem, labels.like_variable(x0, "x0"))
    intercept, is_whole_space = None, constraint is None
    constraint = Alone(None) if constraint is None else constraint
    if (reduced := without_free_intercept(fun, constraint, layout)) is not None:
        fun, constraint, layout, intercept = reduced
        vector, multiplier0 = vector[: layout.size], multiplier0 and multiplier0[0]
    specification = Specification.of(as_objective(fun, args, layout), constraint, sections, step, layout)
    if is_whole_space and not (
        isinstance(sections, Guided) and specification.objective.gradient_estimator().is_exact
    ):
        raise TypeError(
            "A Frank-Wolfe step, as with random sections or mini-batches, needs a bounded constraint"
        )
    settings = _settings(
        rtol, atol, max_steps, history, layout.dtype, progress=bool(progress),
        feasible_start=checks.flag(feasible_start, "feasible_start"), convex=checks.flag(convex, "convex"),
    )  # fmt: skip
    shares = None
    if multiplier0 is not None and isinstance(specification.feasible_set, Conformed):
        shares = specification.feasible_set.members.flattened(multiplier0) or None
    return Task(specification, settings, vector, layout, intercept, shares)


def require_state(state: Any, task: Task, lanes: tuple[int, ...] = ()) -> None:
    """Raise unless `state` is None or has the form of `task`'s variable, once for each lane."""
    if state is None:
        return
    if not isinstance(state, State):
        raise TypeError(f"state must be the state of a Solution, not {type(state).__name__}")
    shape, dtype = (*lanes, *task.x0.shape), task.x0.dtype
    if (state.start.shape, state.start.dtype) != (shape, dtype):
        source = f"{lanes[0]} seeds of this x0 need" if lanes else "x0 flattens to"
        raise ValueError(
            f"state has shape {state.start.shape} in {state.start.dtype}, but {source} {shape} in {dtype}"
        )
