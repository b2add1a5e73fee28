"""The families of problems. Each has one shape, and so compiles once for each dtype."""

import functools
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

import rsfw_jax as rsfw

from . import problems, shapes
from .frames import Draw, Redraw
from .referee import Answer, Referee

DTYPES = {"float32": np.float32, "float64": np.float64}
BASE_STEPS = 100  # a run may take this many steps, and one more for each variable
CUT_SHORT = 0.1  # the share of runs stopped after a few steps, whose gaps must hold too


class Family(NamedTuple):
    objective: Callable
    shape: Callable | None
    n: int
    weight: float  # its share of a run
    sections: Any = None
    base_steps: int = BASE_STEPS


def sublevel(kind):
    return Family(problems.plain, functools.partial(shapes.sublevel, kind=kind), 6, 3)


FAMILIES = {
    "ball": Family(problems.plain, shapes.ball, 8, 7),
    "ball-least-squares": Family(problems.least_squares, shapes.ball, 8, 5),
    "diagonal": Family(problems.plain, shapes.diagonal, 8, 7),
    "diagonal-quadratic-70": Family(problems.quadratic, shapes.diagonal, 70, 1),
    "dense": Family(problems.plain, shapes.dense, 8, 7),
    "dense-logistic": Family(problems.logistic, shapes.dense, 8, 3),
    "dense-haar": Family(problems.plain, shapes.dense, 8, 3, rsfw.Haar(4)),
    "sparse-70": Family(problems.plain, shapes.sparse, 70, 1),
    "function": Family(problems.plain, shapes.function, 8, 7),
    "function-300": Family(problems.plain, shapes.function, 300, 0.2),
    "rkhs": Family(problems.kernel, None, 18, 4),
    "sublevel-squares": sublevel("squares"),
    "sublevel-norm": sublevel("norm"),
    "sublevel-quartic": sublevel("quartic"),
    "sublevel-logistic": sublevel("logistic"),
    "sublevel-log": sublevel("log"),
    "sublevel-entropy": sublevel("entropy"),
    "sublevel-full": Family(problems.plain, shapes.sublevel, 6, 1, rsfw.Full()),
    # A cache of 32 rows cannot hold this space, so the steps are not Newton's and converge only linearly.
    "sublevel-70": Family(problems.plain, shapes.sublevel, 70, 0.4, base_steps=400),
    "sublevel-300": Family(problems.plain, shapes.sublevel, 300, 0.1),
    "graph": Family(problems.plain, shapes.graph, 8, 5),
    "graph-labeled-70": Family(problems.labeled, shapes.graph, 70, 0.5),
    "lp": Family(problems.plain, shapes.lp, 8, 8),
    "lp-300": Family(problems.least_squares, shapes.lp, 300, 0.1),
    "parallel": Family(problems.plain, shapes.parallel, 8, 5),
    "user": Family(problems.plain, shapes.user, 8, 4),
}


class Outcome(NamedTuple):
    name: str  # family:dtype:seed
    status: str
    solvable: bool
    findings: list[str]
    details: str


def pose(name, dtype, seed):
    """The problem with this seed, its referee and its random numbers."""
    family, generator = FAMILIES[name], np.random.default_rng([seed, zlib.crc32(name.encode())])
    while True:
        draw = Draw(generator, family.n, DTYPES[dtype])
        try:
            with np.errstate(all="ignore"):
                problem = family.objective(draw, family.shape)
                return problem, Referee(problem, draw), draw
        except Redraw:
            continue


@eqx.filter_jit
def minimize(fun, start, region, args, **options):
    """Under `jit`, since an eager call's checks take longer than most of these solves."""
    solution = rsfw.minimize(fun, start, region, args=args, **options)
    return solution.status, solution.x, solution.value, solution.gap, solution.num_steps


def solve(problem, **options):
    site = problem.site
    try:
        region = site.shape.build(site.radius)
        status, x, value, gap, steps = minimize(problem.fun, site.start, region, problem.args, **options)
    except ValueError as error:
        return Answer("RAISED"), str(error)[:90]
    return Answer(status.name, np.asarray(x), float(value), float(gap)), f"{int(steps)} steps" + (
        "" if status.name != "NONFINITE" else f", {str(status)[:45]}"
    )


def outcomes(name, dtype, seeds):
    """Solves and judges each seed's problem. float32 runs with x64 off, as it does for most users."""
    sections = FAMILIES[name].sections
    options = {} if sections is None else {"sections": sections}
    for seed in seeds:
        with jax.enable_x64(dtype == "float64"):
            problem, referee, draw = pose(name, dtype, seed)
            cut_short = draw.chance(CUT_SHORT)
            steps = draw.choice([1, 2, 5]) if cut_short else FAMILIES[name].base_steps + draw.n
            answer, remark = solve(problem, key=jax.random.key(seed), max_steps=np.asarray(steps), **options)
        findings, figures = referee.judge(answer)
        details = "; ".join(filter(None, [remark, figures, ", ".join(draw.notes)]))
        solvable = referee.solvable and not cut_short
        yield Outcome(f"{name}:{dtype}:{seed}", answer.status, solvable, findings, details)
