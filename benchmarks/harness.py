"""Timing, and the table of ratios."""

import time
from dataclasses import dataclass

import numpy as np

# Calls are repeated for about this long, within these counts.
SECONDS, FEWEST, MOST = 1.5, 3, 300


@dataclass(frozen=True)
class Row:
    """`cost` over the `yardstick`'s, both from one run. `target` is the highest ratio that is aimed for."""

    job: str
    cost: float
    yardstick: str
    yardstick_cost: float
    target: float | None = None
    unit: str = "s"

    @property
    def ratio(self):
        return self.cost / self.yardstick_cost


@dataclass(frozen=True)
class Skipped:
    job: str
    reason: str


def seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def medians(*calls):
    """The median warm time of each call. They take turns, so that a change in the machine's load hits all alike."""
    for call in calls:
        call()
    rounds = [[seconds(call) for call in calls]]
    repeats = int(np.clip(SECONDS / sum(rounds[0]), FEWEST, MOST))
    rounds += [[seconds(call) for call in calls] for _ in range(repeats - 1)]
    return np.median(rounds, axis=0).tolist()


def against(job, call, yardstick, yardstick_call, target=None):
    cost, yardstick_cost = medians(call, yardstick_call)
    return Row(job, cost, yardstick, yardstick_cost, target)


def require_same(who, theirs, ours, tolerance):
    """A peer's time counts only if it solved the same problem."""
    error = np.abs(np.ravel(theirs) - np.ravel(ours)).max() / np.abs(np.ravel(ours)).max()
    if not error <= tolerance:
        raise AssertionError(f"{who} and ecops differ by {error:.2g}, relative; at most {tolerance:g} is allowed")


HEADER = "| job | cost | yardstick | its cost | ratio | target | |\n|---|--:|---|--:|--:|--:|---|"


def line(row):
    if isinstance(row, Skipped):
        return f"| {row.job} | | | | | | {row.reason} |"
    verdict = "" if row.target is None else "met" if row.ratio <= row.target else "MISSED"
    costs = [_amount(cost, row.unit) for cost in (row.cost, row.yardstick_cost)]
    target = "" if row.target is None else f"{row.target:.3g}"
    ratio = f"{row.ratio:.0f}" if row.ratio >= 100 else f"{row.ratio:.2g}" if row.ratio < 10 else f"{row.ratio:.1f}"
    return f"| {row.job} | {costs[0]} | {row.yardstick} | {costs[1]} | {ratio} | {target} | {verdict} |"


def _amount(cost, unit):
    if unit == "bytes":
        return f"{cost / 1e6:,.0f} MB"
    return f"{cost:.3g} s" if cost >= 1 else f"{cost * 1e3:.3g} ms"
