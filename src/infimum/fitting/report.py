"""What ``fit_summary`` returns: its tables, and its text."""

import enum
import html
from typing import Any, NamedTuple

import jax
import numpy as np

from infimum.base import checks
from infimum.base.arrays import AnyFunction, indexed
from infimum.base.layout import Layout
from infimum.fitting import remarks
from infimum.fitting.curvature import FAR, Notes
from infimum.fitting.propagation import Spread, propagated
from infimum.inference.measurement import Measurement
from infimum.search.status import Status, named

# The report lists at most this many pairs of parameters, if they are at least this correlated.
_PAIRS, _CORRELATED = 10, 0.1


class Case(enum.IntEnum):
    """What is to be said of one parameter."""

    PLAIN = 0
    FAILED = 1
    PINNED = 2
    WHOLE = 3
    KINK = 4
    CORNER = 5
    BOUND = 6
    UNDETERMINED = 7


_WORDS = {
    Case.PLAIN: "",
    Case.FAILED: "no error could be found",
    Case.PINNED: "fixed",
    Case.WHOLE: "a whole number, held fixed",
    Case.KINK: remarks.KINK,
    Case.CORNER: "at a kink, so its error is a rough guide: use profile_intervals",
    Case.BOUND: "at a bound or a constraint, and held there",
    Case.UNDETERMINED: "undetermined by the data",
}


class Found(NamedTuple):
    """One fit, or many along a first axis. ``count`` is that of the residuals, and ``free`` of the parameters."""

    spread: Spread
    stderr: Any
    cases: Any
    objective: Any
    count: Any
    free: Any
    distance: Any
    notes: Notes


