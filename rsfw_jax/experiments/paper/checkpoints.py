"""What an unfinished experiment has done so far: one file a run, rewritten after every segment."""

import dataclasses
import io
import json
import re
import shutil
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rsfw_jax.experiments.paper.results import FORMAT_VERSION, ResultsError, Run
from rsfw_jax.runtime.files import atomically


class Checkpoint(NamedTuple):
    runs: list[Run]
    """One for each set that shares the run."""
    finished: bool
    state_leaves: list[np.ndarray]


class Checkpoints(NamedTuple):
    """A folder of checkpoints, which are valid only for one `identity`: the settings, data and machine."""

    folder: Path
    identity: dict[str, Any]

    def _path(self, name: str) -> Path:
        return self.folder / (re.sub(r"[^A-Za-z0-9.]+", "-", name) + ".npz")

    def save(self, name: str, checkpoint: Checkpoint) -> None:
        header = {
            "format_version": FORMAT_VERSION,
            "identity": self.identity,
            "runs": [dataclasses.asdict(run) for run in checkpoint.runs],
            "finished": checkpoint.finished,
        }
        self.folder.mkdir(exist_ok=True)
        with atomically(self._path(name)) as file:
            np.savez(file, *checkpoint.state_leaves, header=json.dumps(header))

    def load(self, name: str) -> Checkpoint | None:
        path = self._path(name)
        return self._read(path) if path.exists() else None

    def require_usable(self) -> None:
        """Raise before anything is added to a folder that is damaged or has another identity."""
        for path in self.folder.glob("*.npz"):
            self._read(path)

    def _read(self, path: Path) -> Checkpoint:
        try:
            with np.load(io.BytesIO(path.read_bytes())) as stored:
                header = json.loads(str(stored["header"]))
                leaves = [stored[f"arr_{index}"] for index in range(len(stored.files) - 1)]
            if header["format_version"] != FORMAT_VERSION:
                raise ResultsError(
                    f"{self.folder} holds an unfinished run of another release, whose experiments had other "
                    "settings. Finish it with that release, discard it with --fresh, or choose another --out."
                )
            if header["identity"] != self.identity:
                raise ResultsError(
                    f"{self.folder} holds an unfinished run with other settings, data, versions or hardware. "
                    "Discard it with --fresh, or choose another --out."
                )
            return Checkpoint([Run(**run) for run in header["runs"]], header["finished"], leaves)
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise ResultsError(f"{path} is damaged. Delete it to repeat that run.") from error

    def clear(self) -> None:
        if self.folder.is_dir():
            for path in self.folder.glob("*.npz"):
                path.unlink()
            for scratch in self.folder.glob(".partial-*"):
                shutil.rmtree(scratch)
            self.folder.rmdir()
