"""Rare failures: is the interval right, does it agree with counting, and what does it cost?

python -m bench.coverage.rare_failures [coverage] [counting] [cost] [--keys 200] [--runs 2000000] [--repeats 3]
python -m bench.coverage.rare_failures figure    draws docs/rare-failures.png
"""

import argparse
import functools
import sys
from pathlib import Path

import numpy as np

import infimum as im
from bench.support.common import print_machine, print_row, seconds

ROOT = Path(__file__).parents[2]
sys.path.append(str(ROOT / "tests" / "studies"))  # For the exact laws, which the tests use too.

failure = functools.partial(im.failure_probability, progress=False)
study = functools.partial(im.study, key=1, progress=False)
BOWL = {"problem": im.problems.sphere(5), "method": im.SolisWets(), "target": 1e-6}


def coverage(options: argparse.Namespace) -> None:
    """How often the 95% interval holds an exact chance, and the mean of the estimates over it."""
    from exact_tails import laws

    print_row(["Search", "Exact chance", "Intervals that hold", "Mean estimate / exact", "Reached rtol"], header=True)
    for name, law in laws().items():
        budgets, exact = law.at(1e-3, 1e-8, 1e-12)
        found = [failure(**law.arguments, key=key, max_evals=budgets, rtol=options.rtol) for key in range(options.keys)]
        holds = np.sum([(risk.lower <= exact) & (exact <= risk.upper) for risk in found], axis=0)
        ratio, met = im.inference.mean([risk.value / exact for risk in found]), sum(risk.success for risk in found)
        for chance, count, mean, error in zip(exact, holds, ratio.value, ratio.stderr, strict=True):
            print_row([name, f"{chance:.1e}", f"{count} of {options.keys}", f"{mean:.3f} ± {error:.3f}", met])


def counting(options: argparse.Namespace) -> None:
    """Beside a plain study, at the budgets where it still sees 300 failures, and 30."""
    cases = {
        "Solis–Wets, sphere 5": (BOWL, 1),
        "The default, Shekel 5": ({"problem": im.problems.shekel(5), "target": -10.15}, 10),
        "Differential evolution, sphere 3": (
            {"problem": im.problems.sphere(3), "method": im.DifferentialEvolution(), "target": 1e-4},
            10,
        ),
    }
    print_row(["Search", "Budget", "Cloning", "Counting", "Runs counted"], header=True)
    for name, (case, fewer) in cases.items():
        runs, record = options.runs // fewer, {"hits": im.HittingTimes([case["target"]])}
        times = study(**case, runs=runs, max_evals=100_000, record=record).hitting_times(case["target"])
        budgets = np.unique([times.quantile(1 - count / runs).value for count in (300, 30)]).astype(int)
        risk, counted = failure(**case, key=0, max_evals=budgets, rtol=options.rtol), times.distribution(budgets)
        for i, budget in enumerate(budgets):
            cloned = f"{risk.value[i]:.2e} ± {risk.stderr[i]:.1e}" + " (unsure)" * (not risk.success)
            print_row([name, budget, cloned, f"{1 - counted.value[i]:.2e} ± {counted.stderr[i]:.1e}", f"{runs:,}"])


def cost(options: argparse.Namespace) -> None:
    """The median work for a 10% error at each depth, once compiled, beside a study."""
    failure(**BOWL, key=0, max_evals=10), study(**BOWL, runs=10, max_evals=10)
    print_row(["Budget", "Chance", "Largest error", "Evaluations", "Seconds"], header=True)
    for budget in (170, 210, 252, 303, 343, 379, 413):
        found = []

        def call(key: int, budget: int = budget, found: list = found) -> None:
            found.append(failure(**BOWL, key=key, max_evals=budget))

        time = np.median([seconds(functools.partial(call, key)) for key in range(options.repeats)])
        chance, evals = np.mean([risk.value for risk in found]), np.median([risk.nfev for risk in found])
        error = max(risk.stderr / risk.value for risk in found)
        print_row([budget, f"{chance:.1e}", f"{error:.1%}", f"{evals:.1e}", time])
    done = []
    time = seconds(lambda: done.append(study(**BOWL, runs=options.runs, max_evals=379)))
    print_row([f"A study of {options.runs:,} runs", "", "", f"{done[0].nfev.sum(dtype=float):.1e}", time])


def figure(_: argparse.Namespace) -> None:
    """The manual's figure."""
    disc, share = im.problems.spherical_program(2), 0.04
    methods = {
        "pure random search": (im.PureRandomSearch(), 850),
        "Improving Hit-and-Run": (im.ImprovingHitAndRun(), 290),
    }
    ax = None
    for name, (method, largest) in methods.items():
        risk = failure(disc, method, key=0, target=share**0.5, max_evals=np.arange(10, largest + 1, 10), rtol=0.2)
        bound = {"points_to_hit": functools.partial(im.theory.points_to_hit, share)} if ax is None else None
        ax = im.plot.failure_curve(risk, bound=bound, label=name, ax=ax)
    ax.set_title("From a random start in the unit disc to radius 0.2", fontsize="medium")
    ax.figure.savefig(ROOT / "docs" / "rare-failures.png", dpi=100)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (coverage, counting, cost, figure)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["coverage", "counting", "cost"])
    parser.add_argument("--keys", type=int, default=200, help="of each law, for coverage")
    parser.add_argument("--rtol", type=float, default=0.15, help="for coverage and counting")
    parser.add_argument("--runs", type=int, default=2_000_000, help="of the largest study")
    parser.add_argument("--repeats", type=int, default=3, help="of each timing")
    arguments = parser.parse_args()
    print_machine()
    for part in arguments.parts:
        parts[part](arguments)
