"""Atomic file writes, which leave no partial file if the process is killed."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO


@contextlib.contextmanager
def atomically(path: Path, *, overwrite: bool = True) -> Iterator[IO[bytes]]:
    """A file that appears under `path` whole and on disk, or not at all.

    Without `overwrite` the first of several writers wins, and what the others wrote is dropped.
    """
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".partial-") as scratch:
        draft = Path(scratch) / "draft"
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if not overwrite:
            # `os.link` never replaces a file. On a file system without hard links, a brief race remains.
            with contextlib.suppress(OSError):
                os.link(draft, path)
        if overwrite or not path.exists():
            draft.replace(path)


def require_writable(folder: Path) -> None:
    """Raise the `OSError` that creating `folder`, or writing in it, would. Nothing is left behind."""
    nearest = next(each for each in (folder, *folder.absolute().parents) if os.path.lexists(each))
    try:
        os.rmdir(tempfile.mkdtemp(dir=nearest, prefix=".partial-"))
    except OSError as error:
        raise OSError(error.errno, f"The folder {folder} cannot be written to: {error.strerror}") from error
