"""Reading HIGGS and Covertype, on generated tables in their layouts and on the real files."""

import gzip
import io
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rsfw_jax.experiments import DataError, load_covertype, load_higgs
from rsfw_jax.experiments.data import tables

INPUTS = np.random.default_rng(0).normal(1, 2, (12, 28)).round(5)
LABELS = np.arange(12) % 2
LINES = [",".join([str(label), *map(str, row)]) for label, row in zip(LABELS, INPUTS, strict=True)]
TEXT = "\n".join(LINES) + "\n"
HEADER = "label," + ",".join(f"feature {number}" for number in range(1, 29)) + "\n"
EUROPEAN = TEXT.replace(",", ";").replace(".", ",")


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Make every table span several blocks."""
    monkeypatch.setattr(tables, "_BLOCK_LINES", 5)


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def write(folder, content, name="HIGGS.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def with_field(line, column, value):
    rows = [text.split(",") for text in LINES]
    rows[line - 1][column - 1] = value
    return "\n".join(map(",".join, rows))


def covertype_text(num_rows):
    """Column 0 numbers the rows, column 1 marks class 2, and the others are constant."""
    return "".join(f"{row},{int(row % 7 == 1)},{'3,' * 52}{row % 7 + 1}\n" for row in range(num_rows))


FORMS = {
    "plain": TEXT,
    "gzip": gzip.compress(TEXT.encode()),
    "gzip in zip": zipped({"HIGGS.csv.gz": gzip.compress(TEXT.encode()), "higgs.info": "About"}),
    "zip from macOS": zipped({"my rows.csv": TEXT, "__MACOSX/._my rows.csv": "\0"}),
    "header": HEADER + TEXT,
    "units row": HEADER + "-," * 28 + "-\n" + TEXT,
    "spaces after commas": (HEADER + TEXT).replace(",", ", "),
    "numbered header": ",".join(map(str, range(29))) + "\n" + TEXT,
    "numbered features": "y," + ",".join(map(str, range(1, 29))) + "\n" + TEXT,
    "title in a code page": ("Données HIGGS, 2014\n\n" + HEADER + TEXT).encode("cp1252"),
    "comments": "# HIGGS\n" + TEXT.replace("\n", "\n# checked\n"),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    **{name: TEXT.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "gzipped utf-16": gzip.compress(TEXT.encode("utf-16")),
    "crlf and blank lines": "\r\n" + TEXT.replace("\n", "\r\n \r\n"),
    "no final newline": TEXT.rstrip(),
    "decimal commas": EUROPEAN,
    "empty cells around": "sep=;\n;;;\n" + EUROPEAN.replace("\n", ";\n;;;\n"),
    "tabs": EUROPEAN.replace(";", "\t"),
    "spaces": TEXT.replace(",", "  "),
    "quoted decimal commas": "\n".join('"' + line.replace(";", '","') + '"' for line in EUROPEAN.split()),
    "typographic minus": TEXT.replace("-", "\u2212"),
    "signed labels": "\n".join(("-1" if line[0] == "0" else "+1") + line[1:] for line in LINES),
    "exponents": "\n".join(",".join(f"{float(x):.18e}" for x in line.split(",")) for line in LINES),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_the_same_and_is_standardised_on_training_rows(tmp_path, form):
    split = load_higgs(8, 4, source=write(tmp_path, FORMS[form]))
    expected = (INPUTS - INPUTS[:8].mean(axis=0)) / INPUTS[:8].std(axis=0)
    for actual, wanted in zip(
        split, (expected[:8], 2 * LABELS[:8] - 1, expected[8:], 2 * LABELS[8:] - 1), strict=True
    ):
        assert actual.dtype == np.float64
        assert_allclose(actual, wanted)


FAULTS = {
    "empty cell": (with_field(7, 3, ""), "line 7, column 3: '' is a missing value"),
    "after blank lines": ("\n\n" + HEADER + with_field(7, 3, "NaN"), "line 10, column 3: 'NaN' is a missing"),
    "first row": (with_field(1, 1, "?"), "line 1, column 1: .* missing value"),
    "first row empty": ("1" + ",NaN" * 28 + "\n" + TEXT, "line 1, column 2: .* missing value"),
    "spreadsheet error": (with_field(4, 1, "#DIV/0!"), "line 4, column 1: '#DIV/0!' is not a finite"),
    "overflow": (with_field(2, 2, "1e999"), "line 2, column 2: .* not a finite"),
    "extra column": (with_field(6, 2, "1,2"), "line 6: expected 29 columns, found 30"),
    "other data set": (covertype_text(12), "line 1: expected 29 columns, found 55"),
    "cut in a line": (TEXT[:-60], "line 12: expected 29 columns.*cut short"),
    "cut gzip": (gzip.compress(TEXT.encode())[:-200], r"line \d+: the file is truncated"),
    "cut zip": (zipped({"HIGGS.csv": TEXT})[:-200], "line 1: the file is truncated"),
    "too few rows": ("\n".join(LINES[:9]), "line 9: the file ends after 9 rows, but 12 are needed"),
    "unknown label": (with_field(8, 1, "2"), "line 8: unexpected label 2"),
    "mixed labels": (with_field(11, 1, "-1"), "line 11: unexpected label -1"),
    "empty": ("", "no row of 29 numbers"),
    "web page": ("<html>\n<h1>404 Not Found</h1>\n</html>", "line 3: found no row"),
    "binary": (np.random.default_rng(0).bytes(500), r"line \d+"),
    "workbook": (zipped({"[Content_Types].xml": "", "xl/workbook.xml": ""}), "Save it as CSV"),
    "unclear zip": (zipped({"a.csv": TEXT, "b.csv": TEXT}), "cannot tell which file"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_reported_with_file_and_line(tmp_path, fault):
    content, message = FAULTS[fault]
    path = write(tmp_path, content)
    with pytest.raises(DataError, match=message) as caught:
        load_higgs(8, 4, source=path)
    assert str(path) in str(caught.value)


def test_reading_stops_at_the_last_row_needed(tmp_path):
    cut_short = gzip.compress((TEXT + "not a row\n" + TEXT * 50).encode())[:-20]
    split = load_higgs(12, 0, source=write(tmp_path, cut_short))
    assert (split.train_inputs.shape, split.test_inputs.shape) == ((12, 28), (0, 28))


def test_covertype_is_a_seeded_sample_of_the_whole_file(tmp_path):
    write(tmp_path, covertype_text(700), "covtype.data")
    inputs, labels = load_covertype(70, source=tmp_path)
    assert len(np.unique(inputs[:, 0])) == 70
    assert np.diff(np.sort(inputs[:, 0])).max() > 5 * np.diff(np.sort(inputs[:, 0])).min()
    assert_array_equal(labels, np.sign(inputs[:, 1]))
    assert_allclose(inputs[:, :2].std(axis=0), 1)
    assert_array_equal(inputs[:, 2:], np.zeros((70, 52)))
    assert_array_equal(load_covertype(70, source=tmp_path)[0], inputs)
    assert not np.array_equal(load_covertype(70, seed=1, source=tmp_path)[0], inputs)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (covertype_text(6), "ends after 6 rows"),
        (covertype_text(20)[:-9], "line 20: expected 55 columns"),
        (covertype_text(20).replace("15,", '"2,596",'), "line 16, column 1.*thousands separators"),
        (covertype_text(20).replace(",7\n", ",0\n"), "line 7: unexpected label 0"),
    ],
    ids=["short", "cut", "thousands", "label"],
)
def test_covertype_faults(tmp_path, text, message):
    with pytest.raises(DataError, match=message):
        load_covertype(10, source=write(tmp_path, text, "covtype.data"))


def test_bad_sizes_are_refused_before_any_file_is_sought(tmp_path):
    with pytest.raises(ValueError, match="num_train must be at least 1"):
        load_higgs(0, 5, source=tmp_path)
    with pytest.raises(TypeError, match="num_rows must be a Python integer"):
        load_covertype(5e4, source=tmp_path)


def test_real_files(data_folder, monkeypatch):
    monkeypatch.undo()
    split = load_higgs(5_000, 1_000, source=data_folder)
    assert split.test_inputs.shape == (1_000, 28)
    assert np.mean(split.train_labels == 1) == pytest.approx(0.53, abs=0.03)
    inputs, labels = load_covertype(5_000, source=data_folder)
    assert inputs.shape == (5_000, 54)
    assert np.isfinite(inputs).all()
    # Class 2 is 48.8% of the file but only a seventh of its first rows.
    assert np.mean(labels == 1) == pytest.approx(0.488, abs=0.03)
