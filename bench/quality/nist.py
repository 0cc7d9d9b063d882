"""NIST's nonlinear regressions, from the residuals and from their sum alone, in float64.

python -m bench.quality.nist FOLDER [--ours] [--keys 5] [--errors] [--no-x64]

FOLDER holds .dat files of NIST's Statistical Reference Datasets. Each parameter runs from 0 to ten times the
larger of NIST's two starts, on that start's side of 0, or on both sides if the starts differ in sign. A run has
2,000 evaluations a parameter, and is solved within 1e-6 of the certified sum, relatively.

With --errors it checks the uncertainties instead: standard errors against the certified ones, and the ends of 95%
profile intervals against SciPy's least_squares with that parameter held there. With --no-x64 JAX keeps its default, so
the residuals have 64 bits as a fit, and the sum by its dtype.
"""

import argparse
import re
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import infimum as im
from bench.support.common import print_machine, print_row
from bench.support.rivals import PEERS, run


def _rational(b, x, xp):
    top = len(b) // 2 + 1
    return xp.polyval(b[:top][::-1], x) / (1 + x * xp.polyval(b[top:][::-1], x))


def _peaks(b, x, xp):
    return b[0] * xp.exp(-b[1] * x) + sum(b[i] * xp.exp(-(((x - b[i + 1]) / b[i + 2]) ** 2)) for i in (2, 5))


MODELS = {
    "Bennett5": lambda b, x, xp: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x, xp: b[0] * (1 - xp.exp(-b[1] * x)),
    "Chwirut2": lambda b, x, xp: xp.exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x, xp: b[0] * x ** b[1],
    "Gauss1": _peaks,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos3": lambda b, x, xp: sum(b[i] * xp.exp(-b[i + 1] * x) for i in (0, 2, 4)),
    "MGH09": lambda b, x, xp: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH17": lambda b, x, xp: b[0] + b[1] * xp.exp(-x * b[3]) + b[2] * xp.exp(-x * b[4]),
    "Misra1a": lambda b, x, xp: b[0] * (1 - xp.exp(-b[1] * x)),
    "Nelson": lambda b, x, xp: b[0] - b[1] * x[0] * xp.exp(-b[2] * x[1]),
    "Rat42": lambda b, x, xp: b[0] / (1 + xp.exp(b[1] - b[2] * x)),
    "Thurber": _rational,
}


class Regression(NamedTuple):
    name: str
    residuals: Any
    starts: Any
    certified: Any
    errors: Any
    least: float

    @property
    def bounds(self):
        reach = 10 * np.abs(self.starts).max(axis=0)
        return -reach * np.any(self.starts < 0, axis=0), reach * np.any(self.starts > 0, axis=0)

    def problem(self, has_residuals):
        fit = im.sum_of_squares(self.residuals)
        return im.Problem(
            fit if has_residuals else lambda b: fit(b),
            im.Box(*self.bounds),
            dtype=None if has_residuals else np.float64,
        )


def read(folder):
    """The sets in the folder whose models are known here."""
    for path in sorted(Path(folder).glob("*.dat")):
        if path.stem not in MODELS:
            continue
        text = path.read_text()
        table = np.array([line.split() for line in re.findall(r"^\s*b\d+ =(.*)", text, re.M)], float)
        y, *x = np.loadtxt(text.splitlines()[60:]).T
        y, x = (np.log(y), np.array(x)) if path.stem == "Nelson" else (y, x[0])
        yield Regression(
            name=path.stem,
            residuals=lambda b, xp=jnp, model=MODELS[path.stem], x=x, y=y: model(b, x, xp) - y,
            starts=table[:, :2].T,
            certified=table[:, 2],
            errors=table[:, 3],
            least=float(re.search(r"Residual Sum of Squares:\s*(\S+)", text)[1]),
        )


def multistart_least_squares(fit, budget, goal, seed):
    rng, spent = np.random.default_rng(seed), 0
    while spent < budget:
        start, spent = rng.uniform(*fit.bounds), spent + 1
        try:
            found = optimize.least_squares(fit.residuals, start, bounds=fit.bounds, x_scale="jac", args=(np,))
        except (ValueError, np.linalg.LinAlgError):
            continue
        spent += found.nfev + len(start) * found.njev
        if 2 * found.cost <= goal:
            return spent <= budget
    return False


def row(fit, keys, peers):
    budget, goal = 2000 * len(fit.certified), fit.least * (1 + 1e-6)
    cells = []
    for has_residuals in (True, False):
        problem = fit.problem(has_residuals)
        cells.append(np.mean([im.minimize(problem, key=key, max_evals=budget, target=goal).success for key in keys]))

    def total(b):
        return np.nan_to_num(np.sum(fit.residuals(b, np) ** 2), nan=1e300, posinf=1e300)

    if peers:
        cells.append(np.mean([multistart_least_squares(fit, budget, goal, key) for key in keys]))
    cells += [
        np.mean([run(s, total, *fit.bounds, budget, goal, key).best <= goal for key in keys]) for s in peers.values()
    ]
    return [*cells, np.max(np.abs(im.standard_errors(fit.problem(True), fit.certified) / fit.errors - 1))]


def height(fit, index, value):
    """The profile at one value, in units of the threshold, by SciPy's descents in ten strides from the best fit."""
    rest, freedom = np.delete(fit.certified, index), len(fit.residuals(fit.certified, np)) - len(fit.certified)
    options = {
        "bounds": np.delete(fit.bounds, index, axis=1),
        "x_scale": "jac",
        "ftol": 1e-12,
        "xtol": 1e-12,
        "gtol": None,
    }
    for held in np.linspace(fit.certified[index], value, 11)[1:]:
        found = optimize.least_squares(
            lambda b, held=held: fit.residuals(np.insert(b, index, held), np), rest, "cs", **options
        )
        rest = found.x
    return (2 * found.cost / fit.least - 1) * freedom / stats.t.ppf(0.975, freedom) ** 2


def errors_row(fit):
    problem = fit.problem(True)
    on_host = problem.replace(fun=im.sum_of_squares(im.on_host(lambda b: fit.residuals(b, np))))
    gaps = [np.max(np.abs(im.standard_errors(p, fit.certified) / fit.errors - 1)) for p in (problem, on_host)]
    found = im.profile_intervals(problem, fit.certified, key=0, starts=0)
    ends, is_open = np.array(found), np.array(found.is_open)
    misses = [abs(height(fit, index, ends[side, index]) - 1) for side, index in np.argwhere(~is_open & (ends == ends))]
    return [*map(float, gaps), float(np.max(misses)), int(is_open.sum()), int(np.isnan(ends).sum())]


def print_errors(folder):
    header = ["set", "error of standard_errors", "on the host", "profile's gap from threshold", "open ends", "NaN ends"]
    print_row(header, header=True)
    for fit in read(folder):
        print_row([fit.name, *errors_row(fit)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("--ours", action="store_true", help="leave out the peers")
    parser.add_argument("--keys", type=int, default=5)
    parser.add_argument("--errors", action="store_true", help="check the uncertainties, and not the search")
    parser.add_argument("--no-x64", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.no_x64)
    np.seterr(all="ignore")
    print_machine()
    if options.errors:
        print_errors(options.folder)
        raise SystemExit
    peers = {} if options.ours else PEERS
    print_row(
        ["set", "residuals", "sum", *(["least_squares", *peers] if peers else []), "error of standard_errors"],
        header=True,
    )
    rows = []
    for fit in read(options.folder):
        rows.append(row(fit, range(options.keys), peers))
        print_row([fit.name, *map(float, rows[-1])])
    print_row(["mean", *np.mean(rows, axis=0)])
