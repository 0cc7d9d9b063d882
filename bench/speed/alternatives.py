"""Where the obvious alternative might win: a few heavy runs, a cheap Python objective, and plain JAX.

python -m bench.speed.alternatives
"""

import jax.numpy as jnp
import numpy as np
from scipy.optimize import dual_annealing

import infimum as im
from bench.support.common import print_machine, print_row, race
from bench.support.plain import plain_hit_and_run, plain_swarms


def rastrigin(x):
    return jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * jnp.pi * x))


class Swarm(im.Method):
    """``plain_swarms``, as a user would write it from the manual."""

    block: int = 3000

    def start_block(self, problem, trials):
        return trials.point, jnp.zeros_like(trials.point), trials.point, trials.value

    def propose(self, problem, run, random):
        x, velocity, own, values = run.memory
        near, far = (random.uniform(x.size).reshape(x.shape) for _ in range(2))
        velocity = 0.7 * velocity + 1.5 * near * (own - x) + 1.5 * far * (run.best - x)
        return (x, velocity, own, values), x + velocity

    def update(self, problem, run, trial):
        _, velocity, own, values = run.memory
        wins = trial.value < values
        memory = trial.point, velocity, jnp.where(wins[:, None], trial.point, own), jnp.where(wins, trial.value, values)
        return run.replace(memory=memory, nit=run.nit + 1)


def swarms(runs, size, dim, steps=100):
    problem, method = im.Problem(rastrigin, im.Box(np.full(dim, -5), 5)), Swarm(size)
    return {
        "ours": lambda: im.study(problem, method, key=0, runs=runs, max_evals=steps * size, progress=False).nfev.sum(),
        "theirs": plain_swarms(rastrigin, runs, size, dim, steps),
    }


def weight(x):
    return 1.10471 * x[0] ** 2 * x[1] + 0.04811 * x[2] * x[3] * (14 + x[1])


def limits(x, load):
    """Of a welded beam: its shear, stress, deflection, buckling and proportions."""
    h, l, t, b = x
    first, radius = load / (2**0.5 * h * l), jnp.sqrt(l**2 / 4 + (h + t) ** 2 / 4)
    second = load * (14 + l / 2) * radius / (2 * 2**0.5 * h * l * (l**2 / 12 + (h + t) ** 2 / 4))
    shear = jnp.sqrt(first**2 + first * second * l / radius + second**2)
    buckling = 102372 * (1 - 0.0282346 * t) * t * b**3
    stress, deflection = 84 * load / (b * t**2), 3.6587e-4 * load / (b * t**3)
    return jnp.array([shear / 13600 - 1, stress / 30000 - 1, deflection / 0.25 - 1, 1 - buckling / load, h - b])


def beams(runs, evals, **options):
    loads, box = np.linspace(5000, 7000, runs), im.Box([0.1, 0.1, 0.1, 0.1], [2, 10, 10, 2])

    def beam(load):
        return im.Problem(weight, im.Region(box, limits, args=(load,)))

    return {
        "ours": lambda: im.study(beam(im.PerRun(loads)), key=0, max_evals=evals, progress=False, **options).nfev.sum(),
        "theirs": lambda: sum(int(im.minimize(beam(load), key=0, max_evals=evals).nfev) for load in loads),
    }


def on_host():
    def fun(x):
        return float(np.sum(x * x - np.cos(9 * x)))

    problem = im.Problem(im.on_host(fun), im.Box(-np.ones(6), 1))
    return {
        "ours": lambda: int(im.minimize(problem, key=0, max_evals=4000).nfev),
        "theirs": lambda: dual_annealing(fun, [(-1, 1)] * 6, maxfun=4000, rng=0).nfev,
    }


def walks(dim=10, runs=16_384, steps=1000):
    problem = im.Problem(lambda x: jnp.sum(x**2), im.Box(np.full(dim, -10), 10))
    options = {"key": 0, "runs": runs, "max_evals": steps, "x0": 10 * np.eye(dim)[0], "progress": False}
    return {
        "ours": lambda: im.study(problem, im.ImprovingHitAndRun(), **options).nfev.sum(),
        "theirs": plain_hit_and_run(dim, runs // 4, steps // 4),
    }


CASES = {
    ("6 swarms of 3,000 in dimension 10", "plain JAX"): lambda: swarms(6, 3000, 10),
    ("4 swarms of 1,000 in dimension 2", "plain JAX"): lambda: swarms(4, 1000, 2),
    ("4 swarms of 300 in dimension 30", "plain JAX"): lambda: swarms(4, 300, 30),
    ("6 welded beams, 2,000 evaluations", "a loop of minimize"): lambda: beams(6, 2000),
    ("6 welded beams, 20,000 evaluations", "a loop of minimize"): lambda: beams(6, 20_000),
    ("The same with tile=1", "a loop of minimize"): lambda: beams(6, 20_000, tile=1),
    ("A cheap Python objective", "dual_annealing"): on_host,
    ("Improving Hit-and-Run in dimension 10", "plain JAX"): walks,
}

if __name__ == "__main__":
    print_machine()
    print_row(["work", "alternative", "ours, ns an evaluation", "theirs", "theirs ÷ ours"], header=True)
    for names, contenders in CASES.items():
        ours, theirs = race(contenders(), 7).values()
        print_row([*names, ours, theirs, theirs / ours])
