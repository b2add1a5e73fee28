"""The contracts of section families and step rules, tried on a problem whose solution is known."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..driver.minimize import minimize
from ..driver.solution import Solution
from ..methods.subspace.method import SubspaceMemory
from ..objectives.quadratic import Quadratic
from ..sections.base import SectionFamily
from ..sections.random import Haar
from ..sets.ellipsoid import Ball
from ..steps.base import Rule
from .promises import agree, require, tolerance

_CURVATURES = np.linspace(1, 3, 6)
_SOLUTION = np.array([1, -1, 2, 0, -3, 1]) / 4
_MULTIPLIER = 2.0
_SHORT_RUN = 2
# Open-loop steps are slow, so a run need only reach `_RTOL` within `_MAX_STEPS`.
_RTOL, _MAX_STEPS = 1e-3, 20_000


def check_sections(sections: SectionFamily, *, dtype: Any = float) -> None:
    """Check that a family of sections, with its default step rule, meets the solver's promises.

    Raises:
        AssertionError: Naming the first promise that is broken.
    """
    _check_method("family", sections, None, dtype)


def check_rule(rule: Rule, *, dtype: Any = float) -> None:
    """As `check_sections`, for a step rule on random sections. The objective's Lipschitz constant is 3."""
    _check_method("rule", Haar(len(_SOLUTION) // 2), rule, dtype)


def _check_method(subject: str, sections: SectionFamily, step: Rule | None, dtype: Any) -> None:
    start = jnp.zeros(len(_SOLUTION), dtype)
    rtol, objective = (
        tolerance(None, start.dtype),
        Quadratic(_CURVATURES, -(_CURVATURES + _MULTIPLIER) * _SOLUTION),
    )

    def solve(key: Any, steps: Any, state: Any = None) -> Solution:
        options = {
            "sections": sections,
            "step": step,
            "rtol": _RTOL if steps == _MAX_STEPS else 0.0,
            "max_steps": steps,
            "state": state,
        }
        return minimize(objective, start, Ball(1.0), key=key, **options)

    try:
        first = solve(0, _SHORT_RUN)
    except TypeError as error:
        if "carry" not in str(error):
            raise
        raise AssertionError(f"the {subject} breaks its contract: its memory must keep its shape") from error
    whole, last = solve(0, 2 * _SHORT_RUN), solve(0, _MAX_STEPS)
    for run in (first, whole, last):
        memory = run.state.memory
        point = memory.iterate.point if isinstance(memory, SubspaceMemory) else memory.position.point.lifted
        require(subject, jnp.linalg.norm(point.vector) <= 1 + rtol, "every step must stay in the set")
        require(
            subject,
            agree(point.objective_image, objective.hessian(point.vector), rtol),
            "a step must move the images with the point",
        )
    require(subject, last.success, f"a run must reach the optimum, but: {last.status}")
    continued = solve(0, _SHORT_RUN, first.state)
    require(subject, agree(continued.x, whole.x, rtol), "a step must depend only on its memory and its key")
    lanes = jax.vmap(lambda key: solve(key, 2 * _SHORT_RUN).x)(jnp.arange(2))
    require(subject, agree(lanes[0], whole.x, rtol), "a lane of vmap must equal the run on its own")
