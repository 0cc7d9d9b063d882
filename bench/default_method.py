"""The default minimize against its peers, on the Dixon-Szego functions and COCO's bbob.

python bench/default_method.py [--ours] [--float32] [--only ds|bbob] [--dims 5 ...]
"""

import argparse
import contextlib

import cma
import cocoex
import jax
import nlopt
import numpy as np
from common import print_machine
from scipy import optimize, stats

import infimum as im

DIXON_SZEGO = {
    **{f"Shekel {n}": im.problems.shekel(n) for n in (5, 7, 10)},
    **{f"Hartmann {n}": im.problems.hartmann(n) for n in (3, 6)},
    "camel": im.problems.six_hump_camel(),
}
TARGETS = 10 ** np.linspace(2, -8, 51)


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


def ours(problems, dim):
    """The least value found on each problem, by one vmapped call that hands cocoex a batch of points a step."""

    def evaluate(points, indices):
        return np.array(
            [problems[i](x) for i, x in zip(np.asarray(indices), np.asarray(points, float), strict=True)], points.dtype
        )

    def objective(x, index):
        return jax.pure_callback(evaluate, jax.ShapeDtypeStruct((), x.dtype), x, index, vmap_method="broadcast_all")

    def solve(index):
        problem = im.Problem(objective, im.Box(np.full(dim, -5), 5), index)
        return im.minimize(problem, key=index, max_evals=1000 * dim).x

    points = np.asarray(jax.jit(jax.vmap(solve))(np.arange(len(problems))), float)
    return [problem(x) for problem, x in zip(problems, points, strict=True)]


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


def dixon_szego(peers):
    print("\nEvaluations to come within 1e-4:", ", ".join(DIXON_SZEGO), "| geometric mean")

    def show(name, costs):
        print(f"{name:24}", *(f"{cost:7.0f}" for cost in costs), f"| {stats.gmean(costs):5.0f}", flush=True)

    def our_cost(p, gradient):
        options = {"max_evals": 10_000, "target": p.minimum + 1e-4, "gradient": gradient}
        results = jax.lax.map(lambda key: im.minimize(p, key=key, **options), np.arange(400))
        return results.nfev.sum() / results.success.sum()

    def peer_cost(p, solver):
        fun, target = jax.jit(lambda x: p.fun(x, *p.args)), p.minimum + 1e-4
        runs = [run(solver, fun, p.domain.lower, p.domain.upper, 10_000, target, seed) for seed in range(20)]
        return sum(f.nfev for f in runs) / max(sum(f.best <= target for f in runs), 1)

    show("infimum", [our_cost(p, False) for p in DIXON_SZEGO.values()])
    show("infimum, gradient=True", [our_cost(p, True) for p in DIXON_SZEGO.values()])
    for name, solver in peers.items():
        show(name, [peer_cost(p, solver) for p in DIXON_SZEGO.values()])


def bbob(peers, dim, instances):
    print(f"\nbbob, dimension {dim}, {1000 * dim} evaluations: share of targets | by function, in tenths")
    problems = [cocoex.BareProblem("bbob", function, dim, i) for function in range(1, 25) for i in instances]
    least, side = np.array([problem.best_value() for problem in problems]), np.full(dim, 5.0)

    def show(name, found):
        shares = np.mean((found - least)[:, None] <= TARGETS, axis=1).reshape(24, -1)
        print(f"{name:24} {shares.mean():.3f} |", *(f"{10 * s:.0f}" for s in shares.mean(axis=1)), flush=True)

    show("infimum", ours(problems, dim))
    for name, solver in peers.items():
        show(name, [run(solver, p, -side, side, 1000 * dim, least[i] + 1e-8, i).best for i, p in enumerate(problems)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ours", action="store_true", help="leave out the peers")
    parser.add_argument("--float32", action="store_true")
    parser.add_argument("--only", choices=["ds", "bbob"])
    parser.add_argument("--dims", type=int, nargs="+", default=[5])
    parser.add_argument("--instances", type=int, nargs="+", default=[1, 2, 3])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    print_machine()
    peers = {} if options.ours else PEERS
    if options.only != "bbob":
        dixon_szego(peers)
    for dim in options.dims if options.only != "ds" else ():
        bbob(peers, dim, options.instances)
