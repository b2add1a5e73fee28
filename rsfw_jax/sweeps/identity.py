"""A description of a sweep, by which a checkpoint recognises its own problem.

`inputs` holds the arguments of constructors, and every release must write the same text for a name
that it keeps. `program` covers everything else, such as the code of a user's function and the data
that it closes over, but it depends on private layouts and so is compared only under the same `build`.
"""

import functools
import hashlib
import inspect
import numbers
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr

from ..driver.task import Task
from ..inputs.closures import Closure
from ..inputs.containers import from_table, is_table
from ..inputs.layout import Layout
from ..linalg.sparse import Sparse
from ..methods.state import State
from ..objectives.structured import StructuredObjective
from ..runtime.jaxprs import inner_constants, separated
from ..sections.base import Sections
from ..sets.base import ConvexSet
from ..sets.smooth_set import SmoothSet

# A large array is hashed this much at a time, so that it is never copied whole to the host.
_BLOCK_BYTES = 1 << 26
_NO_PART_OF_A_SWEEP = ("experiments", "testing", "theory", "training")
_PACKAGE = __name__.partition(".")[0]


Description = dict[str, Any]
"""The `inputs`, the `build` and the `program` of a sweep."""

Text = Callable[[Any], str]


def _text(array: Any) -> str:
    """A short text for an array or a plain value."""
    if not eqx.is_array(array):
        return repr(array)
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    if array.ndim == 0:
        return repr(np.asarray(array).item())
    digest, rows = hashlib.sha256(), max(_BLOCK_BYTES * len(array) // max(array.nbytes, 1), 1)
    for start in range(0, len(array), rows):
        block = array if rows >= len(array) else array[start : start + rows]
        digest.update(np.ascontiguousarray(block).view(np.uint8).data)
    return f"{array.dtype}{list(array.shape)} with digest {digest.hexdigest()[:16]}"


def _remembering_text() -> Text:
    """As `_text`, but an array that appears twice is read once."""
    seen: dict[int, tuple[Any, str]] = {}

    def text(value: Any) -> str:
        if id(value) not in seen:
            seen[id(value)] = (value, _text(value))
        return seen[id(value)][1]

    return text


def _is_data(value: Any) -> bool:
    return eqx.is_array(value) or isinstance(value, numbers.Complex)


def _public_inputs(name: str, value: Any, text: Text) -> Iterator[tuple[str, str]]:
    """Numbers and arrays by their path, and our public classes by their constructors' arguments."""
    kind = type(value)
    if value is None or isinstance(value, str) or _is_data(value):
        yield name, text(value)
    elif isinstance(value, tuple | list | dict):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _public_inputs(f"{name}[{key!r}]", item, text)
    elif is_table(value):
        yield name, text(from_table(value, name))
    elif isinstance(value, Sparse):
        yield name, text(value.triplets())
    elif isinstance(value, eqx.Module):
        if kind.__module__.startswith(f"{_PACKAGE}.") and name in ("fun", "constraint", "sections", "step"):
            yield name, kind.__name__
        for parameter in inspect.signature(kind.__init__).parameters:
            field = getattr(value, parameter, None)
            if field is not None:
                yield from _public_inputs(f"{name}.{parameter}", field, text)


def _code(program: Jaxpr, data: Iterable[Any], text: Text) -> Iterator[str]:
    yield re.sub(r" at 0x[0-9a-f]+", "", str(program))
    for array in (*data, *inner_constants(program)):
        yield text(jnp.asarray(array))


def _has_own_code(node: Any) -> bool:
    """Whether `node` is of a user's class, whose methods appear in no jaxpr of the task."""
    is_part = isinstance(node, Sections | ConvexSet | StructuredObjective)
    return is_part and not type(node).__module__.startswith(f"{_PACKAGE}.")


def _traced(node: Any, layout: Layout) -> Any:
    if isinstance(node, Sections):
        return jax.make_jaxpr(lambda key: node.draw(key, layout.size, layout.dtype))(jax.random.key(0))
    if isinstance(node, StructuredObjective):
        return jax.make_jaxpr(lambda x: node.value_at(x))(layout.flat)
    if isinstance(node, SmoothSet):
        return jax.make_jaxpr(lambda x: [each(x) for each in node.constraint_functions(x)])(layout.flat)
    return jax.make_jaxpr(lambda x: (node.contains(x), node.lmo(x), node.pull_inside(x)))(layout.flat)


def _program_parts(tree: Any, task: Task, text: Text) -> Iterator[str]:
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Closure) or _has_own_code(node)):
        if isinstance(node, Closure):
            yield from _code(node.program.code, jax.tree.leaves(node), text)
        elif _has_own_code(node):
            traced = separated(_traced(node, task.layout))
            yield from _code(traced.code, (*traced.constants, *traced.numbers.values()), text)
        else:
            yield text(node) if _is_data(node) else getattr(node, "__qualname__", type(node).__qualname__)
    yield from re.findall(r"CustomNode\((\w+)", str(jax.tree.structure(tree)))


@functools.cache
def _build() -> str:
    """JAX's version and a digest of the solver's source: an install from git may change under one version."""
    digest = hashlib.sha256()
    root = Path(__file__).parents[1]
    for path in sorted(root.rglob("*.py")):
        if path.relative_to(root).parts[0] not in _NO_PART_OF_A_SWEEP:
            digest.update(path.read_bytes())
    return f"jax {jax.__version__}, source {digest.hexdigest()[:16]}"


def identify(task: Task, keys: Array, state: State | None, **given: Any) -> Description:
    """The identity of a sweep. `given` holds the objects that the user passed, by their keywords."""
    text, settings, specification = _remembering_text(), task.settings, task.specification
    given |= {
        "x0": task.x0,
        "x0's shapes": str([list(shape) for shape in task.layout.shapes]),
        "seeds": keys,
        "rtol": settings.rtol,
        "atol": settings.atol,
        "rtol is None": settings.refines,
        "max_steps": settings.max_steps,
        "history": settings.history_length is not None,
        "feasible_start": settings.feasible_start,
        "multiplier0": task.multiplier0,
        "convex": settings.convex,
        "state": None if state is None else state.x,
    }
    parts = {
        "the objective": specification.objective,
        "the constraint": specification.feasible_set,
        "the sections": specification.sections,
        "the step rule": specification.rule,
        "the state": state,
    }
    return {
        "inputs": dict(entry for name, value in given.items() for entry in _public_inputs(name, value, text)),
        "build": _build(),
        "program": {
            name: hashlib.sha256("\n".join(_program_parts(part, task, text)).encode()).hexdigest()
            for name, part in parts.items()
        },
    }


def differences(stored: Description, current: Description) -> list[str]:
    """How two sweeps differ, in words. Names that only one side knows may come from another release."""
    old, new = stored["inputs"], current["inputs"]
    found = [
        f"{name} was {old[name]} and is now {new[name]}"
        for name in old
        if old[name] != new.get(name, old[name])
    ]
    if found or stored["build"] != current["build"]:
        return found
    changed = [name for name, digest in current["program"].items() if stored["program"][name] != digest]
    return [f"the code or data of {name} has changed" for name in changed]
