"""Figures of studies and sweeps."""

import itertools
from typing import Any

import numpy as np

from infimum.base import checks
from infimum.benchmarks.folders import label as as_text
from infimum.plot._axes import Laws, axes, draw_share, named_laws, shade, with_legend
from infimum.studies.results import Study

_UNSOLVED = {"marker": "^", "markerfacecolor": "none", "linestyle": "none"}
# What has no bound is drawn this many times above all that has.
_ABOVE = 2


def convergence(
    study: Study, *, minimum: Any = None, band: float = 0.8, label: str | None = None, ax: Any = None
) -> Any:
    """The median best value against evaluations, in a band that holds a share ``band`` of the runs.

    The study must record ``BestAt``. With ``minimum``, or one for each run, the gap to it is drawn on a log scale.

    >>> record = {"best": im.BestAt([1, 10, 100])}
    >>> done = im.study(im.problems.sphere(2), im.SolisWets(), key=0, runs=8, max_evals=100, record=record)
    >>> ax = im.plot.convergence(done, minimum=0)
    """
    checks.probability("band", band)
    evals, best = study.convergence()
    order = np.argsort(evals)
    least = np.asarray(0 if minimum is None else getattr(minimum, "values", minimum), np.float64)
    if least.shape not in ((), (len(best),)):
        raise ValueError(f"minimum must be a number, or one for each of {len(best):,} runs, not shape {least.shape}.")
    low, middle, high = np.quantile(
        best[:, order] - least[..., None], [(1 - band) / 2, 0.5, (1 + band) / 2], axis=0, method="nearest"
    )
    scale, name = ("linear", "best value") if minimum is None else ("log", "best value − minimum")
    ax = axes(ax, xlabel="evaluations", ylabel=name, xscale="log", yscale=scale)
    shade(ax.plot(evals[order], middle, label=label)[0], low, high)
    return with_legend(ax)


def run_lengths(study: Any, *, target: float | None = None, label: str | None = None, ax: Any = None) -> Any:
    """The share of all runs that have hit the target against evaluations, with a 95% band.

    It takes a ``Study`` or ``RunLengths``. Misses keep the curve below 1.

    >>> ax = im.plot.run_lengths(im.inference.RunLengths([10, 20, 30, 50], [True, True, True, False]))
    """
    times = study.hitting_times(target) if isinstance(study, Study) else study
    evals = np.unique(np.rint(np.geomspace(max(times.evals.min() - 1, 1), max(times.evals.max(), 2), 400)))
    ax = axes(ax, xlabel="evaluations", ylabel="share of runs at the target", xscale="log", ylim=(0, 1.02))
    draw_share(ax, evals, times.distribution(evals), label)
    return with_legend(ax)


def scaling(
    table: Any,
    x: str = "dim",
    y: str = "evals",
    *,
    by: str | None = None,
    theory: Laws = None,
    ax: Any = None,
) -> Any:
    """Column ``y`` of a ``sweep`` against ``x`` on log scales, with 95% error bars and theory drawn over it.

    ``by`` names a column that splits the rows into series. ``theory`` is a function of an array
    of x, or several by name. The table may also be a benchmark's ``ert_table``. An unsolved cell, whose ``y`` is inf,
    is an open triangle at its lower bound, or above the rest if the table has none.

    >>> ax = im.plot.scaling({"dim": [2, 4], "evals": [34, 108]}, theory=lambda n: im.theory.hit_and_run_trials(n, 0.1))
    """
    for name in (x, y, by):
        if name is not None and name not in table:
            raise ValueError(f"The table has no column {name!r}; it has {', '.join(table)}.")
    xs, ys = np.asarray(table[x]), np.asarray(table[y], np.float64)
    if np.isnan(ys).any():
        raise ValueError(f'{y} is NaN where runs missed the target. Raise max_evals, or plot y="ert" or "median".')
    with np.errstate(invalid="ignore"):
        errors = 1.96 * np.asarray(table.get(f"{y}_stderr", np.zeros(len(ys))))
        lower, upper = (
            np.asarray(table.get(f"{y}_lower", ys - errors)),
            np.asarray(table.get(f"{y}_upper", ys + errors)),
        )
    groups = np.array([as_text(name) for name in table[by]] if by else ["measured"] * len(xs))
    if "problem" in table and len(set(zip(groups, xs, strict=True))) < len(xs):
        checks.warn(f"A series has several problems at one {x}. Select one function's rows first.")
    ax, is_solved = axes(ax, xlabel=x, ylabel=y, xscale="log", yscale="log"), np.isfinite(ys)
    numbers = np.concatenate([ys, lower, upper])
    top = _ABOVE * np.max(numbers, where=np.isfinite(numbers), initial=1 if np.isinf(ys).all() else 0)
    sizes = itertools.count(7, 5)  # Series with one budget have the same bounds, so their marks must nest.
    for group in dict.fromkeys(groups):
        rows = np.flatnonzero(groups == group)
        rows = rows[np.argsort(xs[rows], kind="stable")]
        shown = np.where(is_solved, ys, np.nan)[rows]
        bars = np.maximum([shown - lower[rows], np.minimum(upper[rows], top) - shown], 0)
        line = ax.errorbar(xs[rows], shown, bars, fmt="o" if theory else "o-", capsize=3, label=str(group), zorder=3)[0]
        if len(missed := rows[~is_solved[rows]]):
            bounds = np.where(np.isfinite(lower) & (lower > 0), lower, top)[missed]
            ax.plot(xs[missed], bounds, **_UNSOLVED, markersize=next(sizes), color=line.get_color())
    if not is_solved.all():
        ax.plot([], [], **_UNSOLVED, color="grey", label="unsolved" + ": at least" * (f"{y}_lower" in table))
    grid = np.unique(xs)
    for name, law in named_laws(theory, "theory").items():
        ax.plot(grid, law(grid), label=name)
    if len(grid) <= 12:
        ax.set_xticks(grid, [f"{value:g}" for value in grid])
        ax.set_xticks([], minor=True)
    return with_legend(ax)
