"""Checks and times the library on the default device, and prints tables for docs/gpu.md.

python bench/gpu.py [--small]

It needs only JAX, optax, SciPy and tqdm, and not even an installed infimum. It begins nothing new after 6.5 minutes,
and ends itself before 8. It fails if a check does, or is not reached. --small is a rehearsal for a CPU: the same calls
with few runs, and with an accelerator's variant of the loops.
"""

import argparse
import faulthandler
import functools
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
sys.path.insert(0, str(Path(__file__).parents[1] / "src"))
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # A second process needs the device too.

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import infimum as im
from bench.support.common import print_machine, print_row, race
from bench.support.plain import plain_hit_and_run, plain_random_search
from infimum.base.settings import branch_free

LAST_START, END = 390, 470
# A mean may be this many standard errors from its exact value.
ERRORS = 4
QUIET = {"key": 0, "progress": False}
BOWL = im.Problem(lambda x: jnp.sum(x**2 - jnp.cos(9 * x)), im.Box(-np.ones(3), 1))


def mean_is(exact, values):
    mean, error = np.mean(values, dtype=float), np.std(values, dtype=float) / len(values) ** 0.5
    return f"{exact:.5g}", f"{mean:.5g} ± {error:.1g}", abs(mean - exact) <= ERRORS * error


def is_near(exact, found, tolerance):
    return f"{exact:.5g}", f"{float(found):.5g}", abs(found - exact) <= tolerance


def is_inside(exact, lower, upper, width):
    return f"{exact:.5g}", f"{lower:.6g} to {upper:.6g}", lower <= exact <= upper <= lower + width


