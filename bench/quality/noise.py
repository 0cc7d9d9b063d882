"""The true value at the recommended point after 10,000 noisy readings in dimension 5, beside cma, in float64.

python -m bench.quality.noise [cases] [bbob] [--ours]

cases: four functions under five kinds of noise; medians of 9 runs.
bbob: the 30 functions of bbob's noisy suite, as COCO's noiseless ones under its three kinds of noise; 3 instances.
"""

import argparse

import cma
import cocoex
import jax
import numpy as np

import infimum as im
from bench.support.common import print_machine, print_row

DIM, BUDGET, TARGETS = 5, 10_000, 10 ** np.linspace(2, -8, 51)
CENTRE = np.array([1.2, -2.1, 0.4, 2.7, -0.8])
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(DIM, DIM)))[0]
FUNCTIONS = {
    "sphere": lambda z: np.sum(z**2, -1),
    "ellipsoid": lambda z: (z @ ROTATION) ** 2 @ np.geomspace(1, 1e4, DIM),
    "Rosenbrock": lambda z: np.sum(100 * (z[..., 1:] + 1 - (z[..., :-1] + 1) ** 2) ** 2 + z[..., :-1] ** 2, -1),
    "Rastrigin": lambda z: np.sum(z**2 + 10 - 10 * np.cos(2 * np.pi * z), -1),
}
NOISES = {
    "f + 0.1 z": lambda f, rng: f + 0.1 * rng.normal(size=f.shape),
    "f + z": lambda f, rng: f + rng.normal(size=f.shape),
    "f exp(0.1 z)": lambda f, rng: f * np.exp(0.1 * rng.normal(size=f.shape)),
    "f exp(z)": lambda f, rng: f * np.exp(rng.normal(size=f.shape)),
    "f + 0.1 Cauchy": lambda f, rng: f + 0.1 * rng.standard_cauchy(f.shape),
}


def bbob_noises(is_severe):
    """The Gaussian, uniform and seldom Cauchy noise of Hansen, Finck, Ros and Auger (2009)."""
    size = 1.0 if is_severe else 0.01

    def uniform(f, rng):
        exponent = size * (0.49 + 1 / DIM) * rng.random(f.shape)
        return f * rng.random(f.shape) ** size * np.maximum(1, (1e9 / (f + 1e-99)) ** exponent)

    def cauchy(f, rng):
        is_outlier = rng.random(f.shape) < (0.2 if is_severe else 0.05)
        return f + size * np.maximum(0, 1000 + is_outlier * rng.standard_cauchy(f.shape))

    return [lambda f, rng: f * np.exp(size * rng.normal(size=f.shape)), uniform, cauchy]


def ours(read, seed):
    fun = im.on_host(lambda x, keys: read(x), vectorized=True)
    problem = im.Problem(fun, im.Box(np.full(DIM, -5), 5), noisy=True)
    return np.asarray(im.minimize(problem, key=seed, max_evals=BUDGET).x)


def with_cma(population=None):
    """Its final mean, with a fixed population or else with its noise handling."""

    def solve(read, seed):
        options = {"bounds": [-5, 5], "verbose": -9, "seed": seed + 1, "maxfevals": BUDGET}
        options |= {"tolfun": 0, "tolfunhist": 0, "tolflatfitness": 10**9, "tolstagnation": 10**9}
        start = np.random.default_rng(seed).uniform(-4, 4, DIM)
        if population is None:
            found = cma.fmin2(lambda x: read(x[None])[0], start, 2, options, noise_handler=cma.NoiseHandler(DIM))
            return found[1].result.xfavorite
        search = cma.CMAEvolutionStrategy(start, 2, options | {"popsize": population})
        while not search.stop():
            search.tell(points := search.ask(), read(np.array(points)).tolist())
        return search.result.xfavorite

    return solve


def error(solver, true, noise, seed):
    rng = np.random.default_rng(seed)
    return true(solver(lambda x: noise(true(x), rng), seed)[None])[0]


def cases(solvers):
    solvers = list(solvers.values())[:2]
    print_row(["infimum / cma 32", *NOISES], header=True)
    for name, function in FUNCTIONS.items():

        def median(solver, noise, true=lambda x, function=function: function(x - CENTRE)):
            return f"{np.median([error(solver, true, noise, seed) for seed in range(9)]):.2g}"

        print_row([name, *(" / ".join(median(solver, noise) for solver in solvers) for noise in NOISES.values())])


def bbob(solvers):
    def true(number, instance):
        problem = cocoex.BareProblem("bbob", number, DIM, instance)
        return lambda x: np.maximum([problem(point) - problem.best_value() for point in np.array(x, float)], 0)

    suite = [(n, noise) for n in (1, 8) for noise in bbob_noises(False)]
    suite += [(n, noise) for n in (1, 8, 7, 10, 14, 17, 19, 21) for noise in bbob_noises(True)]
    print_row(["solver", "share of targets"], header=True)
    for name, solver in solvers.items():
        errors = [error(solver, true(n, instance), noise, instance) for n, noise in suite for instance in (1, 2, 3)]
        print_row([name, float(np.mean(np.array(errors)[:, None] <= TARGETS))])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["cases", "bbob"])
    parser.add_argument("--ours", action="store_true", help="leave out cma")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_machine()
    peers = {"cma 32": with_cma(32), "cma 100": with_cma(100), "cma, noise handling": with_cma()}
    for part in options.parts:
        {"cases": cases, "bbob": bbob}[part]({"infimum": ours} | ({} if options.ours else peers))
