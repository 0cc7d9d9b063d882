"""Draws the figure of the manual's page on fitting, from that page's own first examples.

python -m bench.figures.fitting FOLDER
"""

import re
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
from matplotlib.figure import Figure

import infimum as im


def example():
    text, names = (Path(__file__).parents[2] / "docs" / "fitting.md").read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall(r"(?s)```python\n(.*?)```", text)[:2]), names)
    return SimpleNamespace(**names)


def draw_data(ax, page):
    plain = page.problem.replace(fun=im.sum_of_squares(page.residuals, where=page.fit.where))
    doses = np.linspace(0, page.dose.max(), 100)
    ax.plot(page.dose, page.rate, "o", color="black", markersize=4, label="readings")
    ax.plot(page.dose[np.isnan(page.rate)], np.zeros(np.isnan(page.rate).sum()), "x", color="grey", label="gaps")
    ax.plot(doses, page.residuals(page.x, doses, 0), label="robust fit")
    ax.plot(doses, page.residuals(im.minimize(plain, key=0, max_evals=500).x, doses, 0), "--", label="plain squares")
    ax.set(xlabel="dose", ylabel="rate")
    ax.legend(loc=(0.46, 0.12))


def draw_intervals(ax, page):
    x, errors, lower, upper = (np.array([p["half"], p["top"]]) for p in (page.x, page.errors, page.lower, page.upper))
    margin = 0.25 * (upper - lower)
    half, top = np.meshgrid(*np.linspace(lower - margin, upper + margin / 2, 400).T)
    values = jax.vmap(jax.vmap(lambda half, top: page.fit({"half": half, "top": top}, *page.problem.args)))(half, top)
    threshold = values[:, np.argmin(np.abs(half[0] - upper[0]))].min()
    ax.contourf(half, top, values, [0, threshold], colors=["C0"], alpha=0.35)
    for (low, high), style, label in (
        ((lower, upper), "C0-", "profile intervals"),
        ((x - 1.96 * errors, x + 1.96 * errors), "C3:", "± 1.96 standard errors"),
    ):
        corners = np.array([low, [high[0], low[1]], high, [low[0], high[1]], low])
        ax.plot(*corners.T, style, label=label)
    ax.plot(*x, "o", color="black", markersize=4, label="fit")
    ax.set(xlabel="half", ylabel="top")
    ax.legend(loc=(0.2, 0.72), fontsize=8)


if __name__ == "__main__":
    figure, page = Figure(figsize=(10, 3.8), layout="constrained"), example()
    for draw, ax in zip((draw_data, draw_intervals), figure.subplots(1, 2), strict=True):
        draw(ax, page)
    figure.savefig(Path(sys.argv[1]) / "fitting.png", dpi=90)
