"""CEC 2006's g01 to g13 as a plain Region over a Box, beside multistart SLSQP, in float64.

python -m bench.quality.constrained [NUMBER ...] [--keys 3] [--count NUMBER ...]

A run has 20,000 evaluations, and is solved within 1e-4 of the best known value, relatively above 1. The
problems are pymoo's, traced through jax.numpy. Constraint calls are counted in a second run of the first key.
"""

import argparse
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from pymoo.problems import get_problem
from pymoo.problems.single import g
from scipy import optimize

import infimum as im
from bench.support.common import print_machine, print_row

BUDGET = 20_000


def parts(known, x):
    """The objective, inequalities and equalities at a traced x."""
    if isinstance(known, g.G12):  # pymoo's loop over 729 balls would be unrolled.
        nearest = jnp.clip(jnp.round(x), 1, 9)
        return {"F": -1 + jnp.sum((x - 5) ** 2)[None] / 100, "G": jnp.sum((x - nearest) ** 2)[None] - 0.0625}
    out = {}
    with mock.patch.object(g, "anp", jnp):
        known._evaluate(x[None], out)
    return {name: jnp.ravel(jnp.asarray(value)) for name, value in out.items()}


def problem(known, on_call=None):
    def part(name, is_counted=False):
        def function(x):
            if is_counted and on_call:
                x = jax.pure_callback(on_call, x, x, vmap_method="broadcast_all")
            return parts(known, x)[name]

        return function

    constraints = part("G", True) if known.n_ieq_constr else None
    equalities = part("H", constraints is None) if known.n_eq_constr else None
    return im.Problem(part("F"), im.Region(im.Box(known.xl, known.xu), constraints, equalities=equalities))


def slsqp(known, goal, seed):
    """Evaluations and constraint calls until a descent ends feasible and below the goal, or None."""
    rng, counts, read = np.random.default_rng(seed), {"F": 0, "G": 0, "H": 0}, jax.jit(lambda x: parts(known, x))

    def part(name, sign=1):
        def function(x):
            counts[name] += 1
            return sign * np.asarray(read(x)[name])

        return function

    kinds = [("ineq", part("G", -1))] * (known.n_ieq_constr > 0) + [("eq", part("H"))] * (known.n_eq_constr > 0)
    options = {"bounds": optimize.Bounds(known.xl, known.xu), "constraints": [{"type": t, "fun": f} for t, f in kinds]}
    while counts["F"] < BUDGET:
        start = rng.uniform(known.xl, known.xu)
        end = read(optimize.minimize(lambda x: part("F")(x)[0], start, method="SLSQP", tol=1e-10, **options).x)
        if end["F"][0] <= goal and np.all(end.get("G", 0) <= 1e-6) and np.all(np.abs(end.get("H", 0)) <= 1e-6):
            return counts["F"], max(counts["G"], counts["H"])
    return None


def row(number, keys, counts):
    known, calls = get_problem(f"g{number}"), []
    least = float(known.pareto_front().ravel()[0])
    options = {"max_evals": BUDGET, "target": least + 1e-4 * max(abs(least), 1)}
    began, ours = time.perf_counter(), problem(known)
    results = [im.minimize(ours, key=0, **options)]
    first = time.perf_counter() - began
    results += [im.minimize(ours, key=key, **options) for key in keys[1:]]
    later = (time.perf_counter() - began - first) / max(len(keys) - 1, 1)
    if counts:
        counted = problem(known, lambda x: (calls.append(x.size // known.n_var), x)[1])
        preparing = sum(calls)
        im.minimize(counted, key=0, **options)
    theirs = [found for key in keys if (found := slsqp(known, options["target"], key))]
    cells = [sum(bool(r.success) for r in results), int(np.median([r.nfev for r in results]))]
    cells += [f"{preparing:,} + {sum(calls) - preparing:,}" if counts else "", first, later, len(theirs)]
    return [f"g{number:02}", *cells, *(np.median(theirs, axis=0).astype(int) if theirs else ["not solved"] * 2)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", type=int, nargs="*", default=range(1, 14))
    parser.add_argument("--keys", type=int, default=3)
    parser.add_argument("--count", type=int, nargs="*", default=range(1, 14), help="whose constraint calls to count")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_machine()
    names = "solved", "evaluations", "constraint calls"
    print_row(["problem", *names, "first call, s", "later, s", *(f"SLSQP: {name}" for name in names)], header=True)
    for number in options.numbers:
        print_row(row(number, range(options.keys), number in options.count))
