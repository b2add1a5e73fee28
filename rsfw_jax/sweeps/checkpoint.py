"""A folder that holds the finished chunks of a sweep.

Format 1 is `sweep.json`, which describes the problem, and one `lanes-N.npz` for each chunk. A
chunk holds the public fields of `Solution` by name, and the private state under `state/` with a
version of its own. Every release keeps the names in `State.portable`, and so can continue any sweep.
"""

import dataclasses
import hashlib
import json
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..driver.solution import Solution
from ..driver.task import Task
from ..methods.loop import History
from ..methods.state import State, fingerprint_tolerance
from ..methods.status import Status
from ..runtime.files import atomically, require_writable
from ..runtime.lifetimes import compiled
from ..runtime.precision import exact_arithmetic
from .chunks import Chunk, take
from .identity import Description, differences

FORMAT_VERSION = 1
STATE_VERSION = 3
"""Raise it when a field of `State` changes its meaning. Changes of name, shape or dtype are noticed."""

# The leaves of a status. Older files hold only "status".
_STATUS_FIELDS = ("status", "status/cause", "status/nonconvex")

_MANIFEST = "sweep.json"
_STORED_AS = {
    "x": "iterate/point/vector",
    "value": "iterate/evaluation/value",
    "initial_value": "iterate/initial_value",
    "num_steps": "iterate/memory/num_steps",
    "key_data": "iterate/memory/key_data",
    "momentum": "iterate/memory/momentum",
    "rule_memory": "iterate/memory/rule",
    "memory": "",
}
_RULE_MEMORY = f"state/{_STORED_AS['rule_memory']}"
_PLAIN_FIELDS = ("value", "gap", "success", "num_steps")


def _multiplier_arrays(solution: Solution) -> dict[str, Any]:
    """A single set has one multiplier, and a composite set a pytree of them."""
    leaves = jax.tree.leaves(solution.multiplier)
    return {f"multiplier/{index}" if index else "multiplier": leaf for index, leaf in enumerate(leaves)}


def _public_arrays(solution: Solution) -> dict[str, Any]:
    arrays = {name: getattr(solution, name) for name in _PLAIN_FIELDS} | {"status": solution.status.code}
    arrays |= {f"x/{index}": leaf for index, leaf in enumerate(jax.tree.leaves(solution.x))}
    arrays |= _multiplier_arrays(solution)
    if solution.history is not None:
        arrays |= {f"history/{name}": leaf for name, leaf in solution.history._asdict().items()}
    return arrays


def _status_arrays(solution: Solution) -> dict[str, Any]:
    return dict(zip(_STATUS_FIELDS, jax.tree.leaves(solution.status), strict=True))


def _state_names(state: State) -> list[str]:
    """A name for each leaf. The subspace method's memory holds the portable part under the same names."""
    names = []
    for (field, *path), _ in jax.tree.leaves_with_path(state):
        inner = jax.tree_util.keystr(tuple(path), simple=True, separator="/")
        names.append("/".join(filter(None, ("state", _STORED_AS.get(field.name, field.name), inner))))
    return names


def _state_arrays(state: State) -> dict[str, Any]:
    return dict(zip(_state_names(state), jax.tree.leaves(state), strict=True))


def _lane_forms(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: (array.shape[1:], array.dtype) for name, array in arrays.items()}


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


