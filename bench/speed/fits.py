"""Many bounded, multimodal curve fits, beside Optimistix's Levenberg-Marquardt from many starts.

python -m bench.speed.fits [--fits 1024] [--ours]

A fit is solved if it is as good as the parameters that made its data. Each side is shown at several
efforts: compare the fastest rows that solve 99.5%.
"""

import argparse

import jax
import numpy as np

import infimum as im
from bench.support.common import print_machine, print_row, seconds
from bench.support.ordinary import SINE_BOX, damped_sine, signals

STARTS_AND_STEPS = (12, 15), (12, 20), (16, 12), (16, 15), (20, 12), (24, 10), (32, 12)
BUDGETS = 400, 600, 800


def residuals(p, signal):
    return damped_sine(p) - signal


def problem(signal):
    return im.Problem(im.sum_of_squares(residuals), im.Box(*SINE_BOX), (signal,), dtype=np.float32)  # As the peer.


def optimistix(data, starts, steps):
    import optimistix as optx

    solver = optx.LevenbergMarquardt(rtol=1e-5, atol=1e-5)

    def fit(key, signal):
        def descend(start):
            found = optx.least_squares(residuals, solver, start, signal, max_steps=steps, throw=False).value
            return jax.numpy.nan_to_num(jax.numpy.sum(residuals(found, signal) ** 2), nan=np.inf)

        lower, upper = SINE_BOX
        return jax.vmap(descend)(jax.random.uniform(key, (starts, 4), minval=lower, maxval=upper)).min()

    fits, keys = jax.jit(jax.vmap(fit)), jax.random.split(jax.random.key(0), len(data))
    return lambda: fits(keys, data)


@jax.jit
def vmapped(data, max_evals):
    return jax.vmap(lambda key, y: im.minimize(problem(y), key=key, max_evals=max_evals).fun)(
        np.arange(len(data)), data
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=1024)
    parser.add_argument("--ours", action="store_true", help="leave out Optimistix")
    options = parser.parse_args()
    print_machine()
    truths, data = signals(np.random.default_rng(0), options.fits)
    goals = np.sum((damped_sine(truths.T[..., None], np) - data) ** 2, axis=1)
    calls = {}
    for n in BUDGETS:
        calls[f"study, {n} evaluations"] = lambda n=n: (
            im.study(problem(im.PerRun(data)), key=0, max_evals=n, progress=False).fun
        )
        calls[f"vmap(minimize), {n} evaluations"] = lambda n=n: vmapped(data, n)
    for starts, steps in () if options.ours else STARTS_AND_STEPS:
        calls[f"Optimistix, {starts} starts of {steps} steps"] = optimistix(data, starts, steps)
    print_row(["solver", "first call, s", "seconds", "solved"], header=True)
    for name, call in calls.items():
        first, *later = (seconds(call) for _ in range(4))
        print_row([name, first, float(np.median(later)), f"{np.mean(np.asarray(call()) <= goals):.4f}"])
