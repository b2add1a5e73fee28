"""The `rsfw` command."""

import argparse
import math
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

from rsfw_jax.experiments.cli import demo, doctor
from rsfw_jax.experiments.data.catalogue import DataError
from rsfw_jax.experiments.extras import MissingExtraError
from rsfw_jax.experiments.paper import reproduce
from rsfw_jax.experiments.paper.results import ResultsError

_INTERRUPTED = 130
_REPRODUCE_EPILOG = """\
Each experiment writes NAME-SCALE.json (results), .md (table) and .png (figure).
figure-SCALE.png is the paper's figure, from those of its experiments that the folder holds.
selected-l is no part of all, and has no figure.
Repeat a command to resume it: finished experiments and segments are not run again.

examples:
  rsfw reproduce corner                     needs no data
  rsfw reproduce all --data ~/data          all five at a small size
  rsfw reproduce graph --scale paper        the paper's size
  rsfw reproduce all --redraw               figures and tables from saved results
"""


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not {text!r}")
    return int(text)


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="rsfw", description="Random-subspace Frank-Wolfe in JAX.")
    commands = parser.add_subparsers(dest="command", required=True)

    about = "fit kernel-logistic regression and certify the fit"
    fit = commands.add_parser("demo", help=about, description=about)
    fit.add_argument(
        "--data",
        metavar="PATH",
        help="a HIGGS file or its folder (default: $RSFW_DATA, else scikit-learn's breast cancer data)",
    )
    fit.add_argument(
        "--out", type=Path, default="rsfw-demo.png", metavar="FILE", help="the plot (default: %(default)s)"
    )

    about = "check the installation and the device"
    commands.add_parser("doctor", help=about, description=about)

    about = "run the paper's experiments"
    names = [f"  {name:<19}{experiment.title}" for name, experiment in reproduce.EXPERIMENTS.items()]
    paper = commands.add_parser(
        "reproduce",
        help=about,
        description="\n".join([f"{about}:", *names]),
        epilog=_REPRODUCE_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    paper.add_argument("name", choices=[*reproduce.EXPERIMENTS, "all"], metavar="NAME", help="one, or all")
    paper.add_argument(
        "--scale",
        choices=["quick", "paper"],
        default="quick",
        help="quick takes minutes for all five, paper over an hour on a CPU (default: %(default)s)",
    )
    paper.add_argument(
        "--data",
        metavar="PATH",
        help="a HIGGS or Covertype file, or a folder with both (default: $RSFW_DATA, the cache, a download)",
    )
    paper.add_argument("--seeds", type=_count, default=5, metavar="N", help="seeds in a sweep (default: 5)")
    paper.add_argument(
        "--out", type=Path, default="results", metavar="FOLDER", help="where to write (default: %(default)s)"
    )
    paper.add_argument(
        "--time-limit",
        type=_positive,
        metavar="SECONDS",
        help="end each run with the segment in which its method time per seed passes this",
    )
    paper.add_argument(
        "--bandwidth",
        type=_positive,
        metavar="SIGMA",
        help="on HIGGS, the kernel is exp(-|x - y|^2 / (2 SIGMA^2)) (default: the square root of 14)",
    )
    paper.add_argument(
        "--diagonal-scale",
        type=_positive,
        metavar="LARGEST",
        help="the largest entry of a diagonal ellipsoid's matrix (default: 1)",
    )
    mode = paper.add_mutually_exclusive_group()
    mode.add_argument("--redraw", action="store_true", help="solve nothing; draw from the saved results")
    mode.add_argument("--fresh", action="store_true", help="replace saved results instead of resuming")
    return parser


def _admit_cpu_backend() -> None:
    """Enable the CPU backend, not as the default: the callbacks of progress bars and the clock need it."""
    platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
    if platforms and "cpu" not in platforms.split(","):
        jax.config.update("jax_platforms", f"{platforms},cpu")


def _run(options: argparse.Namespace) -> bool:
    _admit_cpu_backend()
    if options.command == "demo":
        return demo.run(options.data, options.out)
    if options.command == "doctor":
        text, healthy = doctor.report()
        print(text)
        return healthy
    _reproduce(options)
    return True


def _choices(options: argparse.Namespace) -> dict[str, float]:
    """The settings given on the command line, among those that the paper leaves open."""
    given = {name: getattr(options, name, None) for name in ("bandwidth", "diagonal_scale")}
    return {name: value for name, value in given.items() if value is not None}


def _reproduce(options: argparse.Namespace) -> None:
    names = reproduce.IN_PAPER if options.name == "all" else [options.name]
    if options.redraw and options.name == "all":
        # If nothing is saved, the first experiment reports that.
        names = reproduce.saved_experiments(options.scale, options.out) or names
    for name in names:
        if options.redraw:
            reproduce.redraw(name, options.scale, options.out)
        else:
            reproduce.run(
                name, options.scale, options.out, source=options.data, seeds=options.seeds,
                time_limit=options.time_limit, fresh=options.fresh, choices=_choices(options),
            )  # fmt: skip
    reproduce.draw_overview(options.scale, options.out)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code."""
    parser = _parser()
    options = parser.parse_args(arguments)
    for choice in _choices(options):
        if options.name != "all" and not hasattr(reproduce.EXPERIMENTS[options.name], choice):
            parser.error(f"--{choice.replace('_', '-')} does not apply to {options.name}")
    try:
        return 0 if _run(options) else 1
    except (DataError, ResultsError, MissingExtraError, MemoryError, OSError) as error:
        print(f"rsfw: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        advice = " Repeat the command to resume." if options.command == "reproduce" else ""
        if getattr(options, "fresh", False):
            advice = " Repeat the command without --fresh to resume."
        print(f"rsfw: interrupted.{advice}", file=sys.stderr)
        return _INTERRUPTED