class FitSummary:
    r"""What ``fit_summary`` returns. It prints as a report. With ``PerRun`` inputs the run is the first axis.

    Attributes:
        chi2: $\sum r^2$; None for a robust loss or a likelihood.
        dof: The residuals that count, less the free parameters k; None for a likelihood.
        aic: Akaike's criterion. For m residuals it is $m \ln(\chi^2 / m) + 2k$, as in lmfit, or $\chi^2 + 2k$ with
            ``absolute_sigma``. For a likelihood it is $2 f + 2k$. For a robust loss it is None.
        status: ``CONVERGED`` if x is at a minimum, ``NO_PROGRESS`` if it is not, or else ``NO_FINITE_VALUE``.
        message: The report's verdict in words.
    """

    def __init__(self, found: Found, layout: Layout, loss: Any, is_absolute: bool, level: float) -> None:
        from scipy import special

        self._found, self._layout, self._loss, self._is_absolute, self.level = found, layout, loss, is_absolute, level
        self._labels, objective, freedom = layout.paths(), found.objective[()], found.notes.freedom
        is_normal = loss is None or is_absolute
        self._quantile = -(
            special.ndtri((1 - level) / 2) if is_normal else special.stdtrit(np.fmax(freedom, 1), (1 - level) / 2)
        )
        self.chi2 = objective if loss == "linear" else None
        self.dof = None if loss is None else np.nan_to_num(freedom).astype(int)[()]
        with np.errstate(all="ignore"):
            misfit = (
                2 * objective
                if loss is None
                else objective
                if is_absolute
                else found.count * np.log(objective / found.count)
            )
        self.aic = misfit + 2 * found.free if loss in (None, "linear") else None

    @property
    def status(self) -> Any:
        codes = np.where(self._found.distance > FAR, Status.NO_PROGRESS, Status.CONVERGED)
        return named(np.where(np.isnan(self._found.distance), Status.NO_FINITE_VALUE, codes))

    @property
    def message(self) -> str:
        return " ".join(self._verdicts())

    def _measured(self, value: Any, stderr: Any) -> Measurement:
        half = (np.transpose(stderr) * self._quantile).T
        return Measurement(value[()], stderr[()], (value - half)[()], (value + half)[()])

    def propagate(self, f: AnyFunction) -> Measurement:
        r"""``f(x)``, a number or an array, with the error $\sqrt{g^T C g}$ for its gradient g and the covariance C.

        So a model at some points gives a confidence band, which holds at each of them. The error is inf if the data
        do not determine f. JAX differentiates f; if it cannot trace it, f is differenced.
        """
        return self._measured(*propagated(f, self._found.spread, self._layout))

    def _index(self) -> Any:
        pandas, x = checks.plotting_library("pandas"), self._found.spread.x
        if x.ndim == 1:
            return pandas.Index(self._labels, name="parameter")
        return pandas.MultiIndex.from_product([range(len(x)), self._labels], names=["run", "parameter"])

    def to_pandas(self) -> Any:
        """A row for each number in x, labelled by its path, with ``value``, ``stderr``, ``lower`` and ``upper``."""
        columns = self._measured(self._found.spread.x, self._found.stderr)._asdict()
        return checks.plotting_library("pandas").DataFrame(jax.tree.map(np.ravel, columns), self._index())[
            list(columns)
        ]

    @property
    def notes(self) -> Any:
        """A pandas series with the rows of ``to_pandas``: what the report says of each parameter, or nothing."""
        pandas = checks.plotting_library("pandas")
        return pandas.Series(
            pandas.Categorical.from_codes(self._found.cases.ravel(), list(_WORDS.values())), self._index()
        )

    def _correlations(self) -> Any:
        stderr = self._found.stderr[..., None]
        rows = self._found.spread.factor / np.where((stderr > 0) & (stderr < np.inf), stderr, np.nan)
        return np.clip(rows @ np.swapaxes(rows, -1, -2), -1, 1)

    @property
    def correlation(self) -> Any:
        """A pandas table with the rows of ``to_pandas``, and a column for each parameter."""
        matrix = self._correlations().reshape(-1, len(self._labels))
        return checks.plotting_library("pandas").DataFrame(matrix, self._index(), self._labels)

    def _report(self) -> tuple[list[str], list[list[str]], list[str]]:
        """The lines above the table, the table with its head, and the lines below."""
        found, is_many = self._found, self._found.spread.x.ndim > 1
        kind = "likelihood" if self._loss is None else "least squares" if self._loss == "linear" else "robust loss"
        figures = {"objective": None if self.chi2 is not None else found.objective, "χ²": self.chi2}
        figures |= {"degrees of freedom": self.dof, "AIC": self.aic}
        if self.chi2 is not None:
            figures["χ² per degree"] = self.chi2 / np.where(found.notes.freedom > 0, found.notes.freedom, np.nan)
        shown = ", ".join(
            f"{name} = {_median(v) if is_many else v:.6g}" for name, v in figures.items() if v is not None
        )
        title = f"{len(found.distance):,} fits by {kind}; figures are medians" if is_many else f"Fit by {kind}"
        if is_many:
            return [title, shown], self._table_of_many(), self._verdicts()
        return [title, shown], self._table(), self._strong_correlations() + self._verdicts()

    def _table(self) -> list[list[str]]:
        rows = [["", "value", "stderr", f"{100 * self.level:g}% interval", ""]]
        for i, label in enumerate(self._labels):
            value, stderr, lower, upper = indexed(self._measured(self._found.spread.x, self._found.stderr), i)
            ends = f"[{_digits(lower, stderr)}, {_digits(upper, stderr)}]" if 0 < stderr < np.inf else ""
            rows.append(
                [label, _digits(value, stderr), f"{stderr:#.2g}".rstrip("."), ends, _WORDS[self._found.cases[i]]]
            )
        return rows

    def _table_of_many(self) -> list[list[str]]:
        rows, found = [["", "value", "stderr", ""]], self._found
        for label, values, errors, cases in zip(
            self._labels, found.spread.x.T, found.stderr.T, found.cases.T, strict=True
        ):
            counts, stderr = np.bincount(cases, minlength=len(Case)), _median(errors)
            words = "; ".join(f"{counts[case]:,} {_WORDS[case]}" for case in Case if case and counts[case])
            rows.append([label, _digits(_median(values), stderr), f"{stderr:.2g}", words])
        return rows

    def _strong_correlations(self) -> list[str]:
        matrix, pairs = self._correlations(), zip(*np.triu_indices(len(self._labels), 1), strict=True)
        strong = sorted((pair for pair in pairs if abs(matrix[pair]) >= _CORRELATED), key=lambda p: -abs(matrix[p]))
        return [
            f"Correlation of {self._labels[i]} and {self._labels[j]}: {matrix[i, j]:+.4f}" for i, j in strong[:_PAIRS]
        ]

    def _verdicts(self) -> list[str]:
        found = self._found
        is_far, but = found.distance > FAR, ", if its whole numbers are right" * bool(np.any(found.cases == Case.WHOLE))
        is_explained = found.notes.is_spoiled | found.notes.is_rough
        verdicts = {
            f"Converged: x is at a minimum{but}": ~is_far & ~np.isnan(found.distance),
            f"Not converged: the minimum is over {FAR} standard errors away. Search on, or with gradient=True": is_far,
            "The objective has no value, slope or minimum at x": np.isnan(found.distance) & ~is_explained,
            remarks.ROUGH: found.notes.is_rough,
            remarks.SPOILED: found.notes.is_spoiled,
            "x is on the edge of the domain, and the errors assume that it stays there": found.notes.is_constrained,
            remarks.IDLE: remarks.has_idle(found.notes, self._is_absolute),
        }
        return [f"{words}{remarks.in_runs(flags)}." for words, flags in verdicts.items() if np.any(flags)]

    def __repr__(self) -> str:
        above, table, below = self._report()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        rows = (
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:-1], widths[1:]), row[-1]]).rstrip()
            for row in table
        )
        return "\n".join([*above, "", *rows, "", *below])

    def _repr_html_(self) -> str:
        above, (head, *rows), below = jax.tree.map(html.escape, self._report())
        body = "".join(f"<tr><th>{row[0]}</th><td>{'</td><td>'.join(row[1:])}</td></tr>" for row in rows)
        table = f"<table><tr><th>{'</th><th>'.join(head)}</th></tr>{body}</table>"
        return f"<p>{'<br>'.join(above)}</p>{table}<p>{'<br>'.join(below)}</p>"


def _median(values: Any) -> Any:
    known = values[~np.isnan(values)]
    return np.quantile(known, 0.5, method="lower") if known.size else np.nan


def _digits(value: Any, stderr: Any) -> str:
    """To the third digit of its error, however large an offset it has."""
    if not (0 < stderr < np.inf and 0 < abs(value) < np.inf):
        return f"{value:.7g}" if stderr == np.inf else f"{value:.{13 if np.result_type(value) == np.float64 else 7}g}"
    digits = np.floor(np.log10(abs(value))) - np.floor(np.log10(stderr)) + 3
    whole = np.floor(np.log10(abs(value))) + 1 if abs(value) < 1e7 else 0
    return f"{value:#.{int(np.clip(max(digits, whole), 2, 15))}g}".rstrip(".")
