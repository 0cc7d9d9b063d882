"""SciPy, cma and NLopt behind one call, restarted until their budget is spent."""

import contextlib

import cma
import nlopt
import numpy as np
from scipy import optimize


class Done(Exception):
    pass


class Counted:
    """An objective that ends the search at its budget or its target."""

    def __init__(self, function, budget, target):
        self.function, self.budget, self.target, self.nfev, self.best = function, budget, target, 0, np.inf

    def __call__(self, x, *_):
        value = float(self.function(np.asarray(x, float)))
        self.nfev, self.best = self.nfev + 1, min(self.best, value)
        if self.nfev >= self.budget or value <= self.target:
            raise Done
        return value


def mlsl(f, lower, upper, seed):
    nlopt.srand(seed)
    solver, local = nlopt.opt(nlopt.G_MLSL, len(lower)), nlopt.opt(nlopt.LN_BOBYQA, len(lower))
    local.set_ftol_rel(1e-15)
    local.set_xtol_rel(1e-7)
    solver.set_local_optimizer(local)
    solver.set_lower_bounds(lower)
    solver.set_upper_bounds(upper)
    solver.set_min_objective(f)
    with contextlib.suppress(nlopt.RoundoffLimited):
        solver.optimize(np.random.default_rng(seed).uniform(lower, upper))


def cma_es(f, lower, upper, seed):
    rng, options = np.random.default_rng(seed), {"bounds": [0, 1], "verbose": -9, "seed": seed + 1}
    cma.fmin2(lambda u: f(lower + u * (upper - lower)), lambda: rng.random(len(lower)), 0.2, options, restarts=9)


def from_scipy(solver):
    return lambda f, lower, upper, seed: solver(f, list(zip(lower, upper, strict=True)), rng=seed)


PEERS = {
    "NLopt MLSL": mlsl,
    "cma": cma_es,
    "dual_annealing": from_scipy(optimize.dual_annealing),
    "differential_evolution": from_scipy(optimize.differential_evolution),
}


def run(solver, function, lower, upper, budget, target, seed):
    """Restart the solver until the budget is spent or the target is reached."""
    f = Counted(function, budget, target)
    with contextlib.suppress(Done):
        for restart in range(budget):
            solver(f, lower, upper, 1000 * seed + restart)
    return f
