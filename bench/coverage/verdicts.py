"""How often `compare` tells a method from itself on other keys, and how often the band of `ecdf` misses.

python -m bench.coverage.verdicts [--copies 40] [--instances 15] [--trials 4000]

Each copy of Solis-Wets has its own name, and so its own keys. All run on the same instances of COCO's 24 functions.
Studies are independent, so a trial draws some functions, and two of the copies for each.
"""

import argparse

import jax
import numpy as np

import infimum as im
from bench.support.common import print_row

EVALS = (10, 30, 100, 300)


def misses(found, value):
    return (value < found.lower) | (found.upper < value)


def trial(done, means, size, rng):
    part = done.select(rng.choice(done.problems, size, replace=False))
    drawn = {f: rng.choice(done.methods, 2, replace=False) for f in part.problems}
    part._studies = {(f, side): done[f, drawn[f][side]] for f in part.problems for side in (0, 1)}
    mean = np.mean([means[f] for f in part.problems], axis=0)
    return misses(part.compare(0, 1), 0.5), misses(part.ecdf(0, EVALS), mean).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--copies", type=int, default=40)
    parser.add_argument("--instances", type=int, default=15)
    parser.add_argument("--trials", type=int, default=4000)
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    suite = {f: im.problems.bbob(f, 2, im.PerRun(np.arange(1, given.instances + 1))) for f in range(1, 25)}
    done = im.benchmark(suite, dict.fromkeys(range(given.copies), im.SolisWets()), key=0, max_evals=300, progress=False)
    means = {f: np.mean([done.select([f]).ecdf(m, EVALS).value for m in done.methods], axis=0) for f in suite}
    print_row(["Problems pooled", "compare excludes 0.5", "The band of ecdf misses"], True)
    rng = np.random.default_rng(0)
    for size in (1, 4, 24):
        shares = np.mean([trial(done, means, size, rng) for _ in range(given.trials)], axis=0)
        print_row([size, *(f"{share:.1%}" for share in shares)])
