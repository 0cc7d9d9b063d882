"""Wide bounds, separable ripples, rings and clusters, in float64: runs solved, and their median evaluations.

python -m bench.quality.hard_minima [--ours] [--keys 10]
"""

import argparse
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import infimum as im
from bench.support.common import print_machine, print_row
from bench.support.rivals import PEERS, run


class Case(NamedTuple):
    fun: Any
    dim: int
    reach: float
    budget: int
    goal: float
    x0: Any = None


def lennard_jones(x):
    atoms = x.reshape(-1, 3)
    first, second = np.triu_indices(len(atoms), 1)
    sixth = jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1) ** -3
    return 4 * jnp.sum(sixth * (sixth - 1))


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def rastrigin(x):
    z = x - np.random.default_rng(0).uniform(-2, 2, len(x))
    return jnp.sum(z**2 + 10 - 10 * jnp.cos(2 * np.pi * z))


def salomon(x):
    radius = jnp.linalg.norm(x)
    return 1 - jnp.cos(2 * np.pi * radius) + 0.1 * radius


def sine_envelope(x):
    return 0.5 + (jnp.sin(jnp.linalg.norm(x)) ** 2 - 0.5) / (1 + 0.001 * x @ x) ** 2


def rippled(x):
    ripples = 1.5 * jnp.sum((x - 0.5) ** 2) + 0.01 * jnp.sum(1 - jnp.cos(300 * (x - 0.5)))
    return jnp.minimum(jnp.sum((x + 0.3) ** 2), ripples - 0.01)


CASES = {
    **{f"Rosenbrock, ±{b:g}": Case(rosenbrock, 2, b, 3000, 1e-6, [-1.2, 1]) for b in (1e6, 1e10, 1e20)},
    "Schwefel 10": Case(lambda x: -jnp.sum(x * jnp.sin(jnp.sqrt(jnp.abs(x)))), 10, 500, 100_000, -4189.8288),
    "Rastrigin 10, shifted": Case(rastrigin, 10, 5.12, 100_000, 1e-4),
    "Salomon": Case(salomon, 2, 100, 4000, 1e-3),
    "Salomon, shifted": Case(lambda x: salomon(x - np.array([31, -47])), 2, 100, 4000, 1e-3),
    "sine envelope": Case(sine_envelope, 2, 100, 4000, 1e-4),
    "sine envelope, shifted": Case(lambda x: sine_envelope(x - np.array([31, -47])), 2, 100, 4000, 1e-4),
    "a rippled well beside a smooth one": Case(rippled, 8, 1, 300_000, -0.0099),
    "13 Lennard-Jones atoms": Case(lennard_jones, 39, 2, 100_000, -44.3267),
}


def summary(counts):
    solved = [count for count in counts if count]
    return f"{len(solved)}: {np.median(solved):,.0f}" if solved else "0"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ours", action="store_true", help="leave out the peers")
    parser.add_argument("--keys", type=int, default=10)
    chosen = parser.parse_args()
    peers, keys = {} if chosen.ours else PEERS, range(chosen.keys)
    jax.config.update("jax_enable_x64", True)
    print_machine()
    print_row(["problem", "infimum", "batch=1", *peers], header=True)
    for name, case in CASES.items():
        side, fun = np.full(case.dim, float(case.reach)), jax.jit(case.fun)
        problem, cells = im.Problem(case.fun, im.Box(-side, side)), []
        for batch in (None, 1):
            options = {"max_evals": case.budget, "target": case.goal, "x0": case.x0, "batch": batch}
            results = [im.minimize(problem, key=key, **options) for key in keys]
            cells.append(summary([int(result.nfev * result.success) for result in results]))
        for peer, solver in peers.items():
            if case.x0 or (case.dim > 10 and "NLopt" in peer):  # They take no start here, or take hours.
                cells.append("not run")
                continue
            runs = [run(solver, fun, -side, side, case.budget, case.goal, seed) for seed in keys]
            cells.append(summary([f.nfev * (f.best <= case.goal) for f in runs]))
        print_row([name, *cells])
