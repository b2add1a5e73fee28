"""A segment of a run as a compiled program."""

import abc
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import rsfw_jax as rsfw
from rsfw_jax.experiments.paper.clock import Clocked
from rsfw_jax.extend import Position, Rows, Rule, Section, SectionFamily

_SETS_AXIS = "sets"


class Problem(eqx.Module):
    """An objective and a start, with a feasible set for each bound: a radius or a level."""

    objective: Any
    start: Array

    @abc.abstractmethod
    def constraint(self, bound: Array) -> rsfw.ConvexSet: ...

    def accuracy(self, x: np.ndarray) -> float | None:
        """The share of held-out labels that `x` predicts, if there are any."""
        return None


class Method(eqx.Module):
    """Sections and a step rule, swept over `seeds` seeds, or run once if that is None."""

    sections: SectionFamily
    step: Rule
    seeds: int | None = None
    rtol: float | None = 0.0


def default_method() -> Method:
    """What `minimize` does when it is given no settings."""
    return Method(rsfw.Guided(), rsfw.Corrective(), rtol=None)


class SharedHaar(rsfw.Haar):
    """Haar sections that are drawn, and multiplied by the data, once for all the sets of a segment.

    Each set would draw the same rows, but `vmap` cannot know that: sets may stop at different steps,
    so it gives each a key of its own. A reduction over the sets makes it one key again.
    """

    def choose_section(self, position: Position, memory: Any, key: Array) -> tuple[Section, Any]:
        running = position.step_index == jax.lax.pmax(position.step_index, _SETS_AXIS)
        words = jax.lax.pmax(jnp.where(running, jax.random.key_data(key), 0), _SETS_AXIS)
        key, x = jax.random.wrap_key_data(words, impl="threefry2x32"), position.point.vector
        # Rows marked as drawn would be multiplied together with the gradient, which differs between the sets.
        return Section.along(position, Rows(rsfw.Gaussian(self.d).draw(key, len(x), x.dtype))), memory


@eqx.filter_jit
def segment(problem: Problem, method: Method, bounds: Array, length: int, state: Any) -> rsfw.Solution:
    """Up to `length` more steps on the set of each bound. Every field has the axes (sets, seeds)."""

    def on_one_set(bound: Array, state: Any) -> rsfw.Solution:
        arguments = (problem.objective, problem.start, problem.constraint(bound))
        options: dict[str, Any] = {
            "sections": method.sections,
            "step": Clocked(method.step),
            "rtol": method.rtol,
            "max_steps": length,
            "history": True,
        }
        if method.seeds is not None:
            return rsfw.sweep(*arguments, seeds=method.seeds, state=state, **options)
        return _with_axis(rsfw.minimize(*arguments, state=_without_axis(state), **options))

    if len(bounds) > 1 or isinstance(method.sections, SharedHaar):
        return jax.vmap(on_one_set, axis_name=_SETS_AXIS)(bounds, state)
    return _with_axis(on_one_set(bounds[0], _without_axis(state)))


def _with_axis(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[None], tree)


def _without_axis(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], tree)


_compiled: dict[Any, Callable[..., rsfw.Solution]] = {}


def compile_segment(*arguments: Any) -> tuple[Callable[..., rsfw.Solution], float]:
    """`segment` compiled for arguments like these, and the seconds that took: none the second time."""
    leaves, structure = jax.tree.flatten(arguments)
    form = (structure, *((leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves))
    if form in _compiled:
        return _compiled[form], 0.0
    started = time.perf_counter()
    _compiled[form] = segment.lower(*arguments).compile()  # type: ignore[attr-defined]
    return _compiled[form], time.perf_counter() - started
