"""Lines of text from a file, whatever its compression and encoding."""

import codecs
import gzip
import io
import zipfile
import zlib
from collections.abc import Generator
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from typing import Any

from rsfw_jax.experiments.data.catalogue import DataError, Dataset

_GZIP_MAGIC = b"\x1f\x8b"
_ZIP_MAGIC = b"PK\x03\x04"
_MAX_NESTING = 3
# UTF-32's little-endian mark starts with UTF-16's, so it has to come first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def numbered_lines(path: Path, dataset: Dataset) -> Generator[tuple[int, str]]:
    """Yield the line number and text of each line that is not blank, unpacking only as far as is asked."""
    number = 0
    try:
        with ExitStack() as stack:
            stream = _unpack(path, dataset, stack)
            # Numbers are ASCII in every code page, so a byte that does not decode can only spoil a title.
            text = io.TextIOWrapper(stream, _detect_encoding(stream.peek(64)[:64]), errors="replace")
            for number, line in enumerate(stack.enter_context(text), start=1):
                if not line.isspace():
                    yield number, line
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise DataError(
            f"{path}, line {number + 1}: the file is truncated or damaged ({error}). Fetch it again."
        ) from error
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror or error}.") from error


def _unpack(path: Path, dataset: Dataset, stack: ExitStack) -> Any:
    """Open the innermost stream. Content decides, since browsers unpack files without renaming them."""
    stream: Any = stack.enter_context(path.open("rb"))
    for _ in range(_MAX_NESTING):
        magic = stream.peek(4)
        if magic.startswith(_GZIP_MAGIC):
            stream = stack.enter_context(gzip.GzipFile(fileobj=stream))
        elif magic.startswith(_ZIP_MAGIC):
            archive = stack.enter_context(zipfile.ZipFile(stream))
            member = _choose_member(archive, path, dataset)
            try:
                stream = stack.enter_context(archive.open(member))
            except RuntimeError as error:  # A password, or a compression method that Python lacks.
                raise DataError(f"{path} cannot be unzipped here ({error}). Unzip it first.") from error
    return stream


def _choose_member(archive: zipfile.ZipFile, path: Path, dataset: Dataset) -> str:
    files = [
        member.filename
        for member in archive.infolist()
        if not member.is_dir() and not PurePosixPath(member.filename).name.startswith(".")
    ]
    if "[Content_Types].xml" in files or "mimetype" in files:
        raise DataError(f"{path} is a spreadsheet or other office document. Save it as CSV.")
    candidates = [name for name in files if dataset.is_named_by(name)] or files
    if len(candidates) != 1:
        raise DataError(
            f"{path}: cannot tell which file in the archive is {dataset.name}; it holds {files}. "
            "Unzip it and give the file itself."
        )
    return candidates[0]


def _detect_encoding(start: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero byte beside each ASCII character.
    if start[1::2].count(0) > len(start) / 4:
        return "utf-16-le"
    if start[0::2].count(0) > len(start) / 4:
        return "utf-16-be"
    return "utf-8-sig"
