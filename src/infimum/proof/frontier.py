"""The boxes that are still open, and the rounds that work through them, those of least bound first."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from infimum.proof.intervals import HUGE, Interval
from infimum.proof.step import Outcome
from infimum.search.status import Status

# A round takes this share of the open boxes, so that choosing them costs little beside bounding them.
_SHARE = 1 / 4
# And at least this many batches. No size depends on the number of cores, so neither does the result.
_BATCHES = 2
# At the end of a round, the open boxes are held about this many times over.
_COPIES = 4


class Frontier(NamedTuple):
    """The state of a proof, which is true after every round. ``boxes`` has the shape (count, 2, variables).

    A box that is closed leaves its bound in one of three floors: it was within tol of ``upper``, or was too small
    to gain from a cut, or did not fit in memory.
    """

    boxes: Any
    bounds: Any
    x: Any
    upper: float = np.inf
    settled: float = np.inf
    spent: float = np.inf
    dropped: float = np.inf
    count: int = 0

    @property
    def lower(self) -> float:
        """No feasible value is below this."""
        return min(self.upper, self.settled, self.spent, self.dropped, self.bounds.min(initial=np.inf))

    def status(self, tol: float, otherwise: Status) -> Status:
        """How the proof stands; ``otherwise`` if it could go on."""
        if self.upper <= -HUGE:
            return Status.UNBOUNDED
        if self.lower >= HUGE / 2:
            return Status.NO_FINITE_VALUE
        if self.upper - self.lower <= tol:
            return Status.PROVED
        if len(self.bounds):
            return otherwise
        return Status.MEMORY_LIMIT if self.dropped < self.spent else Status.PRECISION_EXHAUSTED


def first_frontier(root: Interval) -> Frontier:
    """The whole domain, of which nothing is known."""
    return Frontier(np.stack(root)[None, ..., 0], np.array([-np.inf]), np.full(len(root.lo), np.nan))


def capacity(max_memory: float, variables: int) -> int:
    """The open boxes that fit."""
    return max(int(max_memory / (_COPIES * 8 * (2 * variables + 1))), 1)


def improved(state: Frontier, found: Outcome) -> Frontier:
    """With the best of a step's points, if it is better."""
    best = np.argmin(found.value)
    if found.value[best] < state.upper:
        return state._replace(upper=float(found.value[best]), x=found.point[:, best])
    return state


def advanced(state: Frontier, bound: Callable[[Any], Outcome], batch: int, most: int, tol: float) -> Frontier:
    """After a round on at most ``most`` boxes. ``bound`` may stop early, and return the first few only."""
    count = min(batch * max(_BATCHES, int(_SHARE * len(state.bounds) / batch)), len(state.bounds), most)
    chosen = _least(state.bounds, count)
    found = bound(state.boxes[chosen])
    chosen = chosen[: len(found.bound)]
    bounds = np.maximum(found.bound, state.bounds[chosen])
    state = improved(state, found)._replace(
        spent=min(state.spent, bounds[found.parts == 0].min(initial=np.inf)), count=state.count + len(chosen)
    )
    is_waiting = np.ones(len(state.bounds), bool)
    is_waiting[chosen] = False
    first, second = (np.stack(part).transpose(2, 0, 1) for part in (found.first, found.second))
    groups = [(state.boxes, state.bounds, is_waiting), (first, bounds, found.parts > 0), (second, bounds, found.parts > 1)]
    return _pruned(state, groups, tol)


def _least(bounds: Any, count: int) -> Any:
    """The places of the least bounds. Of equal ones it takes the newest, which are the smallest boxes."""
    level = np.partition(bounds, count - 1)[count - 1]
    return np.concatenate([np.flatnonzero(bounds < level), np.flatnonzero(bounds == level)[::-1]])[:count]


def _pruned(state: Frontier, groups: list[tuple[Any, Any, Any]], tol: float) -> Frontier:
    """Close the boxes that are settled, and those whose bounds are too high to matter beside a floor."""
    kept, settled = [], state.settled
    for boxes, bounds, exists in groups:
        with np.errstate(invalid="ignore", over="ignore"):
            is_open = (state.upper - bounds > tol) & (bounds < min(state.dropped, HUGE / 2))
            is_open &= bounds - state.spent < tol
        settled = min(settled, bounds[exists & ~is_open].min(initial=np.inf))
        kept.append((boxes[exists & is_open], bounds[exists & is_open]))
    boxes, bounds = map(np.concatenate, zip(*kept, strict=True))
    return state._replace(boxes=boxes, bounds=bounds, settled=settled)


def capped(state: Frontier, most: int) -> Frontier:
    """With at most so many open boxes. Those of highest bound go, and ``lower`` can then never pass that bound."""
    if len(state.bounds) <= most:
        return state
    level = np.partition(state.bounds, most)[most]
    is_kept = state.bounds < level
    return state._replace(boxes=state.boxes[is_kept], bounds=state.bounds[is_kept], dropped=min(state.dropped, level))
