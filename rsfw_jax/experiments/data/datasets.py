"""HIGGS and Covertype as standardised inputs with labels ±1."""

from typing import NamedTuple

import numpy as np

from rsfw_jax.experiments.data.catalogue import COVERTYPE, HIGGS
from rsfw_jax.experiments.data.sources import Source, locate
from rsfw_jax.experiments.data.tables import Table, read_blocks
from rsfw_jax.extend import checks

_LODGEPOLE_PINE = 2


class Split(NamedTuple):
    """Training and test rows, in float64."""

    train_inputs: Table
    train_labels: Table
    test_inputs: Table
    test_labels: Table


def load_higgs(num_train: int, num_test: int, *, source: Source = None) -> Split:
    """The first `num_train` rows of HIGGS and the `num_test` after them. Signal is +1, background -1.

    Both parts are standardised with the training rows' means and standard deviations. `source` is a file or
    a folder; without it the data come from $RSFW_DATA, else the cache, else a download of the rows needed.
    Raises `DataError` when they cannot be found or read.
    """
    checks.count(num_train, "num_train")
    checks.count(num_test, "num_test", minimum=0)
    num_rows = num_train + num_test
    table = np.concatenate(list(read_blocks(locate(HIGGS, source, num_rows), HIGGS, num_rows)))
    inputs = _standardise(table[:, 1:], reference=table[:num_train, 1:])
    labels = np.where(table[:, 0] == 1, 1.0, -1.0)
    return Split(inputs[:num_train], labels[:num_train], inputs[num_train:], labels[num_train:])


def load_covertype(num_rows: int, *, seed: int = 0, source: Source = None) -> tuple[Table, Table]:
    """Inputs and labels of `num_rows` random rows of Covertype. Class 2 is +1, the other six are -1.

    The rows come in random order and are standardised over the sample; a constant column becomes zero.
    `source` and errors are as for `load_higgs`.
    """
    checks.count(num_rows, "num_rows")
    checks.count(seed, "seed", minimum=0)
    generator = np.random.default_rng(seed)
    # Each row draws a priority and the lowest stay: a uniform sample that never holds the whole table.
    blocks: list[Table] = []
    priorities = np.empty(0)
    for block in read_blocks(locate(COVERTYPE, source), COVERTYPE, num_rows, to_end=True):
        blocks.append(block)
        priorities = np.append(priorities, generator.random(len(block)))
        if len(priorities) > 2 * num_rows:
            kept = np.argsort(priorities)[:num_rows]
            blocks, priorities = [np.concatenate(blocks)[kept]], priorities[kept]
    table = np.concatenate(blocks)[np.argsort(priorities)[:num_rows]]
    inputs = _standardise(table[:, :-1], reference=table[:, :-1])
    return inputs, np.where(table[:, -1] == _LODGEPOLE_PINE, 1.0, -1.0)


def _standardise(inputs: Table, reference: Table) -> Table:
    # Rounding can give a constant column a tiny deviation, so constancy is tested on its range.
    constant = np.ptp(reference, axis=0) == 0
    mean = np.where(constant, reference[0], reference.mean(axis=0))
    return (inputs - mean) / np.where(constant, 1.0, reference.std(axis=0))
