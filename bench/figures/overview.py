"""Draws the manual's two explanatory figures.

python -m bench.figures.overview FOLDER
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import infimum as im


def overview():
    """The README's three calls, on its function in two variables."""
    problem = im.Problem(lambda x: jnp.sum(x**2 - jnp.cos(9 * x)), im.Box(-jnp.ones(2), jnp.ones(2)))
    figure = Figure(figsize=(11, 3), layout="constrained")
    left, middle, right = figure.subplots(1, 3, width_ratios=[1, 1, 1.2])
    method = im.ImprovingHitAndRun()
    im.plot.path(problem, method, key=0, max_evals=300, ax=left).set_title("One search")
    done = im.study(problem, method, key=0, runs=1000, max_evals=50_000, target=-1.9, progress=False)
    im.plot.run_lengths(done, ax=middle).set_title("1,000 searches")
    found = [im.minimum_interval(problem, key=key, tol=1e-3) for key in range(30)]
    stacked = jax.tree.map(lambda *leaves: np.array(leaves), *found)
    im.plot.intervals(stacked, minimum=-2, ax=right).set_title("30 error bars")
    return figure


def two_statements():
    """What an interval says of the well that was found, and of one that was not."""
    x = np.linspace(0, 1, 4000)
    seen = np.minimum(30 * (x - 0.2) ** 2 + 0.7, 14 * (x - 0.55) ** 2)
    hidden = 1.2e5 * (x - 0.88) ** 2 - 0.9
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    ax = figure.subplots()
    ax.plot(x, np.minimum(seen, hidden), color="black")
    starts = np.linspace(0.02, 0.98, 25)
    ax.plot(starts, np.interp(starts, x, seen), "v", color="C2")
    ax.errorbar(0.55, -0.08, 0.1, color="C0", capsize=8, linewidth=2)
    ax.axvspan(*x[hidden < seen][[0, -1]], color="C3", alpha=0.25)
    notes = [
        ("Descents start anywhere,\nand none ends below the interval", (0.5, 2.2), "C2"),
        ("[lower, upper] holds the minimum\nof the lowest well found", (0.5, -0.65), "C0"),
        ("A lower well may remain,\nbut at most unseen_share\nof our descents lead to it", (1.06, -0.4), "C3"),
    ]
    for words, place, colour in notes:
        ax.text(*place, words, color=colour, ha="center", fontsize=9)
    ax.set(xlabel="x", ylabel="f", xticks=[], yticks=[], xlim=(0, 1.23))
    return figure


if __name__ == "__main__":
    overview().savefig(Path(sys.argv[1]) / "overview.png", dpi=90)
    two_statements().savefig(Path(sys.argv[1]) / "error-bar.png", dpi=100)
