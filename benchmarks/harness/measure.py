"""One problem's record: rehearse every method, time them in interleaved rounds, and check every answer."""

import math

from common import timed

from harness.clock import THREAD_SETTINGS, compile_clock, sample
from harness.methods import Miss, Ours, Plan

OUR_CAPS = 3
"""Our solver may take this many caps, so that a bad ratio is measured rather than left blank."""
OUTCLASSED = 3
"""A peer is cut off once it has taken this many times as long as the best peer so far."""
CONTENDING = 1.5
"""A peer further than this behind the best one decides no ratio, and is timed once."""
AFFORDABLE = 1.0
"""Seconds within which a peer is neither cut off nor timed only once."""


def _quickest_threads(peer):
    def seconds(setting):
        with THREAD_SETTINGS[setting]():
            return sample(peer.trial)[0]

    return min(THREAD_SETTINGS, key=seconds)


class _Entry:
    """A method with its plans, and the timings so far."""

    def __init__(self, method, judge, limits):
        self.method, self.judge, self.threads = method, judge, "all threads"
        with compile_clock() as compiling:
            if isinstance(method, Ours):
                self.conditions = method.conditions
            else:
                # A first call warms the peer up, and shows whether it is quick enough to be worth tuning.
                if timed(method.trial)[0] - compiling() < max(limits.values()):
                    self.threads = _quickest_threads(method)
                self.conditions = THREAD_SETTINGS[self.threads]
            with self.conditions():
                self.outcomes = method.rehearse(judge, limits)
            self.compile_seconds = compiling()
        self.times, self.verdicts = {goal: [] for goal in limits}, {}

    def rehearsed_seconds(self, goal):
        outcome = self.outcomes[goal]
        return outcome.seconds if isinstance(outcome, Plan) else math.inf

    def time(self, goal):
        with self.conditions():
            seconds, result = sample(self.outcomes[goal].call)
        self.times[goal].append(seconds)
        self.verdicts[goal] = self.judge(self.method.answer(result))
        if not self.verdicts[goal].meets(goal):
            self.outcomes[goal] = Miss("a timed run fell short of its rehearsal")

    def record(self):
        def cell(goal, outcome):
            if isinstance(outcome, Miss):
                return {"miss": outcome.reason, "cut_off": outcome.cut_off}
            error, gap, _ = self.verdicts[goal]
            return {"seconds": self.times[goal], "effort": outcome.effort, "error": error, "gap": gap}

        return {
            "compile": self.compile_seconds,
            "threads": self.threads,
            "goals": {goal: cell(goal, outcome) for goal, outcome in self.outcomes.items()},
        }


def measure(problem, *, repeats, cap, with_peers):
    reference = problem.reference
    our_limits = dict.fromkeys(problem.goals, OUR_CAPS * cap)
    ours, peers = [_Entry(method, problem.judge, our_limits) for method in problem.ours], []

    def best_against(peer, goal):
        rival = problem.rival if problem.rival in peer.name else ""
        times = (entry.rehearsed_seconds(goal) for entry in peers if rival in entry.method.name)
        return min(times, default=math.inf)

    for peer in problem.peers(reference) if with_peers else ():
        limits = {
            goal: min(cap, max(OUTCLASSED * best_against(peer, goal), AFFORDABLE)) for goal in problem.goals
        }
        peers.append(_Entry(peer, problem.judge, limits))

    def worth_repeating(entry, goal):
        slowest = cap if entry in ours else max(CONTENDING * best_against(entry.method, goal), AFFORDABLE)
        return entry.rehearsed_seconds(goal) <= slowest

    for repeat in range(repeats):
        for goal in problem.goals:
            for entry in ours + peers:
                if isinstance(entry.outcomes[goal], Plan) and (repeat == 0 or worth_repeating(entry, goal)):
                    entry.time(goal)
    return {
        "ours": {entry.method.name: entry.record() for entry in ours},
        "peers": {entry.method.name: entry.record() for entry in peers},
    }