@compiled
@exact_arithmetic
def _values(task: Task, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    return task.specification.objective.value_at(x), task.specification.objective.value_at(task.x0)


class Checkpoint:
    """A sweep's checkpoint folder. Nothing is written to it until the first chunk is saved."""

    def __init__(self, folder: Any, identity: Description, count: int) -> None:
        self._folder, self._identity, self._count = Path(folder), identity, count
        if self._folder.exists() and not self._folder.is_dir():
            raise self._refusal("is a file, but must be a folder")
        self._manifest = self._read_manifest()

    @property
    def width(self) -> int | None:
        """The lanes per chunk with which the sweep began. The same width gives the same rounding."""
        return None if self._manifest is None else self._manifest["width"]

    def require_same_objective(self, task: Task, solution: Solution) -> None:
        """Raise if f at a stored x has changed. This replaces the digests, which differ between builds."""
        if self._manifest is None or self._manifest["problem"]["build"] == self._identity["build"]:
            return
        for lane in np.flatnonzero(np.isfinite(solution.value))[:1]:
            x = task.flat_variable(take(solution.x, lane))
            stored, (value, initial) = solution.value[lane], _values(task, x)
            if not abs(value - stored) <= fingerprint_tolerance(x) * max(abs(stored), abs(initial - stored)):
                raise self._refusal(
                    f"belongs to another problem: f at a stored x was {stored} and is now {value}. "
                    "Use another folder"
                )

    def _refusal(self, reason: str) -> ValueError:
        return ValueError(f"The checkpoint {self._folder} {reason}. It was left untouched.")

    def _chunk_files(self) -> list[Path]:
        return sorted(self._folder.glob("lanes-*.npz"))

    def _require_known(self, version: Any) -> None:
        if version != FORMAT_VERSION:
            raise self._refusal(
                f"has format version {version}, but this release reads {FORMAT_VERSION}. Upgrade rsfw-jax"
            )

    def _read_manifest(self) -> dict[str, Any] | None:
        """The manifest, if there is one. It must be this problem's."""
        # Chunks are listed first, since another sweep may be writing its manifest and then a chunk.
        path, chunk_files = self._folder / _MANIFEST, self._chunk_files()
        if not path.exists():
            if chunk_files:
                raise self._refusal(f"is damaged: it has chunks but no {_MANIFEST}")
            return None
        try:
            manifest = json.loads(path.read_bytes())
            version = manifest["format_version"]
        except (ValueError, KeyError, TypeError) as error:
            raise self._refusal(f"is damaged: {_MANIFEST} cannot be read ({error!r})") from error
        self._require_known(version)
        if manifest.pop("checksum", None) != _checksum(manifest):
            raise self._refusal(f"is damaged: {_MANIFEST} does not match its checksum")
        if found := differences(manifest["problem"], self._identity):
            raise self._refusal(f"belongs to another problem: {'; '.join(found)}. Use another folder")
        return manifest

    def _read_chunk(self, path: Path, like: Solution) -> dict[str, np.ndarray]:
        def damaged(reason: str) -> ValueError:
            return self._refusal(
                f"is damaged: {path.name} {reason}. Delete that file to solve its lanes again"
            )

        try:
            # Reading a member to its end checks its CRC.
            with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = {name: archive[name] for name in archive.files}
            lanes, owner, version = arrays["lanes"], str(arrays["sweep"]), arrays["format_version"].item()
            wanted = _public_arrays(like) | _state_arrays(like.state.portable())
            # The file may come from a release whose default rule had no memory. That then starts at zero.
            if _RULE_MEMORY in wanted and _RULE_MEMORY not in arrays:
                shape, dtype = _lane_forms(wanted)[_RULE_MEMORY]
                arrays |= {_RULE_MEMORY: np.zeros((len(lanes), *shape), dtype)}
            needed = {name: arrays[name] for name in wanted}
        except (zipfile.BadZipFile, EOFError, KeyError, OSError, RuntimeError, ValueError) as error:
            raise damaged(f"cannot be read ({error!r})") from error
        self._require_known(version)
        if owner != _checksum(self._manifest):
            raise damaged("was written by another sweep")
        if (
            _lane_forms(needed) != _lane_forms(wanted)
            or any(array.shape[:1] != lanes.shape for array in needed.values())
            or not np.isin(lanes, np.arange(self._count)).all()
        ):
            raise damaged("holds arrays of the wrong shape or type")
        return arrays

    def load(self, like: Solution) -> list[Chunk]:
        """The finished chunks. `like` has the form of a result, with any number of lanes."""
        stored = [self._read_chunk(path, like) for path in self._chunk_files()]
        return [(arrays["lanes"], _solution(arrays, like)) for arrays in stored]

    def require_writable(self) -> None:
        require_writable(self._folder)

    def _claim(self, width: int) -> None:
        """Write the manifest, or adopt that of a sweep of the same problem that has written one meanwhile."""
        manifest = {"format_version": FORMAT_VERSION, "width": width, "problem": self._identity}
        self._folder.mkdir(parents=True, exist_ok=True)
        with atomically(self._folder / _MANIFEST, overwrite=False) as file:
            file.write(json.dumps(manifest | {"checksum": _checksum(manifest)}, indent=1).encode())
        self._manifest = self._read_manifest()
        if self._manifest is None or self._manifest["problem"]["build"] != self._identity["build"]:
            raise self._refusal("was begun meanwhile by another version of JAX or rsfw-jax. Call sweep again")

    def save(self, chunk: Chunk, width: int) -> None:
        lanes, solution = chunk
        if self._manifest is None:
            self._claim(width)
        header: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "state_version": STATE_VERSION,
            "sweep": _checksum(self._manifest),
            "lanes": lanes,
        }
        with atomically(self._folder / f"lanes-{lanes[0]:06d}.npz") as file:
            np.savez(
                file,
                **header,
                **_status_arrays(solution) | _public_arrays(solution),
                **_state_arrays(solution.state),
                converged=solution.converged,
            )


def _solution(arrays: dict[str, np.ndarray], like: Solution) -> Solution:
    found = {name: array for name, array in arrays.items() if name.startswith("state/")}
    version = arrays.get("state_version", 1)
    # Before version 3, composite sets had another method and another fingerprint, so both are discarded.
    is_outdated = version < 3 and [leaf.ndim for leaf in jax.tree.leaves(like.multiplier)] != [1]
    if is_outdated:
        found["state/fingerprint"] = np.where([True, False], found["state/fingerprint"], np.nan)
    is_ours = (
        version in (2, STATE_VERSION)
        and not is_outdated
        and _lane_forms(found) == _lane_forms(_state_arrays(like.state))
    )
    form = like.state if is_ours else like.state.portable()
    state = jax.tree.unflatten(jax.tree.structure(form), [found[name] for name in _state_names(form)])
    leaves, structure = jax.tree.flatten(like.x)
    curves: list[Any] = [arrays.get(f"history/{name}") for name in History._fields]
    plain: dict[str, Any] = {name: arrays[name] for name in _PLAIN_FIELDS}
    plain["converged"] = arrays.get("converged", arrays["success"])  # Release 0.2 stores only `success`.
    return Solution(
        x=jax.tree.unflatten(structure, [arrays[f"x/{index}"] for index in range(len(leaves))]),
        status=Status(*map(arrays.get, _STATUS_FIELDS)),
        history=None if like.history is None else History(*curves),
        multiplier=jax.tree.unflatten(
            jax.tree.structure(like.multiplier), [arrays[name] for name in _multiplier_arrays(like)]
        ),
        state=state,
        **plain,
    )


def with_uniform_states(chunks: list[Chunk]) -> list[Chunk]:
    """The chunks, with every state made `portable` if one is: a sweep can be continued only as a whole."""
    if all(solution.state.memory is not None for _, solution in chunks):
        return chunks
    return [(lanes, dataclasses.replace(each, state=each.state.portable())) for lanes, each in chunks]
