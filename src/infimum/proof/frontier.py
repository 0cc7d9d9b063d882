"""The boxes that are still open, and the rounds that work through them, those of least bound first."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from infimum.proof.intervals import HUGE, Interval
from infimum.proof.step import Outcome
from infimum.search.status import Status

# A round takes this share of the open boxes. With less, choosing them would cost as much as bounding them. With more,
# they would multiply before the best had been cut small enough to improve ``upper``.
_SHARE = 1 / 64
# While they move to a new store, the open boxes take up to this many times their own room.
_COPIES = 4


class Frontier(NamedTuple):
    """The state of a proof, which is true after every round.

    The open boxes are at ``places`` in ``store``, whose shape is (boxes, 2, variables), with the newest last.
    A box that is closed leaves its bound in one of three floors: it was within tol of ``upper``, or was too small
    to gain from a cut, or did not fit in memory. ``doubts`` are those of the box that last held ``lower`` down.
    """

    store: Any
    places: Any
    bounds: Any
    x: Any
    upper: float = np.inf
    settled: float = np.inf
    spent: float = np.inf
    dropped: float = np.inf
    bounded: int = 0
    doubts: int = 0
    # The least value that the user's call may give at a point where it is undecided, and that point.
    hope: float = np.inf
    hoped_at: Any = None

    @property
    def lower(self) -> float:
        """No feasible value is below this."""
        return min(self.upper, self.settled, self.spent, self.dropped, self.bounds.min(initial=np.inf))

    def status(self, tol: float, otherwise: Status) -> Status:
        """How the proof stands; ``otherwise`` if it could go on."""
        if self.upper <= -HUGE:
            return Status.UNBOUNDED
        if self.upper == np.inf and self.lower >= HUGE / 2:
            return Status.NO_FINITE_VALUE
        if self.upper - self.lower <= tol:
            return Status.PROVED
        if len(self.bounds):
            return otherwise
        return Status.MEMORY_LIMIT if self.dropped < self.spent else Status.PRECISION_EXHAUSTED


def first_frontier(root: Interval) -> Frontier:
    """The whole domain, of which nothing is known."""
    return Frontier(np.stack(root)[None, ..., 0], np.array([0]), np.array([-np.inf]), np.full(len(root.lo), np.nan))


def capacity(max_memory: float, variables: int) -> int:
    """The open boxes that fit."""
    return max(int(max_memory / (_COPIES * 8 * (2 * variables + 1))), 1)


def improved(state: Frontier, found: Outcome) -> Frontier:
    """With the best of a step's points, if it is better."""
    best, hoped = np.argmin(found.value), np.argmin(found.hope)
    if found.hope[hoped] < state.hope:
        state = state._replace(hope=float(found.hope[hoped]), hoped_at=found.point[:, hoped])
    if found.value[best] < state.upper:
        return state._replace(upper=float(found.value[best]), x=found.point[:, best])
    return state


def advanced(state: Frontier, bound: Callable[[Any], Outcome], width: int, most: int, tol: float) -> Frontier:
    """After a round on a multiple of ``width`` boxes, but at most ``most``. ``bound`` may return the first few only."""
    chosen = _least(state.bounds, min(width * max(1, int(_SHARE * len(state.bounds) / width)), len(state.bounds), most))
    found = bound(state.store[state.places[chosen]])
    chosen = chosen[: len(found.bound)]
    bounds = np.maximum(found.bound, state.bounds[chosen])
    least = np.argmin(
        np.where(found.parts == 0, bounds, np.inf) if np.any((found.parts == 0) & (found.doubts != 0)) else bounds
    )
    state = improved(state, found)._replace(
        doubts=int(found.doubts[least]) if bounds[least] < state.spent else state.doubts,
        places=np.delete(state.places, chosen),
        bounds=np.delete(state.bounds, chosen),
        spent=min(state.spent, bounds[found.parts == 0].min(initial=np.inf)),
        bounded=state.bounded + len(chosen),
    )
    for number, part in enumerate((found.first, found.second)):
        exists = (found.parts > number) & (bounds < state.upper)
        state = _with(state, np.stack(part).transpose(2, 0, 1)[exists], bounds[exists])
    return _pruned(state, tol)


def _least(bounds: Any, count: int) -> Any:
    """The places of the least bounds. Of equal ones it takes the newest, which are the smallest boxes."""
    level = np.partition(bounds, count - 1)[count - 1]
    return np.concatenate([np.flatnonzero(bounds < level), np.flatnonzero(bounds == level)[::-1]])[:count]


def _with(state: Frontier, boxes: Any, bounds: Any) -> Frontier:
    """With more open boxes, which go after the last in the store, or in a new store of twice the size needed."""
    store, places = state.store, state.places
    if places.max(initial=-1) + 1 + len(boxes) > len(store):
        store, places = np.empty((2 * (len(places) + len(boxes)), *store.shape[1:])), np.arange(len(places))
        store[: len(places)] = state.store[state.places]
    new = places.max(initial=-1) + 1 + np.arange(len(boxes))
    store[new] = boxes
    return state._replace(store=store, places=np.append(places, new), bounds=np.append(state.bounds, bounds))


def _pruned(state: Frontier, tol: float) -> Frontier:
    """Close the boxes that are settled, and those whose bounds are too high to matter beside a floor."""
    with np.errstate(invalid="ignore", over="ignore"):
        is_open = (state.upper - state.bounds > tol) & (state.bounds < min(state.dropped, HUGE / 2))
        if state.spent < np.inf:
            is_open &= state.bounds - state.spent < tol
    settled = min(state.settled, state.bounds[~is_open].min(initial=np.inf))
    return state._replace(places=state.places[is_open], bounds=state.bounds[is_open], settled=settled)


def capped(state: Frontier, most: int) -> Frontier:
    """With at most so many open boxes. Those of highest bound go, and ``lower`` can then never pass that bound."""
    if len(state.bounds) <= most:
        return state
    level = np.partition(state.bounds, most)[most]
    is_kept = state.bounds < level
    return state._replace(places=state.places[is_kept], bounds=state.bounds[is_kept], dropped=min(state.dropped, level))
