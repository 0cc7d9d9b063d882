"""prove_minimum beside SCIP, on the same problems to the same tolerance, in float64.

python -m bench.proofs.beside_scip [FOLDER] [--seconds 60] [--only NAME ...] [--sides ours searchless SCIP]
python -m bench.proofs.beside_scip --picture docs/proof.png

FOLDER holds NIST's regressions, as for nist.py. Neither side is given a start. Our time includes the search and all
compilation, with JAX's caches emptied before each problem. SCIP's includes building its model, which has a variable
for each residual. The side 'searchless' is ours with max_evals=0.
A problem counts as proved if the bounds are within tol, and lie within tol of the known minimum.
"""

import argparse
import functools
import operator
import time
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pyscipopt
from scipy import optimize

import infimum as im
from bench.quality import nist
from bench.support.common import print_machine, print_row
from bench.support.ordinary import SINE_BOX, damped_sine, rastrigin, signals
from infimum.engine import programs
from infimum.problems import classic
from infimum.proof import interpreter, step
from infimum.proof.intervals import Interval
from infimum.proof.task import task_of


class Case(NamedTuple):
    """``fun(x, xp)`` is the objective, or with ``is_fit`` the residuals."""

    name: str
    fun: Any
    lower: Any
    upper: Any
    minimum: float
    tol: float
    is_fit: bool = False


def known(name, problem):
    def fun(x, xp):
        with mock.patch.object(classic, "jnp", xp):
            return problem.fun(x, *problem.args)

    return Case(name, fun, problem.domain.lower, problem.domain.upper, problem.minimum, 1e-6)


