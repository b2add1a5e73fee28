"""Medians and ratios, read from one problem's record."""

import math
import statistics


def seconds(method, goal):
    """The median, which is infinite for a miss."""
    cell = method["goals"].get(goal, {})
    return statistics.median(cell["seconds"]) if "seconds" in cell else math.inf


def goals(problem):
    return list(next(iter(problem["ours"].values()))["goals"])


def best_peer(problem, goal, *parts):
    """The name and the time of the quickest peer whose name has all these parts. None if none was run."""
    times = {
        name: seconds(peer, goal)
        for name, peer in problem["peers"].items()
        if goal in peer["goals"] and all(part in name for part in parts)
    }
    return min(times.items(), key=lambda item: item[1], default=None)


def earliest_cut_off(problem, goal, *parts):
    """A lower bound on the best time of those peers, when none of them finished."""
    named = (peer for name, peer in problem["peers"].items() if all(part in name for part in parts))
    return min(filter(None, (peer["goals"][goal].get("cut_off") for peer in named)), default=None)


def ratio(ours, theirs):
    """Our time over theirs. It is infinite if we missed, and zero if only they did."""
    return math.inf if math.isinf(ours) else ours / theirs
