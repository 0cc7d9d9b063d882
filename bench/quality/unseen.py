"""The default on ESA's trajectories and CEC 2022, beside ARRDE, BiteOpt and cma, in float64.

python -m bench.quality.unseen [gtop] [cec] [--seeds 10]

Each figure is the chance that a run of ours ends below a run of the peer, at equal evaluations.
"""

import argparse

import jax
import numpy as np
from scipy.optimize import Bounds

from bench.support.common import print_machine, print_row
from bench.support.lockstep import best_values, cec, chance_below, trajectory

BUDGETS = 100, 2000


def arrde(rows, case, budget, seed):
    import minionpy

    bounds = list(zip(case.lower, case.upper, strict=True))
    minionpy.Minimizer(
        lambda points: rows(points).tolist(), bounds, algo="ARRDE", maxevals=budget, seed=seed
    ).optimize()


def biteopt(rows, case, budget, seed):
    from fcmaes import bitecpp

    options = {"max_evaluations": budget, "M": 1, "stall_criterion": 1, "rg": np.random.default_rng(seed)}
    bitecpp.minimize(lambda x: rows([x])[0], Bounds(case.lower, case.upper), **options)


def cma_es(rows, case, budget, seed):
    import cma

    rng, options = np.random.default_rng(seed), {"bounds": [0, 1], "verbose": -9, "seed": seed, "maxfevals": budget}

    def scaled(points):
        return rows(case.lower + np.array(points) * (case.upper - case.lower)).tolist()

    cma.fmin2(None, lambda: rng.random(len(case.lower)), 0.2, options, parallel_objective=scaled, restarts=9)


def least_values(peer, case, budget, seed):
    """After each evaluation. They are counted here, since the peers overshoot, and may end early."""
    seen = []

    def rows(points):
        seen.extend(values := case.rows(np.array(points)))
        return values

    while len(seen) < budget:
        peer(rows, case, budget - len(seen), 1 + int(seed) + 1000 * len(seen))
    return np.fmin.accumulate(seen[:budget])


def compare(cases, seeds):
    """A row of chances for each case."""
    ends = [budget * len(cases[0].lower) for budget in BUDGETS]
    for case, ours in zip(cases, best_values(cases, seeds, ends[-1]), strict=True):
        # ARRDE plans by its budget. The others, like ours, need not know it, so one run serves both.
        planned = [np.array([least_values(arrde, case, end, seed)[-1] for seed in seeds]) for end in ends]
        others = [np.array([least_values(peer, case, ends[-1], seed) for seed in seeds]) for peer in (biteopt, cma_es)]
        row = [
            chance_below(ours[:, end - 1], theirs)
            for end, own in zip(ends, planned, strict=True)
            for theirs in (own, *(curves[:, end - 1] for curves in others))
        ]
        print_row([case.name, *row])
        yield row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", default=["gtop", "cec"])
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_machine()
    suites = {
        "gtop": lambda: [[trajectory(name)] for name in ("Cassini1", "Gtoc1", "Messenger")],
        "cec": lambda: [[cec(2022, number) for number in range(1, 13)]],
    }
    for suite in options.suites:
        print_row(["", *(f"{peer}, {n} d" for n in BUDGETS for peer in ("ARRDE", "BiteOpt", "cma"))], header=True)
        rows = [row for cases in suites[suite]() for row in compare(cases, np.arange(options.seeds))]
        print_row(["mean", *np.mean(rows, axis=0).tolist()])
