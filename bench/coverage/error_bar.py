"""The coverage, width and cost of minimum_interval, beside pure random search at the same cost.

python -m bench.coverage.error_bar [--runs 400] [--ours] [--x64] [--levels]

--levels adds the coverage with challenge=False at 0.5, 0.8 and 0.95.
"""

import argparse
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np

import infimum as im
from bench.support.common import CORES, print_machine, print_row, seconds

LEVELS = 0.5, 0.8, 0.95


def cases():
    """Each problem with its minimum and its true tail index."""
    known = {
        "Shekel 5": im.problems.shekel(5),
        "Hartmann 6": im.problems.hartmann(6),
        "Rastrigin 4": im.problems.rastrigin(4),
        "Rosenbrock 4": im.problems.rosenbrock(4),
        "sphere 10": im.problems.sphere(10),
        "cone 4": im.problems.cone(4),
    }
    box, simplex = im.Box(-np.ones(4), 1), im.Polytope(A_eq=[np.ones(5)], b_eq=[1], lower=0)
    return {name: (p, p.minimum, p.tail_index) for name, p in known.items()} | {
        "quartic 4": (im.Problem(lambda x: jnp.sum(x**4), box), 0, 1),
        "linear, simplex 4": (im.Problem(lambda x: x @ jnp.arange(1.0, 6), simplex), 1, 4),
        "face of a box 4": (im.Problem(lambda x: (x[0] - 2) ** 2 + jnp.sum(x[1:] ** 2), box), 1, 2.5),
    }


def intervals(problem, runs, **options):
    """One interval for each key, from a thread a core."""
    with ThreadPoolExecutor(CORES) as pool:
        found = list(pool.map(lambda key: im.minimum_interval(problem, key=key, **options), range(runs)))
    return jax.tree.map(lambda *leaves: np.array(leaves, float), *found)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--ours", action="store_true", help="leave out pure random search")
    parser.add_argument("--levels", action="store_true")
    parser.add_argument("--x64", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", options.x64)
    print_machine()
    names = (
        "problem",
        "success",
        "coverage",
        "width",
        "index (true)",
        "evaluations",
        "seconds",
        "PRS coverage",
        "PRS width",
    )
    print_row(names[: 7 if options.ours else None] + LEVELS * options.levels, header=True)
    for name, (problem, minimum, index) in cases().items():
        im.minimum_interval(problem, key=0, tol=1e-4)
        time = seconds(lambda: im.minimum_interval(problem, key=1, tol=1e-4))  # noqa: B023
        found = intervals(problem, options.runs, tol=1e-4)
        good, cost = found.success > 0, int(np.median(found.nfev))
        covers, width = (found.lower <= minimum) & (minimum <= found.upper), found.upper - found.lower
        row = [
            name,
            good.mean(),
            covers[good].mean(),
            np.median(width),
            f"{np.nanmedian(found.tail_index):.2f} ({index})",
            f"{cost:,}",
            time,
        ]
        if not options.ours:
            plain = im.study(
                problem, im.PureRandomSearch(), key=0, runs=128, max_evals=cost, keep=5, tile=64, progress=False
            )
            guess = im.estimate_minimum(plain.smallest, tail_index=index)
            row += [np.mean(guess.lower <= minimum), np.median(guess.upper - guess.lower)]
        for level in LEVELS * options.levels:
            bare = intervals(problem, options.runs, tol=1e-4, level=level, challenge=False)
            row.append(((bare.lower <= minimum) & (minimum <= bare.upper))[bare.success > 0].mean())
        failures = {im.Status(int(code)).name for code in found.status[~good]}
        print_row(row + sorted(failures))
