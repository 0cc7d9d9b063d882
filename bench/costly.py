"""Host objectives: the gain from 16 workers, the time to a target beside peers, and our own cost an evaluation.

python bench/costly.py [--keys 5]
"""

import argparse
import contextlib
import time

import cma
import loky
import numpy as np
from common import print_machine, print_row, race
from rivals import Done
from scipy import optimize

import infimum as im

WORKERS, NAP, BUDGET = 16, 0.02, 8000


def slowly(function):
    return lambda x: (time.sleep(NAP), float(function(x)))[1]


def targets():
    """Each function of NumPy arrays, its bounds and its goal."""
    centres, rng = np.linspace(-1.3, 2.2, 6), np.random.default_rng(0)
    wells, sizes = rng.uniform(1, 9, (5, 6)), np.array([0.1, 0.2, 0.2, 0.4, 0.4])
    return {
        "five wells": (lambda x: -np.sum(1 / (np.sum((x - wells) ** 2, 1) + sizes)), (0, 10), -10.0),
        "Styblinski–Tang": (lambda x: np.sum(x**4 - 16 * x**2 + 5 * x) / 2, (-5, 5), -234.99),
        "Rastrigin": (
            lambda x: np.sum((x - centres) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - centres))),
            (-5, 5),
            0.01,
        ),
    }


def ours(function, bounds, goal, seed):
    problem = im.Problem(im.on_host(slowly(function), workers=WORKERS), im.Box(np.full(6, bounds[0]), bounds[1]))
    return bool(im.minimize(problem, key=seed, max_evals=BUDGET, target=goal).success)


def restarted(solver):
    def solve(function, bounds, goal, seed):
        pool, values = loky.get_reusable_executor(WORKERS, timeout=300), []

        def evaluate(points):
            values.extend(found := list(pool.map(slowly(function), points)))
            if min(found) <= goal or len(values) >= BUDGET:
                raise Done
            return found

        with contextlib.suppress(Done):
            for restart in range(BUDGET):
                solver(evaluate, bounds, 1000 * seed + restart + 1)
        return min(values) <= goal

    return solve


def evolution(evaluate, bounds, seed):
    options = {"workers": lambda _, points: evaluate(list(points)), "updating": "deferred", "polish": False}
    optimize.differential_evolution(np.sum, [bounds] * 6, popsize=16, rng=seed, **options)


def cma_es(evaluate, bounds, seed):
    options = {"bounds": list(bounds), "popsize": WORKERS, "verbose": -9, "seed": seed, "tolfun": 1e-4}
    search = cma.CMAEvolutionStrategy(np.random.default_rng(seed).uniform(*bounds, 6), np.ptp(bounds) / 5, options)
    while not search.stop():
        search.tell(points := search.ask(), evaluate(points))


def rates():
    def spend(workers, count):
        problem = im.Problem(im.on_host(function, workers=workers), im.Box(np.full(6, -5), 5))
        return lambda: int(im.minimize(problem, key=0, max_evals=count).nfev)

    function = slowly(lambda x: x @ x)
    times = race({"serial": spend(None, 100), "workers": spend(WORKERS, 1600)}, 3)
    print(f"{WORKERS} workers make {times['serial'] / times['workers']:.1f} times the serial rate.")


def own_cost():
    def bowl(x, axis):
        counted.append(x.size // 6)
        return np.sum(x * x, axis=axis)

    def evolve():
        counted.clear()
        options = {"vectorized": True, "updating": "deferred", "tol": 0, "maxiter": 200, "polish": False, "rng": 0}
        optimize.differential_evolution(bowl, [(-5, 5)] * 6, (0,), **options)
        return sum(counted)

    counted, problem = [], im.Problem(im.on_host(lambda x: bowl(x, 1), vectorized=True), im.Box(np.full(6, -5), 5))
    times = race({"infimum": lambda: int(im.minimize(problem, key=0, max_evals=18_000).nfev), "SciPy": evolve})
    print("Microseconds an evaluation, vectorised:", *(f"{name} {ns / 1e3:.1f}" for name, ns in times.items()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=int, default=5)
    keys = range(parser.parse_args().keys)
    print_machine()
    own_cost()
    rates()
    solvers = {"infimum": ours, "differential_evolution": restarted(evolution), "cma": restarted(cma_es)}
    print_row(["median seconds (solved)", *solvers], header=True)
    for name, case in targets().items():
        cells = []
        for solver in solvers.values():
            runs = [(-time.perf_counter(), solver(*case, key), time.perf_counter()) for key in keys]
            cells.append(f"{np.median([a + b for a, _, b in runs]):.1f} ({sum(solved for _, solved, _ in runs)})")
        print_row([name, *cells])
