"""The speed targets, and how a results file stands against them. A ratio is our time over the other's."""

import math
import statistics
from typing import NamedTuple

from reporting.ratios import best_peer, earliest_cut_off, ratio, seconds

CERTIFIED = "certified"
MANY_PRODUCTS = 100
EAGER_OVERHEAD = 5e-4
LATENCY = "plain function n=32"


class Target(NamedTuple):
    problem: str
    most: float
    form: str = "rsfw"
    goal: str = CERTIFIED
    peers: tuple[str, ...] = ()
    """Parts of the names of the peers that count. With none, all do."""
    own_form: str = ""
    """Another form of ours to compare with, in place of a peer."""


TARGETS = [
    Target("Laplacian", 1.5),
    Target("deblurring", 1.5),
    Target("deblurring", 1.5, "rsfw plain function"),
    Target("deblurring", 1.5, "rsfw plain function, rtol=1e-6"),
    Target("Fisher step R=1", 1.5),
    Target("Fisher step R=10", 1.5),
    Target("headline R=1", 1 / 10, peers=("L-BFGS-B",)),
    Target("headline R=1", 4, "rsfw plain function", own_form="rsfw"),
    Target("headline, disturbed", 3, "rsfw, beside a busy process", own_form="rsfw"),
    *(
        Target(
            f"HIGGS R={radius}",
            1 if radius == 10 and "RKHS" in form else 1 / 3,
            form,
            peers=("scikit-learn",),
        )
        for radius in (10, 40, 150)
        for form in ("rsfw RKHS ball", "rsfw LinearModel")
    ),
    Target("cross-validation", 1, peers=("LogisticRegressionCV",)),
    Target("cross-validation", 1, peers=("lax.map",)),
    Target("graph τ=9", 1.5, goal="1e-4", peers=("L-BFGS-B", "searching")),
    Target("Covertype", 1.5, "rsfw LinearModel"),
    *(Target(f"vmap n={size}", 1.5) for size in (8, 32, 200)),
    Target("adversarial", 1.5),
    Target(LATENCY, 3, goal="first call"),
]


class Standing(NamedTuple):
    what: str
    against: str
    measured: str
    target: str
    met: bool | None
    """None if the file cannot tell."""
    against_best: str = ""


def show_ratio(value):
    return "not solved" if math.isinf(value) else "only ours solved" if value == 0 else f"{value:.3g}"


def _standing(target, problems):
    what, wanted = f"{target.problem}, {target.form}, {target.goal}", f"≤ {target.most:.3g}"
    problem = problems.get(target.problem)
    problem = problem if problem and target.form in problem["ours"] else None
    if problem and target.own_form:
        other = target.own_form, seconds(problem["ours"][target.own_form], target.goal)
    else:
        other = problem and best_peer(problem, target.goal, *target.peers)
    if not other:
        return Standing(what, "", "not run", wanted, None)
    ours, best = seconds(problem["ours"][target.form], target.goal), best_peer(problem, target.goal)
    value = ratio(ours, other[1])
    overall = show_ratio(ratio(ours, best[1])) if best else ""
    if value > 0:
        return Standing(what, other[0], show_ratio(value), wanted, value <= target.most, overall)
    if not (cut_off := earliest_cut_off(problem, target.goal, *target.peers)):
        return Standing(what, "", show_ratio(value), wanted, None, overall)
    bound = ratio(ours, cut_off)
    against = f"{', '.join(target.peers) or 'every peer'}, cut off"
    return Standing(what, against, f"< {bound:.3g}", wanted, bound <= target.most or None, overall)


def _cutest(problems):
    cases = [problem for problem in problems.values() if problem["group"] == "cutest"]
    if not cases:
        yield Standing("CUTEst", "", "not run", "all solved", None)
        return
    solved = [case for case in cases if math.isfinite(seconds(case["ours"]["rsfw"], CERTIFIED))]
    yield Standing("CUTEst, solved", "", f"{len(solved)} of {len(cases)}", "all", len(solved) == len(cases))

    def against(case, *parts):
        peer = best_peer(case, CERTIFIED, *parts)
        return ratio(seconds(case["ours"]["rsfw"], CERTIFIED), peer[1])

    def products(case):
        return int(case["peers"]["Lanczos"]["goals"][CERTIFIED]["effort"].split()[0])

    theirs = [
        case for case in cases if case["peers"] and math.isfinite(best_peer(case, CERTIFIED, "Lanczos")[1])
    ]
    if both := [case for case in theirs if case in solved]:
        mean = statistics.geometric_mean([against(case, "Lanczos") for case in both])
        overall = statistics.geometric_mean([against(case) for case in both])
        what = f"CUTEst, geometric mean of the {len(both)} that both solve"
        yield Standing(what, "Lanczos", show_ratio(mean), "≤ 2", mean <= 2, show_ratio(overall))
    if long := [against(case, "Lanczos") for case in theirs if products(case) >= MANY_PRODUCTS]:
        ahead = sum(value < 1 for value in long)
        what = f"CUTEst, ahead where Lanczos needs {MANY_PRODUCTS} products"
        measured = f"{ahead} of {len(long)}; worst {show_ratio(max(long))}"
        yield Standing(what, "Lanczos", measured, "all", ahead == len(long))


def _eager_overhead(problems):
    what, wanted = f"{LATENCY}, a later eager call", f"< {1e3 * EAGER_OVERHEAD:g} ms"
    if LATENCY not in problems:
        return Standing(what, "", "not run", wanted, None)
    ours = problems[LATENCY]["ours"]["rsfw"]
    extra = seconds(ours, "later call") - seconds(ours, "solve alone")
    return Standing(what, "the solve alone", f"{1e3 * extra:+.2f} ms", wanted, extra < EAGER_OVERHEAD)


def standings(problems):
    return [
        *_cutest(problems),
        *(_standing(target, problems) for target in TARGETS),
        _eager_overhead(problems),
    ]
