"""Checked rows of numbers from delimited text, as programs and spreadsheets write it."""

import csv
import itertools
import math
import re
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rsfw_jax.experiments.data.catalogue import DataError, Dataset
from rsfw_jax.experiments.data.textfiles import numbered_lines

Table = NDArray[np.floating]
NumberedLine = tuple[int, str]

_BLOCK_LINES = 8192
_MAX_HEADER_LINES = 50
# Commas come after the delimiters that go with decimal commas.
_DELIMITERS = (";", "\t", "|", ",", " ")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_MISSING = {"", "?", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
# A typographic minus, a byte-order mark left by joining files, and DOS's end-of-file mark.
_CLEAN_UP = str.maketrans({"\u2212": "-", "\ufeff": None, "\x1a": None})


def read_blocks(path: Path, dataset: Dataset, num_rows: int, *, to_end: bool = False) -> Iterator[Table]:
    """Yield the first `num_rows` rows in blocks, or with `to_end` all rows, which must be at least that many.

    Raises `DataError`, with the file and line, at a row that does not fit `dataset`.
    """
    rows_read = last_line = 0
    labels_seen: set[float] = set()
    with closing(numbered_lines(path, dataset)) as all_lines:
        first, delimiter = _find_first_row(all_lines, path, dataset)
        lines = itertools.chain([first], all_lines)
        while to_end or rows_read < num_rows:
            size = _BLOCK_LINES if to_end else min(_BLOCK_LINES, num_rows - rows_read)
            block = list(itertools.islice(lines, size))
            if not block:
                break
            last_line = block[-1][0]
            line_numbers, table = _parse_block(block, delimiter, path, dataset)
            _check_labels(table[:, dataset.label_column], labels_seen, line_numbers, path, dataset)
            if dataset.whole_numbers:
                _check_whole(table, line_numbers, path, dataset)
            rows_read += len(table)
            yield table
    if rows_read < num_rows:
        raise DataError(
            f"{path}, line {last_line}: the file ends after {rows_read:,} rows, but {num_rows:,} are needed. "
            f"Ask for fewer rows, or get all of {dataset.name} from {dataset.url}"
        )


def _split(line: str, delimiter: str) -> list[str]:
    """The line's fields, without padding, quotes or empty fields at the end."""
    line = line.translate(_CLEAN_UP)
    try:
        fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        fields = [line]
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _row_delimiter(line: str, dataset: Dataset) -> str | None:
    """The delimiter of a line that is meant as a row, even a faulty one; None for a title or header."""
    if not re.search(r"\d", line):
        return None
    counts = {}
    for delimiter in _DELIMITERS:
        fields = _split(line, delimiter)
        values = [field for field in fields if _NUMBER.fullmatch(field) or field.lower() in _MISSING - {""}]
        if _numbers_the_columns(values, dataset):
            return None
        if fields and len(values) == len(fields):
            return delimiter
        # Names such as "feature 1" fall into as many words as numbers when split at spaces.
        if delimiter != " " or len(values) > 2 * len(fields) / 3:
            counts[delimiter] = len(values)
    best = max(counts, key=counts.__getitem__)
    return best if counts[best] >= dataset.num_columns / 4 else None


def _numbers_the_columns(values: list[str], dataset: Dataset) -> bool:
    """Whether these are 0, 1, 2, ... or 1, 2, 3, ..., the header that unnamed columns get."""
    numbers = [str(number) for number in range(len(values) + 1)]
    return len(values) >= dataset.num_columns - 1 and values in (numbers[:-1], numbers[1:])


def _is_comment(line: str, dataset: Dataset) -> bool:
    """A row that starts with a spreadsheet's #N/A or #DIV/0! is a fault, not a comment."""
    return line.lstrip().startswith("#") and _row_delimiter(line, dataset) is None


def _find_first_row(lines: Iterator[NumberedLine], path: Path, dataset: Dataset) -> tuple[NumberedLine, str]:
    """Skip titles and headers; return the first row and its delimiter."""
    number = 1
    for number, line in itertools.islice(lines, _MAX_HEADER_LINES):
        if delimiter := _row_delimiter(line, dataset):
            return (number, line), delimiter
    raise DataError(
        f"{path}, line {number}: found no row of {dataset.num_columns} numbers up to here. "
        f"{dataset.name} should be delimited text: plain, gzipped or zipped."
    )


def _parse_block(
    block: list[NumberedLine], delimiter: str, path: Path, dataset: Dataset
) -> tuple[list[int], Table]:
    """Try NumPy's fast parser, then go field by field, which forgives more and can name a fault."""
    texts = [line if delimiter == "," else line.replace(",", ".") for _, line in block]
    separator = None if delimiter == " " else delimiter
    # Integers parse several times faster than floats.
    for dtype in (np.int32, np.float64) if dataset.whole_numbers else (np.float64,):
        with suppress(ValueError):
            table = np.loadtxt(texts, dtype, delimiter=separator, quotechar='"', comments=None, ndmin=2)
            if table.shape == (len(block), dataset.num_columns) and np.isfinite(table).all():
                return [number for number, _ in block], table.astype(np.float64)
    rows = {
        number: _parse_row(fields, f"{path}, line {number}", dataset)
        for number, line in block
        if not _is_comment(line, dataset) and (fields := _split(line, delimiter))
    }
    return list(rows), np.array(list(rows.values()), dtype=np.float64).reshape(-1, dataset.num_columns)


def _parse_row(fields: list[str], place: str, dataset: Dataset) -> list[float]:
    if len(fields) != dataset.num_columns:
        cause = (
            f"The line is cut short, a value is missing, or this is not {dataset.name}."
            if len(fields) < dataset.num_columns
            else "Look for an index column, or for commas both between and inside numbers."
        )
        raise DataError(f"{place}: expected {dataset.num_columns} columns, found {len(fields)}. {cause}")
    values = []
    for column, field in enumerate(fields, start=1):
        value = float(field.replace(",", ".")) if _NUMBER.fullmatch(field) else math.nan
        if not math.isfinite(value):
            fault = "a missing value" if field.lower() in _MISSING else "not a finite number"
            raise DataError(f"{place}, column {column}: {field[:40]!r} is {fault}. Mend or delete the line.")
        values.append(value)
    return values


def _check_labels(
    labels: Table, seen: set[float], line_numbers: list[int], path: Path, dataset: Dataset
) -> None:
    """Add `labels` to `seen`, which has to stay within one of the data set's codings."""
    for row in np.sort(np.unique(labels, return_index=True)[1]):
        seen.add(float(labels[row]))
        if not any(seen.issubset(coding) for coding in dataset.label_codings):
            codings = " or all from ".join(str(list(coding)) for coding in dataset.label_codings)
            raise DataError(
                f"{path}, line {line_numbers[row]}: unexpected label {labels[row]:g}. {dataset.name} has its "
                f"labels in column {dataset.label_column + 1}, all from {codings}."
            )


def _check_whole(table: Table, line_numbers: list[int], path: Path, dataset: Dataset) -> None:
    """Raise at a fractional value, which is how a thousands separator, as in 2,596, would be read."""
    fractional = table != np.rint(table)
    if fractional.any():
        row, column = np.argwhere(fractional)[0]
        raise DataError(
            f"{path}, line {line_numbers[row]}, column {column + 1}: read {table[row, column]}, but "
            f"{dataset.name} holds whole numbers. Save it unscaled and without thousands separators."
        )
