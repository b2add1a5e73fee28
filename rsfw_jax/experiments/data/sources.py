"""Where a data set is read from: the user's copy, else the cache, else a download."""

import os
from pathlib import Path

from rsfw_jax.experiments.data.catalogue import DataError, Dataset
from rsfw_jax.experiments.data.download import download

Source = str | os.PathLike[str] | None


def cache_folder() -> Path:
    """$RSFW_CACHE, else rsfw_jax in $XDG_CACHE_HOME, else ~/.cache/rsfw_jax."""
    if folder := os.environ.get("RSFW_CACHE"):
        return Path(folder).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "rsfw_jax"


def locate(dataset: Dataset, source: Source, first_rows: int | None = None) -> Path:
    """A file that holds the data set, or at least its `first_rows` rows when only those are needed."""
    if source is not None:
        return _users_copy(dataset, Path(source).expanduser(), "the data source")
    if folder := os.environ.get("RSFW_DATA"):
        return _users_copy(dataset, Path(folder).expanduser(), "RSFW_DATA")

    cache = cache_folder()
    if cache.is_dir() and (whole := _find_in(cache, dataset)):
        return whole
    if first_rows is None:
        destination = cache / dataset.file_name
    else:
        prefix = f"{dataset.name}-first-"
        for part in sorted(cache.glob(f"{prefix}*.csv.gz")):
            length = part.name.removeprefix(prefix).removesuffix(".csv.gz")
            if length.isdecimal() and int(length) >= first_rows:
                return part
        destination = cache / f"{prefix}{first_rows}.csv.gz"
    download(dataset, destination, first_rows)
    return destination


def _users_copy(dataset: Dataset, path: Path, origin: str) -> Path:
    """The file at or in `path`. It never falls back on the cache, whose data the user did not name."""
    if not os.path.exists(path):
        raise DataError(f"{path} ({origin}) does not exist. Give a {dataset.name} file or its folder.")
    if not path.is_dir():
        return path
    if found := _find_in(path, dataset):
        return found
    raise DataError(
        f"{path} ({origin}) holds no {dataset.name} file. "
        f"Fetch {dataset.url} and save it as {path / dataset.file_name}"
    )


def _find_in(folder: Path, dataset: Dataset) -> Path | None:
    """The file under its original name, else the first in alphabetical order with a usual name."""
    try:
        copies = [path for path in folder.iterdir() if dataset.is_named_by(path.name) and path.is_file()]
    except OSError as error:
        raise DataError(f"{folder} cannot be read: {error.strerror or error}.") from error
    return min(copies, key=lambda path: (path.name != dataset.file_name, path.name.lower()), default=None)
