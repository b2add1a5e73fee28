"""Make the tables and the performance profile from a results file of suite.py, and write them beside it."""

import argparse
from pathlib import Path

from harness import results
from reporting.profile import draw_profile
from reporting.tables import document, target_table


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path, default=results.PUBLISHED)
    parser.add_argument("--before", type=Path, help="results of an earlier solver, for a column of speed-ups")
    options = parser.parse_args(arguments)
    try:
        now, before = results.load(options.file), options.before and results.load(options.before)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    picture, page = options.file.with_suffix(".png"), options.file.with_suffix(".md")
    drawn = draw_profile(now["problems"], picture)
    page.write_text(document(now, picture.name if drawn else None, before), "utf-8")
    print(target_table(now["problems"]), f"All the tables are in {page}", sep="\n\n")


if __name__ == "__main__":
    main()
