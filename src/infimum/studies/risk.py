"""What ``failure_probability`` and ``sufficient_budget`` return, and how it is read off a measured tail."""

from typing import Any

import numpy as np

from infimum.base.checks import plotting_library
from infimum.inference.measurement import Measurement
from infimum.search.status import Status
from infimum.studies.rounds import Outcome, is_precise
from infimum.studies.tails import Tail

# A 95% interval is so many standard errors wide.
_WIDTH = 3.92


class Risk(Measurement):
    """A ``Measurement`` of a chance of failure at ``max_evals``, or of the budget for the chance ``alpha``.

    Attributes:
        is_reliable: For each value, whether enough runs and repeats carry it. If not, its interval is wide.
        status: ``ESTIMATED``, or why not every value is as precise as was asked.
        message: The same in words, with what to try.
        unseen: The chance of a kind of failure that no run met, which no sampling can rule out (at 97.5%).
        nfev: The evaluations that it took in all.
    """

    max_evals: Any = None
    alpha: Any = None
    is_reliable: Any = False
    status: Status = Status.RUNNING
    message: str = ""
    nfev: int = 0
    unseen: float = 1.0

    @classmethod
    def of(cls, value: Any, stderr: Any, lower: Any, upper: Any, **details: Any) -> "Risk":
        """The tuple is a measurement's, so the rest are attributes."""
        risk = cls(value=value, stderr=stderr, lower=lower, upper=upper)
        vars(risk).update(details)
        return risk

    @property
    def success(self) -> bool:
        """Whether every value is reliable, and as precise as was asked."""
        return self.status == Status.ESTIMATED

    def to_pandas(self) -> Any:
        """A row for each ``max_evals`` or ``alpha``, with the measurement's fields and ``is_reliable``."""
        pandas, asked = plotting_library("pandas"), "max_evals" if self.alpha is None else "alpha"
        columns = {name: np.atleast_1d(getattr(self, name)) for name in (asked, *self._fields, "is_reliable")}
        return pandas.DataFrame(columns).set_index(asked)

    def __repr__(self) -> str:
        digits = ".3g" if self.alpha is None else ".7g"
        columns = map(np.atleast_1d, (self.value, self.stderr, self.lower, self.upper, self.is_reliable))
        lines = [_text(digits, *row) for row in zip(*columns, strict=True)]
        asked = self.max_evals if self.alpha is None else self.alpha
        if np.ndim(asked):
            labels = [f"within {one:,}" if self.alpha is None else f"alpha {one:g}" for one in asked]
            lines = [f"{label:>{max(map(len, labels))}}: {line}" for label, line in zip(labels, lines, strict=True)]
        lines.append(f"Not ruled out: a trap that no run met, with a chance of up to {self.unseen:.0e}.")
        return "\n".join(lines + [self.message] * (not self.success))


def _text(digits: str, value: float, stderr: float, lower: float, upper: float, is_reliable: bool) -> str:
    if is_reliable:
        return f"{value:{digits}} ± {stderr:.2g}"
    if upper == np.inf:
        return f"at least {lower:{digits}}"
    return f"at most {upper:{digits}}" if lower == 0 else f"between {lower:{digits}} and {upper:{digits}}"


def chances(outcomes: list[Outcome], indices: list[Any], budgets: Any, rtol: float) -> Risk:
    """The chances at ``budgets``, which are the entries ``indices`` of each outcome in turn."""
    parts = [[column[own] for column in outcome.tail[:5]] for outcome, own in zip(outcomes, indices, strict=True)]
    value, stderr, lower, upper, is_reliable = (
        np.concatenate(c).reshape(budgets.shape) for c in zip(*parts, strict=True)
    )
    ending = max((outcome.status for outcome in outcomes), key=lambda status: status != Status.ESTIMATED)
    columns: list[Any] = [np.ravel(column) for column in (value, stderr, lower, upper, is_reliable)]
    asked = Tail(*columns)._replace(lost=outcomes[-1].tail.lost, unseen=max(one.tail.unseen for one in outcomes))
    status, message = _verdict(Outcome(asked, ending, 0), np.arange(budgets.size), budgets.ravel(), rtol)
    return Risk.of(
        np.where(value > 0, value, np.nan)[()],
        np.where(value > 0, stderr, np.nan)[()],
        lower[()],
        upper[()],
        max_evals=budgets[()],
        is_reliable=is_reliable[()],
        status=status,
        message=message,
        nfev=sum(outcome.evals for outcome in outcomes),
        unseen=asked.unseen,
    )


def _first_below(column: Any, alphas: Any) -> Any:
    """For each alpha the first index at which a column is at most that, or its length."""
    return np.argmax(np.append(column, 0) <= np.reshape(alphas, (-1, 1)), axis=1)


