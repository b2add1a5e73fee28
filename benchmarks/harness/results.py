"""The results file.

    {"format_version": 1, "problems": {name: problem}, "runs": [environment and options]}
    problem: {"group", "run": index into runs, "ours": {name: method}, "peers": {name: method}}
    method:  {"compile": seconds, "threads", "goals": {goal: cell}}
    cell:    {"seconds": [one a round], "effort", "error", "gap"} or {"miss": reason, "cut_off": seconds}

A problem is stored or replaced whole, so every ratio comes from one interleaved run.
"""

import json
from pathlib import Path

FORMAT_VERSION = 1
PUBLISHED = Path(__file__).parent.parent / "results" / "suite.json"
DIGITS = 4


def load(path):
    results = json.loads(Path(path).read_text("utf-8"))
    if results.get("format_version") != FORMAT_VERSION or "problems" not in results:
        raise ValueError(f"{path} is not a results file of format {FORMAT_VERSION}")
    return results


def _rounded(record):
    return json.loads(json.dumps(record), parse_float=lambda text: float(f"{float(text):.{DIGITS}g}"))


def store(path, name, record, run):
    """Merge one problem into the file. Each problem has a line of its own, which keeps diffs readable."""
    stored = load(path) if path.exists() else {"problems": {}, "runs": []}
    known = [*stored["runs"], run]
    problems = stored["problems"] | {name: _rounded(record) | {"run": len(known) - 1}}
    runs, lines = [], []
    for key, problem in problems.items():
        if known[problem["run"]] not in runs:
            runs.append(known[problem["run"]])
        entry = {key: problem | {"run": runs.index(known[problem["run"]])}}
        lines.append(json.dumps(entry, ensure_ascii=False, separators=(",", ":"))[1:-1])
    head = f'{{"format_version": {FORMAT_VERSION},\n"runs": {json.dumps(runs)},\n"problems": {{\n'
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_text(head + ",\n".join(lines) + "\n}}\n", "utf-8")
    partial.replace(path)
