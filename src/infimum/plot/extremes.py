"""Figures of least values and of intervals."""

from typing import Any

import numpy as np

from infimum.inference.tail_index import hall
from infimum.plot._axes import axes, with_legend


def tail(
    values: Any, *, minimum: float | None = None, tail_index: float | None = None, k: int = 200, ax: Any = None
) -> Any:
    """The rank of the k least values against their height above the minimum, on log scales.

    Where the interval's theory holds, this is a line of slope alpha. A bend means that the
    sample has not reached the bottom of the basin. The minimum is by default Hall's estimate.

    >>> ax = im.plot.tail(np.random.default_rng(0).random(1000) ** 0.5, minimum=0, tail_index=2)
    """
    values = np.asarray(values, np.float64)
    if values.ndim != 1 or np.isfinite(values).sum() < 3:
        raise ValueError("values must be one run's values, at least three of them finite.")
    least = np.sort(values[np.isfinite(values)])[:k]
    heights, ranks = least - (hall(least).minimum if minimum is None else minimum), np.arange(1, len(least) + 1)
    heights, ranks = heights[heights > 0], ranks[heights > 0]
    ax = axes(ax, xlabel="value − minimum", ylabel="rank", xscale="log", yscale="log")
    ax.plot(heights, ranks, ".")
    ax.tick_params(axis="x", which="minor", labelsize=6, labelrotation=90)  # A short range labels them all.
    if tail_index is not None and len(ranks):
        ax.plot(heights[-1] * (ranks / ranks[-1]) ** (1 / tail_index), ranks, "k--", label=f"slope {tail_index:g}")
    return with_legend(ax)


def intervals(estimates: Any, *, minimum: float | None = None, ax: Any = None) -> Any:
    """A batch of intervals side by side. With ``minimum``, they are drawn relative to it, and misses in red.

    >>> values = np.random.default_rng(0).random((20, 100))
    >>> ax = im.plot.intervals(im.estimate_minimum(values, tail_index=1), minimum=0)
    """
    lower, middle, upper = (
        np.ravel(getattr(estimates, name)).astype(float) - (minimum or 0) for name in ("lower", "estimate", "upper")
    )
    runs, has_interval = np.arange(len(lower)), np.isfinite(lower)
    misses = has_interval & ((lower > 0) | (upper < 0)) & (minimum is not None)
    ax = axes(ax, xlabel="run", ylabel="value" if minimum is None else "value − minimum")
    for rows, colour, label in (
        (has_interval & ~misses, "C0", None),
        (misses, "C3", f"{misses.sum()} of {len(runs)} miss"),
    ):
        if rows.any():
            ax.vlines(runs[rows], lower[rows], upper[rows], colour, label=label)
            ax.plot(runs[rows], middle[rows], ".", color=colour)
    if not has_interval.all():
        ax.plot(runs[~has_interval], upper[~has_interval], "x", color="gray", label="no interval")
    if minimum is not None:
        ax.axhline(0, color="black", linewidth=0.8)
    return with_legend(ax)
