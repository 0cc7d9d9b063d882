"""A weighted ensemble: between stages, runs that lag are cloned, and those that lead are thinned.

Weights are float64 on the host. They begin at 1 a run, and only a run that hits its target takes any away.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from infimum.studies.pool import NO_PARENT, Pool, Seen

# Of the places, this share goes by weight alone, which bounds the loss where the best value tells nothing.
EVEN_SHARE = 0.25
# Until a round has shown how small the answer is, the other places reach this far below the weight that is left.
_FIRST_DEPTH = 1e-10
# A stage is sized so that about this share of the places changes hands after it.
_TURNOVER = 0.4
# With more than this, it was far too long.
_CLIFF = 0.85
# Runs that weigh less than this share of those that have failed for good cannot change the answer, and are thinned.
_NEGLIGIBLE = 0.01
# So are runs below this chance, whose squares would soon underflow.
_DEEPEST = 1e-100


@dataclasses.dataclass(frozen=True)
class Design:
    """A round of ``repeats`` independent ensembles of ``size`` runs."""

    repeats: int
    size: int
    clones: bool = False
    # The least chance that is worth places of its own, if it is known.
    floor: float = 0.0
    # A stage is at most this share of the evaluations so far, lest all runs end within one.
    pace: float = 1 / 8

    @property
    def runs(self) -> int:
        return self.repeats * self.size


class Budgets(NamedTuple):
    """The budgets at which failures are counted, the points in a step, and a chance below which nothing is asked."""

    grid: Any
    block: int
    enough: float = 0.0


class FailureWeights(NamedTuple):
    """Some repeats' weight of failures at the first budgets, and the sum of its squares over all their runs.

    Unless the effort ran out (``is_cut``), the last column holds for all later budgets too.
    """

    weights: Any
    squares: Any
    lost: float
    evals: int
    is_cut: bool
    saw_cliff: bool


def resampled(best: Any, weights: Any, places: Any, floor: float, uniform: Any) -> tuple[Any, Any, float]:
    """For each repeat, a row: each new run's parent, as a flat index, and weight. And the share of places that move.

    The runs are laid along a line, the worst first, each as long as its weight. The line is cut into ``places``
    pieces, and a uniform point of each piece chooses the run that inherits its length. So wherever the cuts are,
    each run's expected weight is unchanged, and so is the total. A weight of 0 marks an empty place.
    """
    order = np.argsort(np.where(weights > 0, -np.nan_to_num(best), np.inf), axis=1)
    order += weights.shape[1] * np.arange(len(order))[:, None]
    best, weights = best.take(order), weights.take(order)
    line, edges = _running(weights), np.arange(weights.shape[1] + 1)
    copies = places[:, None] * _shares(best, weights, line[:, 1:], floor)
    cuts = np.array(list(map(np.interp, np.where(edges < places[:, None], edges, np.inf), _running(copies), line)))
    lengths = np.diff(cuts, axis=1)
    points = np.minimum(cuts[:, :-1] + uniform[:, None] * lengths, np.nextafter(line[:, -1:], 0))
    chosen = np.array([ends.searchsorted(own, "right") for ends, own in zip(line[:, 1:], points, strict=True)])
    return np.take_along_axis(order, chosen, 1), lengths, float(np.maximum(copies - 1, 0).sum() / places.sum())


def _running(rows: Any) -> Any:
    """Each row's running sums, from 0."""
    sums = np.zeros((len(rows), rows.shape[1] + 1))
    np.cumsum(rows, axis=1, out=sums[:, 1:])
    return sums


def _shares(best: Any, weights: Any, running: Any, floor: float) -> Any:
    """Each sorted run's share of the places: its weight over that of the runs that lag at least as much.

    That spreads the places evenly over the decades of the tail, down to ``floor``.
    """
    behind, total = running.copy(), running[:, -1:]
    np.copyto(behind[:, :-1], np.inf, where=best[:, 1:] == best[:, :-1])  # Runs that tie all count each other.
    behind = np.minimum.accumulate(behind[:, ::-1], axis=1)[:, ::-1]
    by_decade = weights / np.maximum(behind, floor or _FIRST_DEPTH * total)
    return weights * (EVEN_SHARE / total) + by_decade * ((1 - EVEN_SHARE) / by_decade.sum(axis=1, keepdims=True))


