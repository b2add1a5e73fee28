"""Loading a million rows takes about as much memory as the result."""

import tracemalloc

import numpy as np
import pytest

from rsfw_jax.experiments import load_higgs

DISTINCT, REPEATS = 1000, 1000


def test_a_million_rows_in_float32(tmp_path, capsys):
    generator = np.random.default_rng(0)
    table = np.c_[generator.integers(0, 2, DISTINCT), 1000 + generator.integers(-99, 99, (DISTINCT, 28)) / 4]
    text = "".join(",".join(f"{number:g}" for number in row) + "\n" for row in table)
    (tmp_path / "HIGGS.csv").write_text(text * REPEATS)
    tracemalloc.start()
    try:
        split = load_higgs(
            (REPEATS - 1) * DISTINCT, DISTINCT, source=tmp_path, dtype=np.float32, progress=True
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= 1.25 * sum(part.nbytes for part in split)
    assert {part.dtype for part in split} == {np.dtype(np.float32)}
    expected = (table[:, 1:] - table[:, 1:].mean(axis=0)) / table[:, 1:].std(axis=0)
    for rows in (split.train_inputs[:DISTINCT], split.train_inputs[-DISTINCT:], split.test_inputs):
        np.testing.assert_allclose(rows, expected, atol=1e-6)
    np.testing.assert_array_equal(split.test_labels, 2 * table[:, 0] - 1)
    assert "1.00M/1.00M" in capsys.readouterr().err


def test_blocks_change_no_bit_of_the_standardised_rows(tmp_path):
    """Stored reproduction results hold a hash of these numbers."""
    table = np.c_[np.arange(9000) % 2, np.random.default_rng(0).normal(3, 2, (9000, 28)).round(4)]
    np.savetxt(tmp_path / "HIGGS.csv", table, "%.4f", ",")
    train = np.ascontiguousarray(table[:8500, 1:])
    expected = (train - train.mean(axis=0)) / train.std(axis=0)
    np.testing.assert_array_equal(load_higgs(8500, 500, source=tmp_path).train_inputs, expected)


def test_other_dtypes_are_refused(tmp_path):
    with pytest.raises(TypeError, match="float32 or float64"):
        load_higgs(1, 0, source=tmp_path, dtype=np.float16)
