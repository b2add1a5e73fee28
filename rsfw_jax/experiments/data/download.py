"""Downloads that either finish or leave nothing behind."""

import dataclasses
import gzip
import hashlib
import http.client
import itertools
import tempfile
import time
import urllib.error
import urllib.request
import zlib
from pathlib import Path

from tqdm import tqdm

from rsfw_jax.experiments.data.catalogue import FALLBACKS, DataError, Dataset
from rsfw_jax.experiments.data.tables import read_blocks

TIMEOUT_SECONDS = 30.0
RETRY_PAUSES_SECONDS: tuple[float, ...] = (1.0, 4.0)
_CHUNK_BYTES = 1 << 16
_TRANSFER_ERRORS = (OSError, EOFError, zlib.error, http.client.HTTPException, DataError)


def download(dataset: Dataset, destination: Path, num_rows: int | None = None) -> None:
    """Save the data set's gzipped file, or only its first `num_rows` rows, as `destination`.

    A whole file is checked against its SHA-256. Where there is none, as for a part, the rows are checked.
    """
    try:
        destination.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=destination.parent) as scratch:
            partial = Path(scratch) / destination.name
            _fetch_from_any(dataset, partial, num_rows, destination.parent)
            partial.replace(destination)
    except OSError as error:
        raise DataError(
            f"Cannot write to the cache {destination.parent}: {error.strerror or error}. "
            "Set RSFW_CACHE to a folder that you can write to."
        ) from error


def _fetch_from_any(dataset: Dataset, partial: Path, num_rows: int | None, cache: Path) -> None:
    copies = [dataset]
    if dataset.url in FALLBACKS:
        copies.append(dataclasses.replace(dataset, url=FALLBACKS[dataset.url], sha256=None))
    failures: list[Exception] = []
    for copy in copies:
        try:
            return _fetch_with_retries(copy, partial, num_rows)
        except _TRANSFER_ERRORS as error:
            failures.append(error)
    raise DataError(
        f"Could not download {dataset.name}: {'; from the second address: '.join(map(str, failures))}\n"
        f"Fetch {' or '.join(copy.url for copy in copies)} and save it as {cache / dataset.file_name}, "
        "or set RSFW_DATA to a folder that holds it."
    ) from failures[-1]


def _fetch_with_retries(dataset: Dataset, partial: Path, num_rows: int | None) -> None:
    for pause in (*RETRY_PAUSES_SECONDS, None):
        try:
            with urllib.request.urlopen(dataset.url, timeout=TIMEOUT_SECONDS) as response:
                if num_rows is None:
                    _save_whole(response, partial, dataset)
                else:
                    _save_first_rows(response, partial, dataset, num_rows)
            return
        except _TRANSFER_ERRORS as error:
            if isinstance(error, urllib.error.HTTPError):
                error.close()
            if pause is None or _is_permanent(error):
                raise
            time.sleep(pause)


def _is_permanent(error: Exception) -> bool:
    if isinstance(error, urllib.error.HTTPError):
        return error.code < 500 and error.code not in (408, 429)
    return isinstance(error, DataError)


def _save_whole(response: http.client.HTTPResponse, partial: Path, dataset: Dataset) -> None:
    digest = hashlib.sha256()
    size = response.length
    progress = tqdm(desc=f"Downloading {dataset.name}", total=size, unit="B", unit_scale=True)
    with progress, partial.open("wb") as file:
        while chunk := response.read(_CHUNK_BYTES):
            file.write(chunk)
            digest.update(chunk)
            progress.update(len(chunk))
        if size is not None and file.tell() < size:
            raise EOFError(f"the connection closed after {file.tell():,} of {size:,} bytes.")
    if dataset.sha256 is not None and digest.hexdigest() != dataset.sha256:
        raise OSError(f"its SHA-256 is {digest.hexdigest()}, not {dataset.sha256}.")
    if dataset.sha256 is None and dataset.num_rows is not None:
        for _ in read_blocks(partial, dataset, dataset.num_rows, to_end=True):
            pass


def _save_first_rows(
    response: http.client.HTTPResponse, partial: Path, dataset: Dataset, num_rows: int
) -> None:
    with gzip.GzipFile(fileobj=response) as remote, gzip.open(partial, "wb", compresslevel=1) as file:
        lines = itertools.islice(remote, num_rows)
        with tqdm(lines, desc=f"Downloading {dataset.name}", total=num_rows, unit=" rows") as progress:
            file.writelines(progress)
    for _ in read_blocks(partial, dataset, num_rows):
        pass