class Ensembles:
    """Several repeats that share a pool and the ends of its stages, and nothing else."""

    def __init__(self, design: Design, repeats: int, budget_grid: Budgets, random: np.random.Generator) -> None:
        self._design, self._budget_grid, self._random = design, budget_grid, random
        self._owners = np.repeat(np.arange(repeats), design.size)
        self._parents, self._weights = np.full(len(self._owners), NO_PARENT), np.ones(len(self._owners))
        self._lost, self._lost_squares = np.zeros(repeats), 0.0
        self._columns: list[tuple[Any, Any]] = []

    def follow(self, pool: Pool, allowance: int, report: Callable[[int], None]) -> FailureWeights | None:
        """Go to the last budget, or as far as ``allowance`` evaluations pay for. None if the driver ends it first."""
        (grid, block, enough), now, steps, spent, saw_cliff = self._budget_grid, 0, 1.0, 0, False
        while now < grid[-1] and self._left().max() > enough * self._design.size:
            affordable = (allowance - spent) // len(self._parents)
            length = min(int(steps) * block, int(grid[-1]) - now)
            length = length if length <= affordable else affordable // block * block
            if length <= 0:
                return self._failure_weights(spent, True, saw_cliff)
            seen = pool.advance(self._parents, self._random.integers(2**32, size=2, dtype=np.uint32), now + length)
            if seen is None:
                return None
            report(seen.evals)
            self._count(seen, now, now + length)
            now, spent, turnover = now + length, spent + seen.evals, self._select(seen, now + length)
            saw_cliff |= turnover > _CLIFF and length > block
            steps *= float(np.clip(_TURNOVER / max(turnover, 1e-9), 0.25, 2))
            steps = max(min(steps, self._design.pace * now / block if self._design.clones else now), 1)
        return self._failure_weights(spent, False, saw_cliff)

    def _left(self) -> Any:
        """Each repeat's weight of runs that are still going."""
        return np.bincount(self._owners, self._weights, len(self._lost))

    def _count(self, seen: Seen, begin: int, end: int) -> None:
        """Weigh the failures at each budget within a stage."""
        grid, repeats = self._budget_grid.grid, len(self._lost)
        budgets = grid[np.searchsorted(grid, begin, side="right") : np.searchsorted(grid, end, side="right")]
        missed, cells = np.searchsorted(budgets, seen.time), len(budgets) + 1
        weights = np.bincount(self._owners * cells + missed, self._weights, repeats * cells).reshape(repeats, cells)
        squares = np.bincount(missed, self._weights**2, cells)
        # Summed from the far end, so that no small chance is a difference of large ones.
        weights, squares = (np.cumsum(a[..., :0:-1], axis=-1)[..., ::-1] for a in (weights, squares))
        self._columns.append((weights + self._lost[:, None], squares + self._lost_squares))
        lost = self._weights[seen.is_lost]
        self._lost += np.bincount(self._owners[seen.is_lost], lost, repeats)
        self._lost_squares += float(np.sum(lost**2))

    def _select(self, seen: Seen, now: int) -> float:
        """Choose the next stage's runs, and return the share of places that change hands."""
        # A run whose block took it past the stage's end, and hit there, is still a failure at the budgets between.
        rows = np.flatnonzero((seen.time > now) & ~seen.is_lost)
        ended = 1 - len(rows) / len(self._owners)
        self._parents, self._owners, self._weights = rows, self._owners[rows], self._weights[rows]
        return max(self._clone(seen.best[rows]), ended) if self._design.clones and len(rows) else ended

    def _clone(self, best: Any) -> float:
        size, left, counts = self._design.size, self._left(), np.bincount(self._owners)
        going = np.flatnonzero(counts)
        is_taken = np.arange(size) < counts[going, None]

        def table(column: Any) -> Any:
            rows = np.zeros(is_taken.shape, column.dtype)
            rows[is_taken] = column
            return rows

        needed = np.minimum(left / np.maximum(_NEGLIGIBLE * self._lost, _DEEPEST * size), 1)
        places, uniform = np.ceil(size * needed[going]), self._random.random(len(going))
        chosen, lengths, turnover = resampled(
            table(best), table(self._weights), places, self._design.floor * size, uniform
        )
        is_kept = lengths > 0
        self._parents, self._weights = table(self._parents).take(chosen[is_kept]), lengths[is_kept]
        self._owners = np.repeat(going, np.count_nonzero(is_kept, axis=1))
        return turnover

    def _failure_weights(self, evals: int, is_cut: bool, saw_cliff: bool) -> FailureWeights:
        last = (self._lost + self._left())[:, None], np.array([self._lost_squares + np.sum(self._weights**2)])
        weights, squares = (np.concatenate(parts, axis=-1) for parts in zip(*self._columns, last, strict=True))
        known = slice(-1 if is_cut else len(self._budget_grid.grid))
        return FailureWeights(weights[:, known], squares[known], float(self._lost.sum()), evals, is_cut, saw_cliff)
