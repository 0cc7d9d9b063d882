"""An experiment's rows as a CSV file and a figure."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from infimum.experiments.report import Experiment, Row, Settings


def write_csv(path: Path, experiment: Experiment, rows: list[Row]) -> None:
    """One line for each row, at full precision."""
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(
            ["series", experiment.x_name, "published", "published_error", "exact", "measured", "stderr", "verdict"]
        )
        for row in rows:
            error = None if row.published is None else row.error
            writer.writerow(
                [row.series, row.x, row.published, error, row.exact, *(row.measured or (None, None))[:2], row.verdict]
            )


def write_figure(path: Path, experiment: Experiment, rows: list[Row], settings: Settings) -> None:
    """Lines for exact values, dots for measured ones and crosses for published ones."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    ax = figure.subplots()
    if experiment.draw is not None:
        experiment.draw(ax, settings)
    else:
        _plot_rows(ax, [row for row in rows if not isinstance(row.x, str)] or rows)
        ax.set(xlabel=experiment.x_name)
        for set_scale, scale in zip((ax.set_xscale, ax.set_yscale), experiment.scales, strict=True):
            if scale != "linear":
                set_scale(scale)
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        ticks = sorted({row.x for row in rows if not isinstance(row.x, str)})
        if experiment.scales[0] == "log":
            ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    figure.suptitle(experiment.title, fontsize=9, wrap=True)
    figure.savefig(path, dpi=120)


def _plot_rows(ax: Any, rows: list[Row]) -> None:
    from matplotlib import colormaps

    names = list(dict.fromkeys(row.series for row in rows))
    colours = colormaps["tab10" if len(names) <= 10 else "tab20"]
    for number, name in enumerate(names):
        own, colour = [row for row in rows if row.series == name], colours(number % 20)
        x, nothing = [row.x for row in own], (None, 0)
        exact, published = (np.array([getattr(row, field) for row in own], float) for field in ("exact", "published"))
        value, error = np.array([(row.measured or nothing)[:2] for row in own], float).T
        ax.plot(x, exact, "_" if isinstance(x[0], str) else "-", color=colour, label=name)
        ax.errorbar(x, value, 2 * error, fmt="o" if np.isfinite(exact).any() else "o:", markersize=3, color=colour)
        ax.errorbar(x, published, [2 * row.error for row in own], fmt="x", color=colour)
    for style, label in (("k-", "exact or reference"), ("ko", "measured"), ("kx", "published")):
        ax.plot([], [], style, markersize=4, label=label)
    ax.legend(fontsize=7, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