def crossings(tail: Tail, alphas: Any) -> Any:
    """The indices that decide the budgets: the last that fail too often, and the next if nothing vouches for it."""
    first, size = _first_below(tail.value, alphas), len(tail.value)
    is_open = _first_below(tail.upper, alphas) == size
    return np.unique(np.clip(np.append(first - 1, first[is_open]), 0, size - 1))


def budgets(outcome: Outcome, grid: Any, alphas: Any, rtol: float) -> Risk:
    """The least budgets at which the chance, and each end of its interval, is at most each alpha."""
    tail, counts = outcome.tail, np.append(grid, np.inf)
    value, upper = (counts[_first_below(column, alphas)] for column in (tail.value, tail.upper))
    lower = np.append(0, grid)[_first_below(tail.lower, alphas)] + 1.0
    before = np.clip(_first_below(tail.value, alphas) - 1, 0, len(grid) - 1)
    is_reliable = (upper < np.inf) & (value < np.inf) & (tail.is_reliable[before] | (value == 1))
    status, message = _verdict(outcome, crossings(tail, alphas[alphas < tail.upper[0]]), grid, rtol)
    if tail.known == len(grid) and np.any(upper == np.inf) and tail.is_reliable[-1]:
        status, message = Status.BUDGET_EXHAUSTED, _never(tail, grid[-1], float(alphas.min()))
    columns = np.where(value < np.inf, value, np.nan), np.where(upper < np.inf, upper - lower, np.nan) / _WIDTH
    return Risk.of(
        *(column.reshape(alphas.shape)[()] for column in (*columns, lower, upper)),
        alpha=alphas[()],
        is_reliable=is_reliable.reshape(alphas.shape)[()],
        status=status,
        message=message,
        nfev=outcome.evals,
        unseen=tail.unseen,
    )


def _never(tail: Tail, largest: int, alpha: float) -> str:
    if tail.lost > alpha:
        return f"No budget suffices. {_lost(tail)}"
    return (
        f"After {largest:,} evaluations the chance of failure is still {tail.value[-1]:.2g}. Raise max_evals"
        + _reach(tail)
    )


def _reach(tail: Tail) -> str:
    return ", or check that the target can be reached." if np.nanmin(np.append(tail.value, 1)) >= 1 else "."


def _lost(tail: Tail) -> str:
    return (
        f"With chance {tail.lost:.2g} a run ends by itself short of the target, and so fails at every larger budget. "
        "Loosen any stop, restart it with Multistart, or if rounding ends it, enable x64."
    )


def _verdict(outcome: Outcome, asked: Any, grid: Any, rtol: float) -> tuple[Status, str]:
    """The status, and its message."""
    status, message = _fault(outcome, asked, grid, rtol)
    is_felt = outcome.tail.lost > rtol * np.nanmin(np.append(outcome.tail.value[asked], 1))
    return status, f"{message} {_lost(outcome.tail)}" if is_felt else message


def _fault(outcome: Outcome, asked: Any, grid: Any, rtol: float) -> tuple[Status, str]:
    tail, value = outcome.tail, outcome.tail.value[asked]
    limit = "time_limit" if outcome.status == Status.TIME_LIMIT else "max_total_evals"
    if is_precise(tail, asked, rtol):
        caveat = f" A trap that the best value gives no sign of may be missed if it is rarer than {tail.unseen:.0e}."
        return Status.ESTIMATED, f"Each chance is known to {100 * rtol:g}%." + caveat
    if outcome.status == Status.INTERRUPTED:
        return outcome.status, f"Ctrl-C came before every chance was known to {100 * rtol:g}%."
    if outcome.status == Status.TIME_LIMIT or np.isnan(value).any():
        return (
            outcome.status,
            f"{limit} was reached before every chance was known to {100 * rtol:g}%. Raise it" + _reach(tail),
        )
    if np.any(is_doubtful := ~tail.is_reliable[asked] & (value > 0)):
        return Status.POOR_MIXING, (
            f"At {grid[asked][is_doubtful][0]:,} evaluations a few runs carry the estimate, or the repeats disagree, "
            "so the interval is wide. Raise max_total_evals. "
            "If that does not help, the best value gives no sign of these failures."
        )
    if np.any(value == 0):
        return Status.TOO_FEW_VALUES, (
            f"No run was left to fail at {grid[asked][value == 0][0]:,} evaluations, so there is only a bound."
            + f" Raise {limit}." * (outcome.status != Status.ESTIMATED)
        )
    error = np.max(tail.stderr[asked] / value)
    return outcome.status, f"{limit} was reached with a standard error of {100 * error:.2g}%. Raise it, or rtol."