def laws(runs, study):
    """By name, a call that gives the exact value, what was found, and whether they agree."""

    def blind():
        cube = im.Problem(jnp.max, im.Box(np.zeros(5), 1))
        return study(cube, im.PureRandomSearch(), runs=runs, max_evals=10**4, target=0.5)

    def adaptive():  # Each step multiplies the volume by a uniform number, so the count is Poisson.
        ball = im.problems.spherical_program(4)
        return study(ball, im.PureAdaptiveSearch(sampler="rejection"), runs=runs, max_evals=10**4, target=0.5).nit

    def one_step():  # From the edge of the unit disc, the chord lies at |sin| of a uniform angle from the centre.
        disc = im.problems.spherical_program(2)
        return study(disc, im.ImprovingHitAndRun(), runs=runs, max_evals=2, x0=[1.0, 0.0]).fun ** 2

    def in_ball():
        return np.sum(np.asarray(im.sample(im.Ball(np.zeros(4), 1), 0, runs)) ** 2, axis=1)

    def chains():
        return np.asarray(im.HitAndRun(im.Box(np.zeros(3), 1)).chains(0, runs // 16, 100))[:, -1, 0] ** 2

    def rare():
        disc = im.problems.spherical_program(2)
        risk, exact = im.failure_probability(disc, im.PureRandomSearch(), target=0.5, max_evals=60, **QUIET), 0.75**60
        return is_near(exact, risk.value, ERRORS * risk.stderr)

    return {
        "`study`: hitting time of pure random search": lambda: mean_is(32, blind().nfev),
        "`study`: volume below its first hit": lambda: mean_is(0.5, (blind().fun / 0.5) ** 5),
        "`study`: steps of pure adaptive search": lambda: mean_is(1 + 4 * np.log(2), adaptive()),
        "`study`: squared radius after a step of Hit-and-Run": lambda: mean_is(2 / 3, one_step()),
        "`sample`: squared radius in a ball": lambda: mean_is(2 / 3, in_ball()),
        "`HitAndRun.chains`: a squared coordinate in a cube": lambda: mean_is(1 / 3, chains()),
        "`failure_probability`": rare,
    }


def answers(runs, study):
    """The same for the other entry points."""
    t = np.linspace(0, 5, 40)
    y = 3 * np.exp(-t) + 0.05 * np.random.default_rng(0).normal(size=(64, 40))
    decay, limits = im.sum_of_squares(lambda p, y: p[0] * jnp.exp(-p[1] * t) - y), im.Box([0, 0], [9, 9])
    best, spread = optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t), t, y[0], [3, 1])

    def solved(problem=BOWL, key=0):
        return im.minimize(problem, key=key, max_evals=4000).fun

    def outside_a_ball():
        region = im.Region(BOWL.domain, lambda x: 0.25 - x @ x)
        return im.minimize(im.Problem(lambda x: x @ x, region), im.SolisWets(), key=0, max_evals=2000).fun

    def derivative():
        def least(most):
            problem = im.Problem(lambda x: (x - 3) ** 2, im.Box(0.0, most))
            return im.minimize(problem, im.SolisWets(), key=0, max_evals=500).fun

        return jax.grad(least)(2.0)

    def fitted():
        return study(im.Problem(decay, limits, (im.PerRun(y),)), max_evals=1000).x[0, 1]

    def profile():  # The model is nearly linear, so the half width is nearly that of Student's interval.
        lower, upper = im.profile_intervals(im.Problem(decay, limits, (y[0],)), best, key=0, starts=2)
        return is_near(stats.t.ppf(0.975, 38) * spread[1, 1] ** 0.5, (upper[1] - lower[1]) / 2, 1e-3)

    def interval():
        found = im.minimum_interval(BOWL, key=0, tol=1e-3)
        return is_inside(-3, found.lower, found.upper, 1e-3)

    def proved():
        proof = im.prove_minimum(im.problems.branin(), key=0, tol=1e-4, max_evals=0)
        return is_inside(5 / (4 * np.pi), proof.lower, proof.upper, 1e-4)

    def compared():
        methods = {"local": im.SolisWets(), "blind": im.PureRandomSearch()}
        done = im.benchmark({"sphere": im.problems.sphere(3)}, methods, max_evals=999, **QUIET)
        return done.compare("local", "blind").value

    def loaded():
        walk = "im.study(im.problems.sphere(3), im.SolisWets(), key=0, runs=64, max_evals=9, progress=False).fun.sum()"
        script = f"import infimum as im, jax; jax.stages.Lowered.compile = None; print(float({walk}))"
        with branch_free(False):
            here = eval(walk)
        return is_near(here, float(subprocess.check_output([sys.executable, "-c", script], timeout=60)), 0)

    on_host = im.Problem(im.on_host(lambda x: np.sum(x * x - np.cos(9 * x))), BOWL.domain)
    errors = im.Problem(decay, limits, (y[0],)), best
    return {
        "`minimize`": lambda: is_near(-3, solved(), 1e-4),
        "`minimize` of `on_host`": lambda: is_near(-3, solved(on_host), 1e-4),
        "`minimize` in a `Region`": lambda: is_near(0.25, outside_a_ball(), 1e-3),
        "`jit(vmap(minimize))`, the median": lambda: is_near(
            -3, np.median(jax.jit(jax.vmap(lambda key: solved(key=key)))(np.arange(runs // 256))), 1e-4
        ),
        "`grad` of `minimize`": lambda: is_near(-2, derivative(), 1e-3),
        "`study` of fits, a rate": lambda: is_near(best[1], fitted(), 1e-3),
        "`standard_errors`": lambda: is_near(spread[1, 1] ** 0.5, im.standard_errors(*errors)[1], 1e-4),
        "`profile_intervals`, half the width": profile,
        "`minimum_interval`": interval,
        "`prove_minimum`": proved,
        "`benchmark`, a sure win": lambda: is_near(1, compared(), 0),
        "A second process, which may not compile": loaded,
    }


def timings(runs, widths, evals):
    """By name, a call that gives the width of a tile, and nanoseconds an evaluation for ``study`` and for its peer."""
    sphere, rastrigin = im.Problem(lambda x: jnp.sum(x**2), im.Box(np.full(10, -10), 10)), im.problems.rastrigin(10)
    box = rastrigin.domain.lower, rastrigin.domain.upper

    def fun(x, _=None):
        return rastrigin.fun(x, *rastrigin.args)

    def beside(peer, width, problem, method, **options):
        def ours():
            return im.study(problem, method, runs=runs, max_evals=evals, tile=width, **options, **QUIET).nfev.sum()

        own, *theirs = race({"ours": ours} | ({"theirs": peer()} if peer else {}), rounds=3).values()
        return width or "its own choice", own, *([theirs[0], theirs[0] / own] if peer else ["", ""])

    def evosax():
        from bench.speed.solver import evosax_cma
        from bench.support.ordinary import Objective

        return evosax_cma(Objective(fun, *box, None), np.zeros(runs // 16), evals)

    # A peer has all its runs side by side, as its user would have them.
    walks, blind = plain_hit_and_run(10, runs, evals), plain_random_search(fun, *box, runs, evals)
    cases = {
        "Improving Hit-and-Run | plain JAX": (
            lambda: walks,
            sphere,
            im.ImprovingHitAndRun(),
            {"x0": 10 * np.eye(10)[0]},
        ),
        "Pure random search | plain JAX": (lambda: blind, rastrigin, im.PureRandomSearch(), {}),
    }
    for width in widths:
        for name, (peer, problem, method, options) in cases.items():
            yield name, lambda args=(peer, width, problem, method), options=options: beside(*args, **options)
    has_evosax = importlib.util.find_spec("evosax") is not None
    name = "The default | " + ("evosax's CMA-ES" if has_evosax else "evosax is missing")
    yield name, lambda: beside(has_evosax and evosax, widths[0], rastrigin, None)


def table(header, rows, last_start):
    """Print a row for each call, and return the names of those that failed. One failure hides no other."""
    failed = []
    print_row([*header, "Seconds"], header=True)
    for name, call in rows:
        began = time.monotonic()
        try:
            cells = call() if began < last_start else ["not reached", False]
        except Exception:
            traceback.print_exc()
            cells = ["raised", False]
        if isinstance(cells[-1], bool | np.bool_ | jax.Array):
            failed += [] if cells[-1] else [name]
            cells = [*cells[:-1], "yes" if cells[-1] else "**no**"]
        print_row([name, *cells, time.monotonic() - began])
    return failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    is_small = parser.parse_args().small
    last_start = np.inf if is_small else time.monotonic() + LAST_START
    if not is_small:
        faulthandler.dump_traceback_later(END, exit=True)
    runs, timed = (2**12, (256, [64], 64)) if is_small else (2**20, (2**18, [None, 2**12, 2**14, 2**16, 2**18], 1024))
    study = functools.partial(im.study, tile=256 if is_small else None, **QUIET)
    print_machine()
    print(f"{jax.devices()[0].device_kind}. Seconds include compilation.")
    with tempfile.TemporaryDirectory() as store, branch_free(is_small):
        os.environ.update(INFIMUM_CACHE=store, PYTHONPATH=sys.path[0])
        failures = table(["Law", "Exact", "Found", "Agrees"], laws(runs, study).items(), last_start)
        header = ["Method", "Peer", "Runs in a tile", "ns an evaluation", "The peer's", "Times as fast"]
        failures += table(header, timings(*timed), last_start)
        failures += table(["Answer", "Expected", "Found", "Agrees"], answers(runs, study).items(), last_start)
    sys.exit(f"Failed: {'; '.join(failures)}" if failures else 0)
