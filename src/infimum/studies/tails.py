"""From a round's weights of failures to the chance of failure at each budget, with an interval and a verdict on it."""

from typing import Any, NamedTuple

import numpy as np

from infimum.studies.cloning import EVEN_SHARE, Design, FailureWeights

# Each end of a 95% interval may be wrong this often.
_TAIL = 0.025
# An event that none of n runs shows has a chance below this over n.
_UNSEEN = -np.log(_TAIL)
# With fewer effective repeats or effective runs than this, their spread says little of the error.
_FEWEST = 16
# Rounds disagree if their pooled estimate is so many times the last one's upper end. Small rounds are noisy.
_CLASH = 2


class Tail(NamedTuple):
    """Each array has an entry for each budget. ``value`` is NaN where the round did not get to, and may be 0."""

    value: Any
    stderr: Any
    lower: Any
    upper: Any
    is_reliable: Any
    # The chance that a run ends early, short of the target.
    lost: float = 0.0
    runs: int = 0
    # The chance of a trap below which all runs may have missed it.
    unseen: float = 1.0

    @classmethod
    def unknown(cls, budgets: int) -> "Tail":
        """What can be said before any round has ended."""
        nothing = np.full(budgets, np.nan)
        return cls(nothing, nothing, np.zeros(budgets), np.ones(budgets), np.zeros(budgets, bool))

    @property
    def known(self) -> int:
        """The number of budgets that the round got to."""
        return int(np.count_nonzero(~np.isnan(self.value)))


def summarised(parts: list[FailureWeights], design: Design, budgets: int, earlier: list[Tail]) -> Tail:
    """One round's answer. The ``earlier`` rounds can only put it in doubt."""
    cut = [len(part.squares) for part in parts if part.is_cut]
    width = min(cut) if cut else max(len(part.squares) for part in parts)
    if not width:
        return Tail.unknown(budgets)
    weights = np.concatenate([_widened(part.weights, width) for part in parts])
    if design.clones:
        squares = np.sum([_widened(part.squares, width) for part in parts], axis=0)
        others = [(tail.runs, tail.value[:width]) for tail in earlier]
        columns = _cloned(weights / design.size, squares / design.runs**2, design.runs, others)
    else:
        columns = _counted(weights.sum(axis=0), design.runs)
    tail = Tail(*(_widened(column, budgets) for column in columns))
    if cut:  # A larger budget fails no more often, which is all that is known of it.
        tail.value[width:], tail.stderr[width:], tail.lower[width:], tail.is_reliable[width:] = np.nan, np.nan, 0, False
    lost, unseen = sum(part.lost for part in parts), _UNSEEN / (EVEN_SHARE if design.clones else 1)
    return tail._replace(lost=lost / design.runs, runs=design.runs, unseen=unseen / design.runs)


def _widened(columns: Any, width: int) -> Any:
    return columns.take(np.arange(width), axis=-1, mode="clip")


def _counted(failures: Any, runs: int) -> tuple[Any, ...]:
    """A share of plain runs, with Clopper and Pearson's interval."""
    from scipy import special

    share, hits = failures / runs, runs - failures
    lower = np.where(failures > 0, special.betaincinv(np.maximum(failures, 1), hits + 1, _TAIL), 0)
    upper = np.where(hits > 0, special.betaincinv(failures + 1, np.maximum(hits, 1), 1 - _TAIL), 1)
    return share, np.sqrt(share * (1 - share) / runs), lower, upper, failures >= _FEWEST / 2


def _cloned(chances: Any, squares: Any, runs: int, earlier: list[tuple[int, Any]]) -> tuple[Any, ...]:
    """The mean of the repeats. They are skewed to the right, so Student's interval is taken on a log scale."""
    from scipy import special

    repeats, value = len(chances), np.minimum(chances.mean(axis=0), 1)
    scale = np.where(value > 0, value, 1)
    spread = (chances / scale).std(axis=0, ddof=1)
    # Kish's effective numbers: so many equal weights would give the same variance.
    effective_runs = np.where(squares > 0, value**2 / np.where(squares > 0, squares, 1), 1)
    effective_repeats = repeats / (1 + spread**2)
    # The second term covers what no run has shown, as when every repeat gives 1.
    reach = special.stdtrit(repeats - 1, 1 - _TAIL) * spread / np.sqrt(repeats) + _UNSEEN / effective_runs
    lower, upper = value * np.exp(-reach), np.minimum(value * np.exp(reach), 1)
    # A heavy failure that only an earlier round met must not be forgotten.
    total = runs + sum(count for count, _ in earlier)
    pooled = (runs * value + sum(count * np.nan_to_num(other) for count, other in earlier)) / total
    is_reliable = (np.minimum(effective_runs, effective_repeats) >= _FEWEST) & (pooled <= _CLASH * upper)
    bound = np.maximum(_inherited(value, upper, is_reliable, effective_runs, runs), np.maximum(upper, pooled))
    # By Markov's inequality an unbiased estimate is seldom 40 times too large, however skewed it is.
    lower, upper = np.where(is_reliable, lower, _TAIL * value), np.where(is_reliable, upper, bound)
    return value, value * spread / np.sqrt(repeats), lower, upper, is_reliable


def _inherited(value: Any, upper: Any, is_reliable: Any, effective_runs: Any, runs: int) -> Any:
    """The upper end at the last budget that is reliable, which holds for all larger ones. At 0 all runs fail."""
    last = np.maximum.accumulate(np.where(is_reliable, np.arange(1, len(value) + 1), 0))
    # Where many runs all hit at once, that none failed is evidence too. Their weights differ, hence the 2.
    share = np.where(np.append(value, 1) == 0, np.minimum(2 * _UNSEEN / np.append(runs, effective_runs), 1), 1)
    return (np.append(1, upper) * share)[last]
