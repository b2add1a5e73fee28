"""The solver's entry point."""

from collections.abc import Callable
from typing import Any

from ..composite.intersection import Alone
from ..inputs import checks
from ..methods.interior.iterate import InteriorIterate
from ..methods.state import State
from ..methods.status import raise_on_bad_input
from ..objectives.finite_sum import FiniteSum
from ..runtime.devices.placement import accepts_explicit_sharding
from ..sections.base import SectionFamily
from ..sections.guided import Guided
from ..sets.base import ConvexSet
from ..sets.sublevel_set import SublevelSet
from .assembly import DEFAULT_SECTIONS
from .solution import Solution
from .solve import solve
from .task import make_task, require_state


def _is_flat(constraint: Any, x0: Any, sections: Any, step: Any, state: Any) -> bool:
    """Whether the defaults meet a sublevel set that is so nearly unbounded that its own oracle would fail.

    Such a set is solved as a composite set, by the interior-point method.
    """
    if not (isinstance(constraint, SublevelSet) and isinstance(sections, Guided) and step is None):
        return False
    if isinstance(state, State):
        return isinstance(state.memory, InteriorIterate)
    return constraint.is_flat_at(x0)


@accepts_explicit_sharding
def minimize(
    fun: Callable[..., Any],
    x0: Any,
    constraint: ConvexSet | None = None,
    *,
    args: tuple[Any, ...] = (),
    key: Any = 0,
    sections: SectionFamily = DEFAULT_SECTIONS,
    step: Any = None,
    rtol: Any = None,
    atol: Any = 0.0,
    max_steps: Any = 1000,
    history: bool = False,
    progress: bool = False,
    state: State | None = None,
    feasible_start: bool = True,
    multiplier0: Any = None,
    convex: bool = False,
) -> Solution:
    """Minimise a smooth convex function over a convex set, and certify the answer.

    It works inside `jit`, `vmap` and `scan`, and `x`, `value` and `multiplier` can be differentiated
    with respect to `args`, the objective's data and the set's parameters.

    Args:
        fun: A JAX function `fun(x, *args)` that returns a scalar, or an objective.
        x0: The start, an array or a pytree. Its dtype is the dtype of the solve.
        constraint: The set, or None for the whole space. A set sees the variable flattened in
            `ravel_pytree` order.
        args: Further arguments of `fun`. New arrays and floats do not recompile; other values do.
        key: An integer seed or a JAX key.
        sections: How each step chooses the part of the set that it searches. The default is `Guided()`,
            and `Haar(d)` gives the paper's method.
        step: A step rule, a constant or a schedule. None picks the best rule for the sections.
        rtol: The run succeeds when gap ≤ atol + rtol·max(|f(x)|, f(x0) − f(x)). None is 1e-6 in
            float64 and 1e-4 in float32, and also continues after a success while steps still lower f by a
            fraction of |f|, so that a large f(x0) does not loosen the answer.
        atol: The absolute part of that tolerance.
        max_steps: The most steps that this call takes.
        history: Whether to record every step.
        progress: Whether to show a progress bar.
        state: A solution's `state`, to continue that run. `x0` then gives only the structure, and
            `key` is not used.
        feasible_start: With True `x0` must lie in the set, and so does the result, however the run ends.
            With False it is only a guess.
        multiplier0: An earlier solution's `multiplier`, from which the interior-point method takes its first
            active set. The problem's data may have changed. The other methods need only `x0`.
        convex: True is your promise that f is convex. It skips the search for negative curvature, and can
            certify a small problem on an unbounded set.

    Raises:
        ValueError: For wrong shapes, and for wrong values that are concrete. Under `jit` or `vmap`
            a wrong value gives a failing status in its own lane.
        MemoryError: If the sections or the history cannot fit on the device.

    Example:
        >>> import jax.numpy as jnp
        >>> import rsfw_jax as rsfw
        >>> solution = rsfw.minimize(lambda x: jnp.sum((x - 3) ** 2), jnp.zeros(4), rsfw.Ball(1.0))
        >>> print(solution.status, round(float(solution.value), 3))
        The certified gap is within the tolerance. 25.0
    """
    if not isinstance(fun, FiniteSum) and _is_flat(constraint, x0, sections, step, state):
        constraint = Alone(constraint)
    task = make_task(
        fun, x0, constraint, args=args, sections=sections, step=step, rtol=rtol, atol=atol,
        max_steps=max_steps, history=history, progress=progress, feasible_start=feasible_start,
        multiplier0=multiplier0, convex=convex,
    )  # fmt: skip
    require_state(state, task)
    solution = solve(task, checks.random_key(key), state)
    raise_on_bad_input(solution.status, task.specification.feasible_set)
    return solution
