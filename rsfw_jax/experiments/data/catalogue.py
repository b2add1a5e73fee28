"""What the data sets look like, where they come from, and the error raised when a copy is unusable."""

from dataclasses import dataclass
from pathlib import PurePath


class DataError(Exception):
    """A data set could not be found, downloaded or read. The message names the cause."""


@dataclass(frozen=True)
class Dataset:
    """A table of numbers with one label column."""

    name: str
    url: str
    file_name: str
    stems: tuple[str, ...]
    """What a copy may be called, in lower case and without extensions."""
    num_columns: int
    label_column: int
    label_codings: tuple[tuple[int, ...], ...]
    """A file takes all its labels from one of these."""
    whole_numbers: bool = False
    sha256: str | None = None
    num_rows: int | None = None
    """The length of the whole table, by which a download with no checksum is checked."""

    def is_named_by(self, file_name: str) -> bool:
        """Whether `file_name` is a usual name for a copy of this data set."""
        stem, *extensions = PurePath(file_name).name.lower().split(".")
        return stem in self.stems and set(extensions) <= {"csv", "tsv", "txt", "data", "gz", "zip"}


HIGGS = Dataset(
    name="HIGGS",
    url="https://archive.ics.uci.edu/ml/machine-learning-databases/00280/HIGGS.csv.gz",
    file_name="HIGGS.csv.gz",
    stems=("higgs",),
    num_columns=29,
    label_column=0,
    label_codings=((0, 1), (-1, 1)),
)

COVERTYPE = Dataset(
    name="Covertype",
    url="https://ndownloader.figshare.com/files/5976039",
    file_name="covtype.data.gz",
    stems=("covtype", "covertype"),
    num_columns=55,
    label_column=54,
    label_codings=((1, 2, 3, 4, 5, 6, 7),),
    whole_numbers=True,
    sha256="614360d0257557dd1792834a85a1cdebfadc3c4f30b011d56afee7ffb5b15771",
    num_rows=581_012,
)

FALLBACKS = {
    COVERTYPE.url: "https://archive.ics.uci.edu/ml/machine-learning-databases/covtype/covtype.data.gz"
}
"""For an address that often refuses, another that has the same table, though perhaps not the same bytes."""
