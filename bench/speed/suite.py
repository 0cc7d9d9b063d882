"""COCO's 24 functions by a covariance search with restarts: `benchmark` beside cma on cocoex, both on every core.

python -m bench.speed.suite                              15 instances in dimensions 2, 5 and 10; cma takes some minutes
python -m bench.speed.suite --instances 1000 --only ours the time and memory of a large benchmark
python -m bench.speed.suite --dims 2 --instances 2       a trial

Each side starts in new processes, so its time includes importing and compiling. Both work in float64, start with a
deviation of 2, double their population at each restart, and stop at the evaluation that comes within 1e-8.
"""

import argparse
import contextlib
import itertools
import multiprocessing
import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

FUNCTIONS = range(1, 25)
TARGETS = 10 ** (np.arange(10, -41, -1) / 5)


def ours(dims, instances, budget):
    """For each dimension, each run's evaluations and last gap."""
    import jax

    import infimum as im

    jax.config.update("jax_enable_x64", True)
    numbers = im.PerRun(np.arange(1, instances + 1))
    suite = {(f, dim): im.problems.bbob(f, dim, numbers) for dim in dims for f in FUNCTIONS}
    done = im.benchmark(suite, {"cov": im.CovarianceSearch()}, key=0, max_evals=lambda n: budget * n, progress=False)
    rows = {name: np.c_[done[name, "cov"].nfev, done[name, "cov"].fun - done.minima[name]] for name in suite}
    return {dim: np.concatenate([rows[f, dim] for f in FUNCTIONS]) for dim in dims}


class Done(Exception):
    pass


def cma_run(dim, function, instance, budget):
    """cma gets no bounds, as in COCO's own example: they would only slow it."""
    import cma
    import cocoex

    problem, rng = cocoex.BareProblem("bbob", function, dim, instance), np.random.default_rng([dim, function, instance])
    minimum, nfev, gap = problem.best_value(), 0, np.inf

    def counted(x):
        nonlocal nfev, gap
        value = problem(x)
        nfev, gap = nfev + 1, min(gap, value - minimum)
        if nfev >= budget * dim or gap <= TARGETS[-1]:
            raise Done
        return value

    with contextlib.suppress(Done):
        while True:
            options = {"verbose": -9, "seed": int(rng.integers(1, 2**31))}
            cma.fmin2(counted, lambda: rng.uniform(-4, 4, dim), 2, options, restarts=9)
    return nfev, gap


def measure(side, cores, dims, instances, budget):
    """The runs, and the seconds on the clock and of CPU."""
    began, before = time.perf_counter(), sum(os.times()[2:4])
    with ProcessPoolExecutor(1 if side == "ours" else cores, multiprocessing.get_context("spawn")) as pool:
        if side == "ours":
            runs = pool.submit(ours, dims, instances, budget).result()
        else:
            cells = list(itertools.product(FUNCTIONS, range(1, instances + 1)))
            futures = {dim: [pool.submit(cma_run, dim, *cell, budget) for cell in cells] for dim in sorted(dims)[::-1]}
            runs = {dim: np.array([future.result() for future in futures[dim]]) for dim in dims}
    return runs, time.perf_counter() - began, sum(os.times()[2:4]) - before


def main():
    from bench.support.common import CORES, print_machine, print_row  # It imports JAX, which cma's processes need not.

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--dims", type=int, nargs="+", default=[2, 5, 10])
    parser.add_argument("--instances", type=int, default=15)
    parser.add_argument("--budget", type=int, default=2000, help="evaluations for each variable")
    parser.add_argument("--only", choices=["ours", "cma"])
    given = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Each of cma's processes has one core.
    print_machine()
    print_row(["", "Seconds", "CPU seconds", "Evaluations", *(f"Targets reached, d = {n}" for n in given.dims)], True)
    times = {}
    for side in [given.only] if given.only else ["ours", "cma"]:
        runs, times[side], cpu = measure(side, CORES, given.dims, given.instances, given.budget)
        shares = [f"{np.mean(rows[:, 1:] <= TARGETS):.3f}" for rows in runs.values()]
        print_row([side, times[side], cpu, f"{sum(rows[:, 0].sum() for rows in runs.values()):,.0f}", *shares])
    if len(times) == 2:
        print(f"\n{times['cma'] / times['ours']:.1f} times sooner")
    print(f"\nThe largest process held {resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**10:,.0f} MiB")


if __name__ == "__main__":
    main()
