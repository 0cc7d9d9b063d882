"""Rounds of independent runs, each sized by the one before, until one gives the precision that was asked for.

To stop as soon as the error looks small would favour lucky samples. So the answer is that of the last round alone,
and only a round that was expected to suffice, with room to spare, may be the last.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from infimum.engine.driver import Driver
from infimum.engine.plan import Plan
from infimum.search.status import Status, status_of
from infimum.studies.cloning import Budgets, Design, Ensembles, FailureWeights
from infimum.studies.pool import Pool, capacity
from infimum.studies.tails import Tail, summarised

# Fewer repeats would give too rough a standard error, and more would each be smaller and more skewed.
_REPEATS = 32
# The runs in each repeat of the first round that counts, and of the first that clones.
_FIRST_COUNTED = 4
_FIRST_CLONED = 32
# A failure that is at least this common is cheaper to count.
_COMMON = 1 / 16
# A round has so many times the runs that seem needed. The spread of skewed repeats is the less well known.
_COUNTED_MARGIN = 2.0
_CLONED_MARGIN = 2.5
# A round that clones aims at no larger error than this, or its repeats would often disagree too much.
_LOOSEST = 0.15
# After an unreliable round the next has so many times more runs, and up to its square if that should suffice.
_GROWTH = 4
# And if nearly all its runs ended within one stage, the longest stages are so many times shorter.
_SLOWING = 8
# The rounds that clone before a budget at which no run fails is left with a bound.
_TRIES = 3
# A round is planned to take no more than this share of the effort that is left.
_AFFORDED = 0.8
# Clones last longer than plain runs: at first, guess so many times.
_LONGER = 10
# Small repeats share a pool until it has so many tiles, which spreads the cost of a call.
_TILES = 16
# Rounds grow, so the effort ends them long before.
_MOST_ROUNDS = 40


class Outcome(NamedTuple):
    """The last round's answer, why it was the last, and the evaluations of all rounds."""

    tail: Tail
    status: Status
    evals: int


@dataclasses.dataclass
class Scheduler:
    """Runs rounds on every thread and device. Which worker takes which repeats changes nothing."""

    plan: Plan
    budget_grid: Budgets
    driver: Driver
    threads: int
    evals: int = 0
    # Those that no thread is using.
    _pools: list[Pool] = dataclasses.field(default_factory=list)

    def run(self, design: Design, number: int, allowance: int, cost: float) -> list[FailureWeights] | None:
        """A round's failures, within ``allowance`` evaluations, or None if time is up. A run takes about ``cost``."""
        plan, devices, spent = self.plan, self.plan.target.devices, list[int]()
        together = max(min(_TILES * plan.width, capacity(plan)) // design.size, 1)
        groups = [min(together, design.repeats - first) for first in range(0, design.repeats, together)]
        workers = min(self.threads * len(devices), len(groups))
        self._pools += [Pool(plan, devices[i % len(devices)], self.driver) for i in range(len(self._pools), workers)]

        def follow(group: int) -> FailureWeights | None:
            random = np.random.default_rng([*np.asarray(plan.job.key).tolist(), number, group])
            ensembles, pool = Ensembles(design, groups[group], self.budget_grid, random), self._pools.pop()
            part = ensembles.follow(pool, allowance * groups[group] // design.repeats, spent.append)
            self._pools.append(pool)
            return part

        self.driver.expect(self.evals + min(int(design.runs * cost), allowance))
        parts: list[Any] = self.driver.map(follow, range(len(groups)), workers, lambda: self.evals + sum(spent))
        self.evals += sum(spent)
        return parts if len(parts) == len(groups) and all(parts) else None


def measure(
    scheduler: Scheduler, wanted: Callable[[Tail], Any], rtol: float, effort: int, floor: float = 0.0
) -> Outcome:
    """Work until the budgets at the indices ``wanted(tail)`` are known to ``rtol``, or ``effort`` is spent."""
    budgets, largest, room = (
        len(scheduler.budget_grid.grid),
        float(scheduler.budget_grid.grid[-1]),
        capacity(scheduler.plan),
    )
    design, is_sized, cost, tries, began = Design(_REPEATS, _FIRST_COUNTED), False, largest, 0, scheduler.evals
    tail, status = Tail.unknown(budgets), Status.BUDGET_EXHAUSTED
    earlier: list[Tail] = []
    for number in range(_MOST_ROUNDS):
        parts = scheduler.run(design, number, effort - (scheduler.evals - began), cost)
        if parts is None:
            status = status_of(scheduler.driver, False)
            break
        found = summarised(parts, design, budgets, earlier)
        if found.known < budgets:
            tail = max(found, tail, key=lambda one: _depth(one, wanted(one)))
            break
        tail, asked, tries = found, wanted(found), tries + design.clones
        earlier.append(tail)
        if tries >= _TRIES:
            asked = asked[tail.value[asked] > 0]
        if is_sized and is_precise(tail, asked, rtol):
            status = Status.ESTIMATED
            break
        following, is_sized = _following(design, tail, asked, rtol, any(t.saw_cliff for t in parts))
        following = dataclasses.replace(following, floor=floor or following.floor)
        cost = sum(part.evals for part in parts) / design.runs
        cost = cost if design.clones == following.clones else min(_LONGER * cost, largest)
        affordable = int(_AFFORDED * (effort - (scheduler.evals - began)) / cost)
        if affordable < design.runs:
            break
        if following.runs * (1 if is_sized else 2) > affordable:  # No round could follow, so it takes all that is left.
            following, is_sized = dataclasses.replace(following, size=affordable // following.repeats), True
        design = _fitted(following, room)
    return Outcome(tail, status, scheduler.evals - began)


def is_precise(tail: Tail, asked: Any, rtol: float) -> bool:
    """Whether these budgets' errors are small enough, and can be believed."""
    return bool(np.all(tail.is_reliable[asked] & (tail.stderr[asked] <= rtol * tail.value[asked])))


def _depth(tail: Tail, asked: Any) -> tuple[int, float]:
    """Of a round that was cut short and the one before, the one that answers more, or else bounds better."""
    return int(tail.is_reliable[asked].sum()), -float(tail.upper[asked].min())


def _following(design: Design, tail: Tail, asked: Any, rtol: float, saw_cliff: bool) -> tuple[Design, bool]:
    """The next round, and whether this one could tell that it will suffice."""
    value, is_reliable = tail.value[asked], tail.is_reliable[asked]
    least = float(value.min(initial=1))
    if not design.clones and least < _COMMON:
        return Design(_REPEATS, _FIRST_CLONED, clones=True), False
    error = np.max(tail.stderr[asked] / np.where(value > 0, value, 1), initial=0)
    aim = min(rtol, _LOOSEST) if design.clones else rtol
    needed = (_CLONED_MARGIN if design.clones else _COUNTED_MARGIN) * (error / aim) ** 2
    is_sized, pace = bool(np.all(is_reliable | (value == 0))) or needed <= _GROWTH**2, design.pace
    if not is_reliable.all():
        needed, pace = max(needed * is_sized, _GROWTH), pace / _SLOWING if saw_cliff else pace
    size = math.ceil(design.runs * max(needed, 1) / _REPEATS)
    return Design(_REPEATS, size, design.clones, least, pace), is_sized


def _fitted(design: Design, room: int) -> Design:
    """Repeats that would not fit in a pool become more, and smaller."""
    if design.size <= room:
        return design
    repeats = math.ceil(design.runs / room)
    return dataclasses.replace(design, repeats=repeats, size=design.runs // repeats)