def goldstein_price(x, xp):
    a, b = x
    first = 1 + (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    return first * (30 + (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2))


def needle(x, xp):
    return xp.sum(x**2) - 3 * xp.exp(-xp.sum((x - 0.5) ** 2) / 1e-6)


def michalewicz(x, xp):
    return -xp.sum(xp.sin(x) * xp.sin(np.arange(1, 11) * x**2 / np.pi) ** 20)


def cases(folder):
    yield known("Branin", im.problems.branin())
    yield known("Six-hump camel", im.problems.six_hump_camel())
    yield Case("Goldstein-Price", goldstein_price, np.full(2, -2.0), np.full(2, 2.0), 3.0, 1e-6)
    yield from (known(f"Shekel {wells}", im.problems.shekel(wells)) for wells in (5, 7, 10))
    yield from (known(f"Hartmann {dim}", im.problems.hartmann(dim)) for dim in (3, 6))
    shift, side = np.random.default_rng(0).uniform(-1, 1, 10), np.full(10, 5.12)

    def shifted(x, xp):
        with mock.patch("ordinary.jnp", xp):
            return rastrigin(x, shift)

    yield Case("Rastrigin 10", shifted, -side, side, 0.0, 1e-6)
    yield Case("Needle 8", needle, -np.ones(8), np.ones(8), -1 - 2e-6 / 3, 1e-6)
    yield Case("Michalewicz 10", michalewicz, np.zeros(10), np.full(10, np.pi), -9.66015171564, 1e-5)
    (truth,), (signal,) = signals(np.random.default_rng(0), 1)
    least = 2 * optimize.least_squares(lambda p: damped_sine(p, np) - signal, truth).cost
    yield Case("Damped sine", lambda p, xp: damped_sine(p, xp) - signal, *SINE_BOX, least, 1e-3 * least, True)
    for fit in nist.read(folder) if folder else ():
        yield Case(fit.name, fit.residuals, *fit.bounds, fit.least, 1e-3 * fit.least, True)


def ours(case, seconds, **options):
    jax.clear_caches()
    fun = (im.sum_of_squares if case.is_fit else lambda f: f)(lambda x: case.fun(x, jnp))
    problem = im.Problem(fun, im.Box(case.lower, case.upper))
    proof = im.prove_minimum(problem, key=0, tol=case.tol, time_limit=seconds, **options)
    return proof.lower, proof.upper, proof.boxes


def _binary(combine, is_reflected=False):
    def method(self, other):
        if isinstance(other, np.ndarray):
            return NotImplemented
        pair = self.inner, other.inner if isinstance(other, Term) else float(other)
        return Term(combine(*(pair[::-1] if is_reflected else pair)))

    return method


def _power(base, exponent):
    if isinstance(exponent, float):  # As a power: a polynomial that is multiplied out has looser bounds.
        return pyscipopt.scip.buildGenExprObj(base) ** exponent
    return pyscipopt.exp(exponent * (np.log(base) if isinstance(base, float) else pyscipopt.log(base)))


class Term:
    """An expression of SCIP's that NumPy can compute with, so that both sides read one formula."""

    def __init__(self, inner):
        self.inner = inner

    def __neg__(self):
        return Term(-self.inner)

    def __getattr__(self, name):
        if name not in ("exp", "sin", "cos"):
            raise AttributeError(name)
        return lambda: Term(getattr(pyscipopt, name)(self.inner))

    __add__ = __radd__ = _binary(operator.add)
    __mul__ = __rmul__ = _binary(operator.mul)
    __sub__, __rsub__ = _binary(operator.sub), _binary(operator.sub, True)
    __truediv__, __rtruediv__ = _binary(operator.truediv), _binary(operator.truediv, True)
    __pow__, __rpow__ = _binary(_power), _binary(_power, True)


def scip(case, seconds):
    model = pyscipopt.Model()
    model.hideOutput()
    unit = case.minimum if case.is_fit else 1.0  # SCIP's tolerances are absolute, so a sum of squares is scaled to 1.
    model.setParams({"limits/time": seconds, "limits/absgap": case.tol / unit})
    x = np.array([Term(model.addVar(lb=lo, ub=hi)) for lo, hi in zip(case.lower, case.upper, strict=True)])
    found, level = case.fun(x, np), model.addVar(lb=None)
    if case.is_fit:
        residuals = [model.addVar(lb=None) for _ in found]
        for variable, term in zip(residuals, found, strict=True):
            model.addCons(variable == term.inner * unit**-0.5)
        found = Term(pyscipopt.quicksum(r * r for r in residuals))
    model.addCons(found.inner <= level)
    model.setObjective(level)
    try:
        model.optimize()
    except Exception:  # As SCIP reports numerical trouble that it cannot resolve.
        return -np.inf, np.inf, model.getNTotalNodes()
    return unit * model.getDualbound(), unit * model.getPrimalbound(), model.getNTotalNodes()


def verdict(case, lower, upper):
    if not lower - case.tol <= case.minimum <= upper + case.tol:
        return f"wrong: [{lower:.7g}, {upper:.7g}]"
    return "proved" if upper - lower <= case.tol else f"gap {upper - lower:.2g}"


def compare(chosen, sides, seconds):
    columns = [column for side in sides for column in (side, "boxes", "seconds", "CPU seconds")]
    print_row(["problem", *columns], header=True)
    proved = dict.fromkeys(sides, 0)
    for case in chosen:
        cells = []
        for side in sides:
            began, used = time.perf_counter(), time.process_time()
            lower, upper, count = SIDES[side](case, seconds)
            cells += [
                verdict(case, lower, upper),
                f"{count:,}",
                time.perf_counter() - began,
                time.process_time() - used,
            ]
            proved[side] += cells[-4] == "proved"
        print_row([case.name, *cells])
    print(f"\nProved, of {len(chosen)}: {proved}")


def picture(path):
    """The boxes that a proof of the six-hump camel bounds, each in the colour of what closed it."""
    from matplotlib import patches, pyplot

    problem, tol = im.problems.six_hump_camel(), 1e-6
    task, _ = task_of(problem, np.dtype(float), tol)
    figure, axes = pyplot.subplots(figsize=(8, 4.6), layout="constrained")
    kinds = {"its bound is too high": "#c6dbef", "it slopes down to a neighbour": "#fdd9a8"}
    waiting = [task.root]
    while waiting:
        box = waiting.pop()
        found = jax.device_get(programs.run(step.step, task, box, tuning=interpreter.TUNING))
        if found.bound[0] < problem.minimum - tol:
            waiting += [Interval(*part) for part in (found.first, found.second)[: found.parts[0]]]
        else:
            colour = list(kinds.values())[int(found.bound[0] == np.inf)]
            axes.add_patch(patches.Rectangle(box.lo[:, 0], *(box.hi - box.lo)[:, 0], fc=colour, ec="0.35", lw=0.3))
    grid = np.meshgrid(np.linspace(-3, 3, 300), np.linspace(-1.5, 1.5, 150))
    axes.contour(*grid, problem.fun(grid), [-0.7, 0, 1, 2.3, 5], colors="k", linewidths=0.6, linestyles="solid")
    stars = axes.plot(*problem.minimizers.T, "*", color="crimson", ms=9, label="global minimum")
    handles = [patches.Patch(fc=colour, ec="0.35", label=f"Closed: {kind}") for kind, colour in kinds.items()]
    figure.legend(handles=[*handles, *stars], loc="outside lower center", ncols=3, frameon=False)
    axes.set(xlabel="x[0]", ylabel="x[1]", aspect="equal")
    figure.savefig(path, dpi=120)


SIDES = {"ours": ours, "searchless": functools.partial(ours, max_evals=0), "SCIP": scip}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--seconds", type=float, default=60, help="each side's limit on each problem")
    parser.add_argument("--only", nargs="+", default=[""], help="the problems whose names begin so")
    parser.add_argument("--sides", nargs="+", choices=SIDES, default=list(SIDES))
    parser.add_argument("--picture", help="draw the manual's picture to this file, and do no more")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.picture:
        picture(options.picture)
    else:
        print_machine()
        chosen = [case for case in cases(options.folder) if case.name.startswith(tuple(options.only))]
        compare(chosen, options.sides, options.seconds)
