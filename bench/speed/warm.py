"""Every entry point once it is compiled, beside earlier commits.

python -m bench.speed.warm --before FOLDER [FOLDER ...] [--only WORD ...]

Each FOLDER is a checkout. Each commit has a process of its own, and they are timed in turns. The objective is a
rippled bowl in dimension 6. A call that a commit lacks is left out of its column.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import infimum as im
from bench.support.common import print_machine, print_row, seconds

ROUNDS = 15


class OneInFive(im.Method):
    """The manual's first method."""

    def start(self, problem, trial):
        return 0.5

    def propose(self, problem, run, random):
        return run.memory, run.best + run.memory * random.normal(len(run.best))

    def update(self, problem, run, trial):
        return run.replace(memory=run.memory * jnp.where(trial.value < run.fun, 1.5, 1.5**-0.25))


class Swarm(im.Method):
    """A user's method with a block."""

    block: int = 20

    def start_block(self, problem, trials):
        return trials.point, jnp.zeros_like(trials.point)

    def propose(self, problem, run, random):
        x, velocity = run.memory
        velocity = 0.7 * velocity + 1.5 * random.uniform(x.size).reshape(x.shape) * (run.best - x)
        return (x, velocity), x + velocity

    def update(self, problem, run, trial):
        return run.replace(memory=(trial.point, run.memory[1]))


def calls():
    """By name, a call and the things that it does, of which the time is that of one."""
    box, quiet = im.Box(-np.ones(6), 1), {"key": 0, "progress": False}
    bowl = im.Problem(lambda x: jnp.sum(x**2 - jnp.cos(9 * x)), box)
    on_host = im.Problem(im.on_host(lambda x: float(np.sum(x * x - np.cos(9 * x)))), box)
    batch = jax.jit(jax.vmap(lambda key: im.minimize(bowl, key=key, max_evals=2000).nfev))
    t = np.linspace(0, 5, 40)
    y = 3 * np.exp(-t) + 0.05 * np.random.default_rng(0).normal(size=(10_000, 40))
    decay, limits = im.sum_of_squares(lambda p, y: p[0] * jnp.exp(-p[1] * t) - y), im.Box([0, 0], [9, 9])
    fits, fit = im.Problem(decay, limits, (im.PerRun(y),)), im.Problem(decay, limits, (y[0],))
    search, walk = im.SolisWets().bind(bowl), im.ImprovingHitAndRun()
    disc, branin, suite = im.problems.spherical_program(2), im.problems.branin(), dict.fromkeys("abcd", (bowl, -6))

    def asked_and_told():
        state = search.init(0)
        for _ in range(100):
            state = search.tell(search.ask(state, 0)[0], 1.0)
        return state.nfev

    def once(call):
        return lambda: jax.block_until_ready([1, call()])[0]

    return {
        "minimize, 2,000 evaluations": lambda: im.minimize(bowl, key=0, max_evals=2000).nfev,
        "minimize, 50,000": lambda: im.minimize(bowl, key=0, max_evals=50_000).nfev,
        "minimize on the host": lambda: im.minimize(on_host, key=0, max_evals=2000).nfev,
        "ask and tell": asked_and_told,
        "jit(vmap(minimize))": lambda: batch(np.arange(512)).sum(),
        "study, the default": lambda: im.study(bowl, runs=2048, max_evals=2000, **quiet).nfev.sum(),
        "study, Improving Hit-and-Run": lambda: im.study(bowl, walk, runs=16_384, max_evals=1000, **quiet).nfev.sum(),
        "study, a user's walk": lambda: im.study(bowl, OneInFive(), runs=16_384, max_evals=1000, **quiet).nfev.sum(),
        "study, a user's swarm": lambda: im.study(bowl, Swarm(), runs=8192, max_evals=2000, **quiet).nfev.sum(),
        "benchmark, a call": once(lambda: im.benchmark(suite, {"walk": walk}, max_evals=5000, **quiet)),
        "failure_probability": lambda: im.failure_probability(disc, walk, target=0.05, max_evals=200, **quiet).nfev,
        "minimum_interval": lambda: im.minimum_interval(bowl, key=0, tol=1e-3).nfev,
        "standard_errors, a call": once(lambda: im.standard_errors(fit, [3.0, 1.0])),
        "standard_errors, a row": lambda: len(im.standard_errors(fits, np.tile([3.0, 1.0], (len(y), 1)))),
        "prove_minimum, a call": once(lambda: im.prove_minimum(branin, key=0, tol=1e-6, max_evals=0)),
        "sample, a point": lambda: len(im.sample(box, 0, 10**6)),
        "HitAndRun.chains, a draw": lambda: im.HitAndRun(box).chains(0, 512, 200).size // 6,
    }


def serve():
    """For each name on standard input, print its nanoseconds."""
    known, counts = calls(), {}
    for name in map(str.strip, sys.stdin):
        try:
            counts[name] = counts.get(name) or int(known[name]())
            print(seconds(known[name]) / counts[name] * 1e9, flush=True)
        except (AttributeError, TypeError):
            print("nan", flush=True)


def timed(server, name):
    print(name, file=server.stdin, flush=True)
    return float(server.stdout.readline())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--before", metavar="FOLDER", nargs="+", required=True)
    parser.add_argument("--only", metavar="WORD", nargs="+", default=[""], help="take the calls with such a name")
    options, here = parser.parse_args(), Path(__file__).parents[2]
    servers = [
        subprocess.Popen(
            [sys.executable, "-c", "from bench.speed import warm; warm.serve()"],
            env=os.environ | {"PYTHONPATH": os.pathsep.join([str(here), str(Path(folder) / "src")])},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for folder in [here, *options.before]
    ]
    print_machine()
    print_row(["ns an evaluation", "now", *(Path(folder).name for folder in options.before), "best ÷ now"], header=True)
    for name in calls():
        if any(word in name for word in options.only):
            now, *before = np.median([[timed(server, name) for server in servers] for _ in range(ROUNDS)], axis=0)
            print_row([name, now, *before, np.nanmin(before) / now])
    for server in servers:
        server.communicate()
