"""A thousand bounded, multimodal curve fits in one vmapped call, against a loop over SciPy.

python bench/fits.py [--scipy-fits 40]
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
from common import print_machine, print_row, seconds
from scipy import optimize

import infimum as im

TIMES = np.linspace(0, 4, 40)
# Amplitude, decay, frequency and phase. The frequency alone has about a dozen wells.
LOWER, UPPER = np.array([0.2, 0.0, 1.0, -np.pi]), np.array([3.0, 1.0, 20.0, np.pi])


def model(p, xp):
    return p[0] * xp.exp(-p[1] * TIMES) * xp.sin(p[2] * TIMES + p[3])


def loss(p, data, xp=jnp):
    return xp.mean((model(p, xp) - data) ** 2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scipy-fits", type=int, default=100, help="the loop runs this many, and is scaled up")
    parser.add_argument("--max-evals", type=int, default=600)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_machine()
    rng = np.random.default_rng(0)
    truths = LOWER + (UPPER - LOWER) * rng.uniform(0.1, 0.9, (1000, 4))
    data = np.array([model(p, np) for p in truths]) + 0.05 * rng.normal(size=(1000, len(TIMES)))
    # A fit is solved if it is at least as good as the parameters that made the data.
    goals = np.array([loss(p, d, np) for p, d in zip(truths, data, strict=True)])

    @jax.jit
    @jax.vmap
    def fit(key, data):
        return im.minimize(im.Problem(loss, im.Box(LOWER, UPPER), (data,)), key=key, max_evals=options.max_evals).fun

    first, ours = (seconds(lambda: fit(np.arange(1000), data)) for _ in range(2))
    solved, n = np.asarray(fit(np.arange(1000), data)) <= goals, options.scipy_fits
    print_row(["solver", "seconds for 1,000", f"solved of the first {n}", "times slower"], header=True)
    print_row(["infimum", ours, int(solved[:n].sum()), 1])
    for solver in (optimize.differential_evolution, optimize.dual_annealing):
        began = time.perf_counter()
        found = [solver(loss, optimize.Bounds(LOWER, UPPER), (data[i], np), rng=i).fun for i in range(n)]
        elapsed = (time.perf_counter() - began) * 1000 / n
        print_row([solver.__name__, elapsed, int(np.sum(found <= goals[:n])), elapsed / ours])
    single = im.problems.rosenbrock(5)
    alone = seconds(lambda: im.minimize(single, key=0, max_evals=10))
    print(f"\ninfimum solved {solved.sum()} of 1,000.")
    print(f"Compilation: {first - ours:.1f} s vmapped, {alone:.1f} s for one run.")
