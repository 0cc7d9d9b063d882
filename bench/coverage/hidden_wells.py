"""minimum_interval where a second well may hide, in float64.

python -m bench.coverage.hidden_wells [hard] [rough] [landscapes] [wide] [bbob] [--nist FOLDER]

An interval that succeeds either holds the minimum or misses it; the rest are refusals, shown by status.
"""

import argparse
import collections

import jax
import jax.numpy as jnp
import numpy as np

import infimum as im
from bench.support.common import print_machine, print_row
from bench.support.ordinary import lennard_jones

MOST_WELLS = 30


def report(name, pairs):
    """``pairs`` holds each interval with the true minimum, and how far that is known."""
    outcomes, costs = collections.Counter(), []
    for found, least, slack in pairs:
        holds = found.lower - slack <= least <= found.upper + slack
        outcomes["held" if holds else "missed"] += bool(found.success)
        outcomes[im.Status(int(found.status)).name] += not found.success
        costs.append(int(found.nfev))
    refusals = ", ".join(f"{n} {status}" for status, n in outcomes.items() if n and status.isupper())
    print_row([name, len(costs), outcomes["held"], outcomes["missed"], refusals, float(np.median(costs))])


def repeated(problem, least, runs, slack=0.0, tol=1e-3):
    return [(im.minimum_interval(problem, key=key, tol=tol), least, slack) for key in range(runs)]


def hard():
    def bowls(x, steepness):
        return jnp.minimum(jnp.sum((x - 2) ** 2), steepness * jnp.sum((x + 2) ** 2) - 1)

    for dim, steepness in ((8, 4.0), (10, 3.0)):
        report(f"two bowls, {dim}", repeated(im.Problem(bowls, im.Box(np.full(dim, -5), 5), steepness), -1, 16))
    atoms = im.Problem(lennard_jones, im.Box(np.full(18, -1.5), 1.5))
    report("6 Lennard-Jones atoms", repeated(atoms, -12.712062, 2, 1e-6))


def rough():
    def square(v):
        return jnp.sum(v**2)

    def shapes(x, case):
        rippled = 1.5 * square(x - 0.5) + 0.01 * jnp.sum(1 - jnp.cos(300 * (x - 0.5))) - 0.01
        edged = jnp.where(jnp.sum(x) > 4, jnp.nan, jnp.minimum(square(x + 0.3), square(x - 0.7) - 0.33))
        return jnp.array([jnp.minimum(square(x + 0.3), rippled), edged, jnp.minimum(square(x), 1)])[case]

    for case, (name, least) in enumerate([("ripples", -0.01), ("an edge of NaN", -0.01), ("a plateau on top", 0)]):
        report(name, repeated(im.Problem(shapes, im.Box(-np.ones(8), 1), case), least, 8, 1e-12))


def wells(x, centres, steepness, floors):
    return jnp.min(steepness * jnp.sum((x[..., None, :] - centres) ** 2, axis=-1) + floors, axis=-1)


def landscapes():
    """The least of 2 to 30 bowls, kept if the lowest is the least on at least 1% of the box."""
    rng, pairs = np.random.default_rng(0), []
    while len(pairs) < 200:
        dim, count = 4 + 2 * (len(pairs) // 40), rng.integers(2, MOST_WELLS + 1)
        centres, steepness = rng.uniform(-4, 4, (MOST_WELLS, dim)), np.exp(rng.uniform(0, 1.5, MOST_WELLS))
        floors = np.where(np.arange(MOST_WELLS) < count, np.append(0, rng.uniform(0.1, 10, MOST_WELLS - 1)), 1e9)
        heights = steepness * np.sum((rng.uniform(-5, 5, (4000, 1, dim)) - centres) ** 2, axis=-1) + floors
        if np.mean(heights.argmin(axis=1) == 0) >= 0.01:
            problem = im.Problem(wells, im.Box(np.full(dim, -5), 5), (centres, steepness, floors))
            pairs.append((im.minimum_interval(problem, key=len(pairs), tol=1e-3), 0, 0))
    report("random landscapes", pairs)


def wide(dim=50):
    tilt = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0] * np.geomspace(1, 3, dim)
    problem = im.Problem(lambda x: jnp.sum(((x - 0.3) @ tilt) ** 2), im.Box(np.full(dim, -5), 5))
    report(f"tilted quadratic, {dim}", repeated(problem, 0, 3))


def bbob():
    import cocoex

    current = []
    fun = im.on_host(lambda x: [current[-1](point) for point in x], vectorized=True)
    problem, pairs = im.Problem(fun, im.Box(np.full(5, -5), 5)), []
    for number in range(1, 25):
        current.append(cocoex.BareProblem("bbob", number, 5, 1))
        pairs.append((im.minimum_interval(problem, key=0, tol=1e-3, max_evals=10**7), current[-1].best_value(), 1e-11))
    report("bbob, 5", pairs)


def nist(folder):
    from bench.quality.nist import read

    pairs = {
        fit.name: repeated(fit.problem(True), fit.least, 2, 1e-9 * fit.least, 1e-3 * fit.least) for fit in read(folder)
    }
    report("NIST", [pair for found in pairs.values() for pair in found])
    report("of which Thurber", pairs["Thurber"])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--nist", metavar="FOLDER")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_machine()
    print_row(["problem", "runs", "held", "missed", "refused", "median evaluations"], header=True)
    parts = {part.__name__: part for part in (hard, rough, landscapes, wide, bbob)}
    for name in options.parts or ([] if options.nist else parts):
        parts[name]()
    if options.nist:
        nist(options.nist)
