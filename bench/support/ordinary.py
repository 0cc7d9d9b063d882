"""Five ordinary objectives, each of x and of data that may differ by run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import infimum as im

TIMES = np.linspace(0, 4, 40, dtype=np.float32)
# Amplitude, decay, frequency and phase. The frequency alone has about a dozen wells.
SINE_BOX = np.array([0.2, 0.0, 1.0, -np.pi]), np.array([3.0, 1.0, 20.0, np.pi])
FEATURES = np.random.default_rng(0).normal(size=(250, 20)).astype(np.float32)


class Objective(NamedTuple):
    fun: Any
    lower: Any
    upper: Any
    data: Any  # A function of a generator and the number of runs.

    def problem(self, data):
        return im.Problem(self.fun, im.Box(self.lower, self.upper), (data,))


def damped_sine(p, xp=jnp):
    return p[0] * xp.exp(-p[1] * TIMES) * xp.sin(p[2] * TIMES + p[3])


def signals(rng, runs):
    """True parameters, and noisy signals made from them."""
    truths = SINE_BOX[0] + (SINE_BOX[1] - SINE_BOX[0]) * rng.uniform(0.1, 0.9, (runs, 4))
    noise = 0.05 * rng.normal(size=(runs, len(TIMES)))
    return truths, (damped_sine(truths.T[..., None], np) + noise).astype(np.float32)


def rastrigin(x, shift):
    return jnp.sum((x - shift) ** 2 + 10 - 10 * jnp.cos(2 * np.pi * (x - shift)))


def lotka_volterra(p, goal):
    def euler(state, _):
        prey, hunters = state
        return (prey + 0.05 * prey * (p[0] - p[1] * hunters), hunters + 0.05 * hunters * (p[2] * prey - p[3])), None

    return jnp.sum((jnp.stack(jax.lax.scan(euler, (1.0, 0.5), length=100)[0]) - goal) ** 2)


def lennard_jones(x, size=1.0):
    atoms = x.reshape(-1, 3)
    first, second = np.triu_indices(len(atoms), 1)
    sixth = (size / jnp.sum((atoms[first] - atoms[second]) ** 2, axis=1)) ** 3
    return 4 * jnp.sum(sixth * (sixth - 1))


def uniform(low, high, *shape):
    return lambda rng, runs: rng.uniform(low, high, (runs, *shape)).astype(np.float32)


OBJECTIVES = {
    "Rastrigin (5)": Objective(rastrigin, np.full(5, -5.12), np.full(5, 5.12), uniform(-1, 1, 5)),
    "damped sine (4)": Objective(
        lambda p, y: jnp.mean((damped_sine(p) - y) ** 2), *SINE_BOX, lambda rng, runs: signals(rng, runs)[1]
    ),
    "Lotka–Volterra (4)": Objective(lotka_volterra, np.full(4, 0.1), np.full(4, 2.0), uniform(0.5, 2, 2)),
    "Lennard-Jones (21)": Objective(lennard_jones, np.full(21, -2.0), np.full(21, 2.0), uniform(0.9, 1.1)),
    "softplus (20)": Objective(
        lambda x, bias: jnp.mean(jax.nn.softplus(FEATURES @ x + bias)),
        np.full(20, -3.0),
        np.full(20, 3.0),
        uniform(-1, 1),
    ),
}
