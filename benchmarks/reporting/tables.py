"""The Markdown tables."""

import math

from reporting.ratios import best_peer, goals, ratio, seconds
from reporting.targets import show_ratio, standings

SHORTEST_COMPILE = 0.05
"""Less than this many seconds means that the program was reused, or that there is none."""


def markdown_table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _milliseconds(value):
    return f"{float(f'{1e3 * value:.3g}'):g}"


def timing(method, goal):
    """The median and the range, in milliseconds."""
    cell = method["goals"][goal]
    if "miss" in cell:
        return f"– ({cell['miss']})"
    times = cell["seconds"]
    spread = f"{_milliseconds(min(times))} to {_milliseconds(max(times))}" if len(times) > 1 else "once"
    return f"{_milliseconds(seconds(method, goal))} ({spread})"


def _compiling(method):
    return f"{method['compile']:.2f}" if method.get("compile", 0) >= SHORTEST_COMPILE else ""


def _method_rows(problem):
    for name, method in (problem["ours"] | problem["peers"]).items():
        for goal, cell in method["goals"].items():
            error = f"{cell['error']:.0e}" if "error" in cell else ""
            yield name, goal, timing(method, goal), cell.get("effort", ""), error, _compiling(method)


def progress_lines(problem):
    return [
        f"  {name:40} {goal:11} {ms} ms  {effort}" for name, goal, ms, effort, *_ in _method_rows(problem)
    ]


def target_table(problems):
    verdicts = {True: "yes", False: "**no**", None: "?"}
    rows = [(*each[:4], verdicts[each.met], each.against_best) for each in standings(problems)]
    return markdown_table(["problem", "against", "ratio", "target", "met", "ratio to the best peer"], rows)


def _speed_up(before, name, form, goal, now):
    method = before.get(name, {}).get("ours", {}).get(form)
    if method is None or math.isinf(now):
        return ""
    return "newly solved" if math.isinf(seconds(method, goal)) else f"{seconds(method, goal) / now:.3g}"


def best_peer_table(problems, before=None):
    rows = []
    for name, problem in problems.items():
        for goal in goals(problem):
            best, against = best_peer(problem, goal), ["", "", ""]
            for form, method in problem["ours"].items():
                now = seconds(method, goal)
                if best:
                    value = show_ratio(ratio(now, best[1]))
                    against = [best[0], timing(problem["peers"][best[0]], goal), value]
                change = [_speed_up(before, name, form, goal, now)] if before else []
                rows.append([name, goal, form, timing(method, goal), *against, *change])
    header = ["problem", "goal", "form", "ours, ms", "best peer", "peer, ms", "ratio"]
    return markdown_table([*header, "speed-up"] if before else header, rows)


def method_table(problems):
    rows = [(name, *row) for name, problem in problems.items() for row in _method_rows(problem)]
    return markdown_table(["problem", "method", "goal", "ms", "effort", "relative error", "compile, s"], rows)


def _describe(run):
    versions = ", ".join(f"{name} {version}" for name, version in run["versions"].items())
    variables = " ".join(f"{name}={value}" for name, value in run["variables"].items()) or "none"
    shrunk = f" **Sizes divided by {run['shrink']}.**" if run["shrink"] > 1 else ""
    return (
        f"- {run['date']}, commit {run['commit']}: {run['cores']} cores of {run['processor']}, device "
        f"{run['device']}; {versions}. Variables: {variables}. {run['repeats']} rounds, and a cap of "
        f"{run['cap']:g} s.{shrunk}"
    )


def document(results, picture, before=None):
    problems = results["problems"]
    parts = [
        "# Benchmark results",
        "A ratio is our median time over the other's, so below 1 we are ahead. Times are after "
        "compilation, with the range over interleaved rounds. A peer is cut off at the cap, or at three "
        "times the best peer's time. “Given ν” marks a peer that is told the multiplier.",
        "\n".join(map(_describe, results["runs"])),
        *([f"![Performance profile]({picture})"] if picture else []),
        "## Targets",
        target_table(problems),
        "## Against the best peer",
        best_peer_table(problems, before and before["problems"]),
        "## Every method",
        "Compile time is blank where a program was reused, or where there is none.",
        method_table(problems),
    ]
    return "\n\n".join(parts) + "\n"
