"""How often each interval holds the truth, in simulated samples whose truth is known."""

import argparse
import warnings

import numpy as np
from scipy import stats

import infimum as im
from bench.support.common import print_row
from infimum import inference

SIZES = (5, 15, 100, 1000)
RANDOM = np.random.default_rng(0)
# Laws of a hitting time. The last is quick four times in ten, and otherwise a hundred times slower.
BELL, MEMORYLESS, HEAVY = stats.gamma(20, scale=5), stats.expon(scale=100), stats.lognorm(1, scale=100)


class TwoSpeeds:
    def rvs(self, size, random_state):
        return BELL.rvs(size, random_state=random_state) * np.where(random_state.random(size) < 0.4, 1, 100)

    def sf(self, t):
        return 0.4 * BELL.sf(t) + 0.6 * BELL.sf(t / 100)


def runs(law, n, budget=np.inf):
    times = law.rvs(size=n, random_state=RANDOM)
    return inference.RunLengths(np.minimum(times, budget), times <= budget)


def cost(law, limit):
    """The exact expected cost of restarting after ``limit``."""
    grid = np.linspace(0, limit, 2001)
    return np.trapezoid(law.sf(grid), grid) / (1 - law.sf(limit))


def mean_of(law):
    return lambda n: (inference.mean(law.rvs(size=n, random_state=RANDOM)), law.mean())


def share_of(chance):
    return lambda n: (inference.mean(RANDOM.random(n) < chance(n)), chance(n))


def running_time(chance, budget=1000):
    def case(n):
        hit = RANDOM.random(n) < chance(n)
        times = inference.RunLengths(np.where(hit, RANDOM.gamma(20, 5, n), 1000), hit, budget)
        return times.expected_running_time(), 100 + 1000 * (1 / chance(n) - 1)

    return case


def restart(law, budget):
    def case(n):
        found = runs(law, n, budget).best_restart()
        return found.cost, cost(law, found.evals)

    return case


def fit(stated, scatter, power=False):
    """A line through four points, whatever n. Each is a mean of n runs, and lies off the line by ``scatter`` errors."""

    def case(n):
        x = np.array([2.0, 4, 8, 16])
        truth = x**1.5 if power else 3 * x
        spread = 0.2 * truth if power else np.ones(4)
        points = inference.mean(
            truth + spread * (RANDOM.normal(size=(n, 4)) + scatter * RANDOM.normal(size=4) / n**0.5)
        )
        found = (inference.power_fit if power else inference.linear_fit)(
            x, points.value, points.stderr if stated else None
        )
        return found[0], 1.5 if power else 3

    return case


CASES = {
    "`mean` of a normal law": mean_of(stats.norm()),
    "`mean` of an exponential law": mean_of(MEMORYLESS),
    "`mean` of a lognormal law, σ = 1": mean_of(HEAVY),
    "`mean` of events of chance 0.3": share_of(lambda n: 0.3),
    "`mean` of events of chance 1/n": share_of(lambda n: 1 / n),
    "Mean time, bell-shaped": lambda n: (runs(BELL, n).mean(), 100),
    "Mean time, exponential": lambda n: (runs(MEMORYLESS, n).mean(), 100),
    "Mean time, lognormal": lambda n: (runs(HEAVY, n).mean(), HEAVY.mean()),
    "Median time, 22% censored": lambda n: (runs(MEMORYLESS, n, 150).quantile(0.5), MEMORYLESS.median()),
    "`certain_by(0.01)`": lambda n: (runs(MEMORYLESS, n).certain_by(0.01), MEMORYLESS.ppf(0.99)),
    "`distribution` at a share of 0.17/n": lambda n: (
        runs(MEMORYLESS, n).distribution(MEMORYLESS.ppf(0.17 / n)),
        0.17 / n,
    ),
    "Running time, 20% hit": running_time(lambda n: 0.2),
    "Running time, 2 hits expected": running_time(lambda n: 2 / n),
    "Running time, exponential, 22% censored": lambda n: (runs(MEMORYLESS, n, 150).expected_running_time(), 100),
    "Running time, 1 miss expected": running_time(lambda n: 1 - 1 / n),
    "The same, with no `budget` given": running_time(lambda n: 1 - 1 / n, None),
    "`best_restart`, exponential": restart(MEMORYLESS, 1000),
    "`best_restart`, two speeds": restart(TwoSpeeds(), 20_000),
    "`linear_fit` from the scatter": fit(False, 0),
    "`power_fit` with `stderr`": fit(True, 0, power=True),
    "`linear_fit`, points 2 errors off the line": fit(True, 2),
    "`linear_fit`, points 10 errors off the line": fit(True, 10),
}


def held(case, n, repeats):
    """The shares of samples whose interval holds the truth, and whose value is within 1.96 errors of it."""
    found, truth = zip(*(case(n) for _ in range(repeats)), strict=True)
    (value, stderr, lower, upper), truth = np.array(found, float).T, np.array(truth)
    return np.mean((lower <= truth) & (truth <= upper)), np.mean(np.abs(value - truth) <= 1.96 * stderr)


def minimum_held(n, repeats, **options):
    found = im.estimate_minimum(RANDOM.random((repeats, n)) ** (1 / 2.5), **options)
    return np.mean((found.lower <= 0) & (found.upper >= 0))


def band_held(n, repeats):
    """The chance that one more run lies in the band that ``plot.convergence`` draws from ``Study.convergence``."""
    return np.mean(np.diff(np.quantile(RANDOM.random((repeats, n)), [0.1, 0.9], axis=1, method="nearest"), axis=0))


def optimism(law, budget, n, repeats):
    """Median ratios: of the least estimate on all runs to the least true cost; and for ``best_restart``, of its
    estimate to its true cost, and of that to the least."""
    best, rows = min(cost(law, limit) for limit in np.geomspace(50, budget, 200)), []
    for _ in range(repeats):
        times = runs(law, n, budget)
        naive = min(np.minimum(times.evals, t).sum() / np.sum(times.evals <= t) for t in times.evals[times.hit])
        found = times.best_restart()
        true = cost(law, found.evals)
        rows.append([naive / best, found.cost.value / true, true / best])
    return np.median(rows, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=2000)
    repeats = parser.parse_args().repeats
    warnings.filterwarnings("ignore", "Lack of fit")
    print_row(["Interval", *(f"n = {n:,}" for n in SIZES)], header=True)
    for name, case in CASES.items():
        print_row([name, *("{:.0f} ({:.0f})".format(*100 * np.array(held(case, n, repeats))) for n in SIZES)])
    for name, measure in {
        "`estimate_minimum`, index known": lambda n: minimum_held(n, repeats, tail_index=2.5),
        "`estimate_minimum`, two-sided, index unknown": lambda n: minimum_held(n, repeats, two_sided=True),
        "The 80% band of `plot.convergence`": lambda n: band_held(n, repeats),
    }.items():
        print_row([name, *(f"{100 * measure(n):.0f}" for n in SIZES)])
    print_row(
        ["100 runs", "Least estimate / least cost", "Our estimate / its cost", "Its cost / least cost"], header=True
    )
    for name, law, budget in [("exponential", MEMORYLESS, 1000), ("two speeds", TwoSpeeds(), 20_000)]:
        print_row([name, *optimism(law, budget, 100, repeats // 4)])


if __name__ == "__main__":
    main()
