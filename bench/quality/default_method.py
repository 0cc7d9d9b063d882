"""The default minimize against its peers, on the Dixon-Szego functions and COCO's bbob.

python -m bench.quality.default_method [--ours] [--float32] [--only ds|bbob] [--dims 5 ...] [--keys 1]
"""

import argparse

import cocoex
import jax
import numpy as np
from scipy import stats

import infimum as im
from bench.support.common import print_machine
from bench.support.rivals import PEERS, run

DIXON_SZEGO = {
    **{f"Shekel {n}": im.problems.shekel(n) for n in (5, 7, 10)},
    **{f"Hartmann {n}": im.problems.hartmann(n) for n in (3, 6)},
    "camel": im.problems.six_hump_camel(),
}
TARGETS = 10 ** np.linspace(2, -8, 51)


def ours(problems, dim):
    """The least value found on each problem, by one vmapped call that hands cocoex a batch of points a step."""

    def evaluate(points, indices):
        pairs = zip(np.ravel(indices), np.asarray(points, float).reshape(-1, dim), strict=True)
        return np.array([problems[i](x) for i, x in pairs], points.dtype).reshape(indices.shape)

    def objective(x, index):
        return jax.pure_callback(evaluate, jax.ShapeDtypeStruct((), x.dtype), x, index, vmap_method="broadcast_all")

    def solve(index):
        problem = im.Problem(objective, im.Box(np.full(dim, -5), 5), index)
        return im.minimize(problem, key=index, max_evals=1000 * dim).x

    points = np.asarray(jax.jit(jax.vmap(solve))(np.arange(len(problems))), float)
    return [problem(x) for problem, x in zip(problems, points, strict=True)]


def dixon_szego(peers):
    print("\nEvaluations to come within 1e-4:", ", ".join(DIXON_SZEGO), "| geometric mean")

    def show(name, costs):
        print(f"{name:24}", *(f"{cost:7.0f}" for cost in costs), f"| {stats.gmean(costs):5.0f}", flush=True)

    def our_cost(p, **options):
        options |= {"max_evals": 10_000, "target": p.minimum + 1e-4}
        results = jax.lax.map(lambda key: im.minimize(p, key=key, **options), np.arange(400))
        return results.nfev.sum() / results.success.sum()

    def peer_cost(p, solver):
        fun, target = jax.jit(lambda x: p.fun(x, *p.args)), p.minimum + 1e-4
        runs = [run(solver, fun, p.domain.lower, p.domain.upper, 10_000, target, seed) for seed in range(20)]
        return sum(f.nfev for f in runs) / max(sum(f.best <= target for f in runs), 1)

    show("infimum", [our_cost(p) for p in DIXON_SZEGO.values()])
    show("infimum, batch=1", [our_cost(p, batch=1) for p in DIXON_SZEGO.values()])
    show("infimum, gradient=True", [our_cost(p, gradient=True) for p in DIXON_SZEGO.values()])
    for name, solver in peers.items():
        show(name, [peer_cost(p, solver) for p in DIXON_SZEGO.values()])


def bbob(peers, dim, instances, keys=1):
    print(f"\nbbob, dimension {dim}, {1000 * dim} evaluations: share of targets | by function, in tenths")
    problems = [cocoex.BareProblem("bbob", f, dim, i) for f in range(1, 25) for i in instances for _ in range(keys)]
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
    parser.add_argument("--keys", type=int, default=1, help="the runs on each of bbob's instances")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    print_machine()
    peers = {} if options.ours else PEERS
    if options.only != "bbob":
        dixon_szego(peers)
    for dim in options.dims if options.only != "ds" else ():
        bbob(peers, dim, options.instances, options.keys)
