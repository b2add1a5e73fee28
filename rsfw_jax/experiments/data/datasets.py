"""HIGGS and Covertype as standardised inputs with labels ±1."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from rsfw_jax.experiments.data.catalogue import COVERTYPE, HIGGS, DataError
from rsfw_jax.experiments.data.sources import Source, locate
from rsfw_jax.experiments.data.tables import Table, read_blocks
from rsfw_jax.inputs import checks

_LODGEPOLE_PINE = 2
_BLOCK_ROWS = 8192
_GROWTH = 8


class Split(NamedTuple):
    """Training and test rows."""

    train_inputs: Table
    train_labels: Table
    test_inputs: Table
    test_labels: Table


def load_higgs(
    num_train: int, num_test: int, *, source: Source = None, dtype: Any = np.float64, progress: bool = False
) -> Split:
    """The first `num_train` rows of HIGGS and the `num_test` after them. Signal is +1, background -1.

    Both parts are standardised with the training rows' means and standard deviations. `source` is a file or
    a folder; without it the data come from $RSFW_DATA, else the cache, else a download of the rows needed.
    `dtype` is float32 or float64. Loading takes little more memory than the result: 1.3 GB for all 11,000,000
    rows in float32. Raises `DataError` when the data cannot be found or read.
    """
    checks.count(num_train, "num_train")
    checks.count(num_test, "num_test", minimum=0)
    if np.dtype(dtype) not in (np.float32, np.float64):
        raise TypeError(f"dtype must be float32 or float64, not {np.dtype(dtype)}")
    num_rows, filled = num_train + num_test, 0
    path = locate(HIGGS, source, num_rows)
    inputs, labels = np.empty((0, HIGGS.num_columns - 1), dtype), np.empty(0, dtype)
    with tqdm(desc=HIGGS.name, total=num_rows, unit="row", unit_scale=True, disable=not progress) as bar:
        for block in read_blocks(path, HIGGS, num_rows):
            if np.abs(block).max(initial=0) > np.finfo(dtype).max:
                raise DataError(f"{path} holds a number too large for {np.dtype(dtype)}: is it HIGGS?")
            rows = slice(filled, filled := filled + len(block))
            if filled > len(inputs):
                # The arrays grow in stages, so a file that is too short reserves little memory. A resize may
                # copy, so the sizes are `num_rows` over powers of `_GROWTH`, which keeps the last copy small.
                room = num_rows
                while room // _GROWTH >= filled:
                    room //= _GROWTH
                inputs.resize((room, inputs.shape[1]), refcheck=False)
                labels.resize(room, refcheck=False)
            inputs[rows], labels[rows] = block[:, 1:], np.where(block[:, 0] == 1, 1, -1)
            bar.update(len(block))
    _standardise(inputs, reference=inputs[:num_train])
    return Split(inputs[:num_train], labels[:num_train], inputs[num_train:], labels[num_train:])


def load_covertype(num_rows: int, *, seed: int = 0, source: Source = None) -> tuple[Table, Table]:
    """Inputs and labels of `num_rows` random rows of Covertype. Class 2 is +1, the other six are -1.

    The rows come in random order and are standardised over the sample; a constant column becomes zero.
    `source` and errors are as for `load_higgs`.
    """
    checks.count(num_rows, "num_rows")
    checks.count(seed, "seed", minimum=0)
    generator = np.random.default_rng(seed)
    # Reservoir sampling: each row draws a random priority and the lowest stay, so the whole table is never
    # held.
    blocks: list[Table] = []
    priorities = np.empty(0)
    for block in read_blocks(locate(COVERTYPE, source), COVERTYPE, num_rows, to_end=True):
        blocks.append(block)
        priorities = np.append(priorities, generator.random(len(block)))
        if len(priorities) > 2 * num_rows:
            kept = np.argsort(priorities)[:num_rows]
            blocks, priorities = [np.concatenate(blocks)[kept]], priorities[kept]
    table = np.concatenate(blocks)[np.argsort(priorities)[:num_rows]]
    inputs = table[:, :-1].copy()
    _standardise(inputs, reference=inputs)
    return inputs, np.where(table[:, -1] == _LODGEPOLE_PINE, 1.0, -1.0)


def _blocks(table: Table) -> Iterator[Table]:
    return (table[first : first + _BLOCK_ROWS] for first in range(0, len(table), _BLOCK_ROWS))


def _column_sums(blocks: Iterable[Table], width: int) -> Table:
    """Column sums in float64, added row after row so that the result does not depend on the block size."""
    total = np.zeros(width)
    for block in blocks:
        total = np.vstack([total, block]).sum(axis=0)
    return total


def _standardise(inputs: Table, reference: Table) -> None:
    """Standardise `inputs` in place by the column statistics of `reference`, which may be a part of them."""
    count, width = reference.shape
    mean = _column_sums(_blocks(reference), width) / count
    deviation = np.sqrt(_column_sums(((block - mean) ** 2 for block in _blocks(reference)), width) / count)
    # Rounding can give a constant column a tiny deviation, so constancy is tested on its range.
    is_constant = np.ptp(reference, axis=0) == 0
    mean, deviation = np.where(is_constant, reference[0], mean), np.where(is_constant, 1.0, deviation)
    for block in _blocks(inputs):
        block[:] = (block - mean) / deviation
