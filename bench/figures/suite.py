"""Draws the figure of docs/benchmarks.md.

python -m bench.figures.suite FOLDER
"""

import sys
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import infimum as im

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    instances = im.PerRun(np.arange(1, 16))
    names = [*((f, 5) for f in range(1, 25)), (10, 2), (10, 10)]
    suite = {name: im.problems.bbob(*name, instances) for name in names}
    methods = {"covariance": im.CovarianceSearch(), "DE": im.DifferentialEvolution(), "Solis-Wets": im.SolisWets()}
    done = im.benchmark(suite, methods, key=0, max_evals=lambda dim: 1000 * dim, progress=False)
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[1.3, 1])
    im.plot.ecdf(done.select(dim=5), ax=left).set_title("All 24 functions, dimension 5")
    left.get_legend().remove()
    table = done.select([(10, dim) for dim in (2, 5, 10)]).ert_table(1e-8)
    im.plot.scaling(table, y="ert", by="method", ax=right).set_title("The rotated ellipsoid, to 1e-8")
    figure.savefig(Path(sys.argv[1]) / "benchmark.png", dpi=90)
