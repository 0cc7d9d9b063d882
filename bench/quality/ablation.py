"""Each special rule of the default against its removal, on problems that played no part in choosing it; in float64.

python -m bench.quality.ablation

Each figure is the chance that a run of the whole default does better than one without the rule.
"""

import importlib

import jax
import numpy as np

from bench.support.common import print_machine, print_row
from bench.support.lockstep import Case, best_values, cec, chance_below, trajectory

# The constants that switch each rule off.
RULES = {
    "Nothing (other seeds)": {},
    "Sweeps along the axes": {"descents._SWEEP_BLOCKS": 1, "descents._REPEATS": 0},
    "Starts shrunk toward 0": {"starts._DECADES": 0.0},
    "More effort for quick descents": {"portfolio._QUICK_SHARE": 0.0, "portfolio._HEAD_START": 0.0},
    "Calling a descent slow": {"descents._QUICK": 10**9},
    "The wait for the first population": {"portfolio._WAIT": 0.0},
    "More effort for what gains": {"portfolio._REWARD": 0.0},
    "Leaving the last digits for later": {"descents._ROUGH": 0.0},
    "Dropping a descent near the best": {"descents._CAPTURE": 0.0},
}


def separable():
    shift, stretch = np.random.default_rng(1).uniform(-1, 1, 10), np.linspace(1, 2, 10)
    terms = {
        "Michalewicz": lambda z: -np.sin(z) * np.sin(np.arange(1, 11) * z**2 / np.pi) ** 20,
        "Alpine": lambda z: np.abs(z * np.sin(3 * z) + 0.1 * z) + 0.1 * z**2,
        "Styblinski-Tang": lambda z: z**4 - 16 * z**2 + 5 * z,
        "waves": lambda z: z**2 / 4 - np.cos(7 * z) - np.cos(11 * z),
    }
    side = np.full(10, 4.0)
    return [Case(name, lambda x, f=f: f(stretch * (x - shift)).sum(1), -side, side) for name, f in terms.items()]


def well_depths(seed):
    return np.random.default_rng(1000 + seed).uniform(1, 2, 12)


def wells(seed):
    """The least of twelve oblong wells."""
    rng = np.random.default_rng(seed)
    centres, steepness, depths = rng.uniform(0.1, 0.9, (12, 4)), rng.uniform(5, 40, (12, 4)), well_depths(seed)

    def rows(x):
        return np.min(-depths / (1 + np.sum(steepness * (x[:, None] - centres) ** 2, axis=2)), axis=1)

    return Case("wells", rows, np.zeros(4), np.ones(4))


def wide_fit(seed):
    """A peak on a level, in bounds that are up to a thousand times too wide."""
    rng, times = np.random.default_rng(seed), np.linspace(0, 10, 25)
    truth = rng.uniform([1, 2, 0.5, 0.5], [5, 8, 2, 2])

    def model(p):
        return p[..., :1] / (1 + ((times - p[..., 1:2]) / p[..., 2:3]) ** 2) + p[..., 3:]

    data = model(truth) + 0.05 * rng.normal(size=25)
    return Case(
        "fit", lambda p: np.sum((model(p) - data) ** 2, axis=1), np.zeros(4), truth * 10 ** rng.uniform(1, 3, 4)
    )


def columns(constants, seeds):
    """For each column, each run's value on each case."""
    rugged = best_values([cec(2014, n) for n in range(1, 31, 2)] + separable(), seeds, 10_000, constants)
    small = best_values([make(seed) for make in (wells, wide_fit) for seed in range(24)], seeds, 2000, constants)
    flight = best_values([trajectory("MessFull")], np.concatenate([seeds + 100 * n for n in range(6)]), 2600, constants)
    waits = np.sum(
        small[:24] > np.array([1e-4 - np.max(well_depths(seed)) for seed in range(24)])[:, None, None], axis=2
    )
    ends = flight[:, :, -1], rugged[:15, :, 999], rugged[:15, :, -1], rugged[15:, :, -1], waits, small[24:, :, -1]
    return [np.round(values, 6) for values in ends]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_machine()
    names = {name: name.split(".") for changes in RULES.values() for name in changes}
    usual = {n: getattr(importlib.import_module(f"infimum.methods.default.{m}"), c) for n, (m, c) in names.items()}

    def without(changes, seeds):
        return columns({f"default.{name}": value for name, value in (usual | changes).items()}, seeds)

    whole = without({}, np.arange(6))
    titles = "Trajectory", "CEC 2014, 100 d", "CEC 2014, 1,000 d", "Separable", "Wells", "Wide fits"
    print_row(["Removed", *titles], header=True)
    for rule, changes in RULES.items():
        pairs = zip(whole, without(changes, np.arange(6, 12)), strict=True)
        print_row([rule, *(round(float(np.mean(list(map(chance_below, *pair)))), 2) for pair in pairs)])
