"""Wall time per evaluation of the default at each entry point, beside evosax and an earlier commit.

python -m bench.speed.solver [batched] [many] [single] [edit] [cores] [--before FOLDER] [--objectives 5]

FOLDER is a checkout of an earlier commit, which is timed in a process of its own.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import infimum as im
from bench.support.common import print_machine, print_row, race, seconds
from bench.support.ordinary import OBJECTIVES

RUNS, EVALS, POPULATION = 1024, 2048, 32


def objectives():
    """As many as were asked for, in this process and in those that it starts."""
    return list(OBJECTIVES.items())[: int(os.environ.get("BENCH_OBJECTIVES", len(OBJECTIVES)))]


def evosax_cma(objective, data, evals=EVALS):
    """``CMA_ES`` under jit(vmap(scan)), in a box scaled to the unit cube."""
    from evosax.algorithms import CMA_ES

    dim = len(objective.lower)
    search = CMA_ES(POPULATION, jnp.zeros(dim))
    params = search.default_params.replace(std_init=0.2)

    def one_run(key, data):
        def generation(state, key):
            population, state = search.ask(key, state, params)
            points = objective.lower + (objective.upper - objective.lower) * jnp.clip(population, 0, 1)
            values = jax.vmap(objective.fun, (0, None))(points, data)
            return search.tell(key, population, values, state, params)[0], None

        state = search.init(key, jax.random.uniform(key, (dim,)), params)
        return jax.lax.scan(generation, state, jax.random.split(key, evals // POPULATION))[0].best_fitness

    batch, keys = jax.jit(jax.vmap(one_run)), jax.random.split(jax.random.key(0), len(data))
    return lambda: batch(keys, data).block_until_ready().size * evals


def vmapped(objective, data, method=None):
    solve = jax.jit(jax.vmap(lambda key, data: im.minimize(objective.problem(data), method, key=key, max_evals=EVALS)))
    return lambda: int(solve(np.arange(len(data)), data).nfev.sum())


def studied(objective, data, method=None):
    problem = objective.problem(im.PerRun(data))
    return lambda: im.study(problem, method, key=0, max_evals=EVALS, progress=False).nfev.sum()


def batched(_):
    print(f"Nanoseconds per evaluation, {RUNS} runs of {EVALS}, each with its own data.")
    names = "evosax", "vmap(minimize)", "study", "study, Improving Hit-and-Run", "evosax ÷ vmap", "evosax ÷ study"
    print_row(["objective", *names], header=True)
    for name, objective in objectives():
        data = objective.data(np.random.default_rng(0), RUNS)
        contenders = [make(objective, data) for make in (evosax_cma, vmapped, studied)]
        times = list(
            race(dict(enumerate([*contenders, studied(objective, data, im.ImprovingHitAndRun())])), 3).values()
        )
        print_row([name, *times, times[0] / times[1], times[0] / times[2]])


def batched_times():
    found = {}
    for name, objective in objectives():
        data = objective.data(np.random.default_rng(0), RUNS)
        contenders = {
            f"{name}, vmap": vmapped(objective, data),
            f"{name}, study": studied(objective, data),
            f"{name}, Improving Hit-and-Run": studied(objective, data, im.ImprovingHitAndRun()),
        }
        found |= race(contenders, 3)
    return found


def single_times():
    found = {}
    for name, objective in objectives():
        problem = objective.problem(objective.data(np.random.default_rng(0), 1)[0])
        found[name] = race({0: lambda p=problem: int(im.minimize(p, key=0, max_evals=50_000).nfev)}, 3)[0]
    return found


def edit_times():
    """Seconds to answer after an edit, and to compile a study."""
    found = {}
    for name, objective in objectives():
        problem = objective.problem(objective.data(np.random.default_rng(0), 1)[0])
        edits = [problem.replace(fun=lambda x, data, f=objective.fun, c=c: f(x, data) + c) for c in range(4)]
        times = [seconds(lambda edit=edit: im.minimize(edit, key=0, max_evals=2000)) for edit in edits]
        found[f"{name}, first call"], found[f"{name}, edited"] = times[0], float(np.median(times[1:]))
    found["a study's first call"] = seconds(lambda: len(im.study(problem, key=0, runs=1, max_evals=1, progress=False)))
    return found


def costly_rate():
    """One search of about 100 microseconds an evaluation."""
    times = np.linspace(0, 1, 20_000, dtype=np.float32)
    problem = im.Problem(
        lambda x: jnp.mean(jnp.sin(x[0] * times + x[1]) * jnp.exp(x[2] * times)), im.Box(-np.ones(3), 9)
    )
    return {"": race({0: lambda: int(im.minimize(problem, key=0, max_evals=10_240, batch=1024).nfev)}, 5)[0]}


def apart(function, folder=None, cores=None):
    """The result of one of the functions above, from a new process."""
    pin = "" if cores is None else f"os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{cores}]); "
    code = f"import os, json; {pin}from bench.speed import solver; print(json.dumps(solver.{function.__name__}()))"
    paths = [str(Path(__file__).parents[2]), *([str(Path(folder) / "src")] if folder else [])]
    return json.loads(
        subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)})
    )


def beside_before(title, function, folder):
    now, before = apart(function), apart(function, folder) if folder else None
    print_row([title, "now", *(["before", "before ÷ now"] if before else [])], header=True)
    for name, time in now.items():
        print_row([name, time, *([before[name], before[name] / time] if before else [])])


def cores(_):
    one, two = (apart(costly_rate, cores=count)[""] for count in (1, 2))
    print(f"\nbatch=1024: {one / 1e3:.0f} µs an evaluation on one core, {two / 1e3:.0f} on two: {one / two:.2f} times.")


if __name__ == "__main__":
    parts = {
        "batched": batched,
        "many": lambda folder: beside_before("many runs, ns an evaluation", batched_times, folder),
        "single": lambda folder: beside_before("one minimize, ns an evaluation", single_times, folder),
        "edit": lambda folder: beside_before("2,000 evaluations, seconds", edit_times, folder),
        "cores": cores,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--before", metavar="FOLDER")
    parser.add_argument("--objectives", default=str(len(OBJECTIVES)), help="take only the first few")
    options = parser.parse_args()
    os.environ["BENCH_OBJECTIVES"] = options.objectives
    print_machine()
    for part in options.parts or parts:
        parts[part](options.before)
