"""Where the tests find the project's files."""

from pathlib import Path

HELPERS = Path(__file__).parent
SAMPLES = HELPERS.parent / "samples"
ROOT = HELPERS.parents[1]
