"""What the programs for a GPU would launch, on Rastrigin in dimension 10. No GPU is needed.

python -m bench.gpu_counts [--check]

It compiles for an A100, which needs the cuda-compiler extra, and prints kernels, copies, waits and bytes written a
step. --check takes only the main paths. It fails if a count is over its budget.
"""

import argparse
import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import SingleDeviceSharding

import infimum as im
from bench.support.common import print_machine, print_row
from bench.support.cuda_counts import Program, a100
from infimum.base.settings import lenient
from infimum.engine import programs
from infimum.engine.loops import CHUNK
from infimum.engine.plan import make_plan
from infimum.engine.target import Target
from infimum.engine.tiles import branch_free_steps
from infimum.proof import step
from infimum.proof.intervals import Interval
from infimum.proof.task import task_of
from infimum.search.job import Job
from infimum.solver import fused_loop

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from support import METHODS

PROBLEM, RUNS, KEY = im.problems.rastrigin(10), 4096, np.zeros(2, np.uint32)
# The most kernels a step, and the fewest steps a wait. For the default: launches and evaluations.
BUDGETS = {
    "PureRandomSearch": (5, 32),
    "SolisWets": (5, 32),
    "ImprovingHitAndRun": (5, 32),
    "DefaultSearch": (6.8, 256),
}
# A lone run is not what a GPU is for, and may have this many times as many kernels.
ALONE = 1.4
# The most kernels in a step of a proof.
PROOF_KERNELS = 45


def compiled(function, device, runs=()):
    keys = jax.ShapeDtypeStruct(runs, jnp.int32, sharding=SingleDeviceSharding(device))
    return Program(jax.jit(function).lower(keys).compile())


def by_the_engine(function, device, *inputs):
    """The program that a call outside ``jit`` would get."""
    place = SingleDeviceSharding(device)
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=place), jax.eval_shape(lambda *a: a, *inputs)
    )
    return lenient(programs.compiled)(function, *shapes)


def coarse_products(device):
    """The matrix products that an objective with ``A @ x`` leaves at less than full precision, once batched."""
    matrix = np.random.default_rng(0).normal(size=(256, 10))
    problem = im.Problem(lambda x: jnp.sum((matrix @ x - 1) ** 2), PROBLEM.domain)
    keys = jax.ShapeDtypeStruct((RUNS,), jnp.int32, sharding=SingleDeviceSharding(device))
    solve = jax.jit(jax.vmap(lambda key: im.minimize(problem, im.SolisWets(), key=key, max_evals=99).fun))
    lines = solve.lower(keys).compile().as_text().splitlines()
    products = [line for line in lines if " dot(" in line or "__cublas" in line]
    assert products, "the objective's product was not found"
    return sum("highest" not in line.lower() for line in products)


def proof_step(device):
    """The boxes in a step of ``prove_minimum``, and the step's counts."""
    task, _ = task_of(PROBLEM, np.dtype(np.float32))
    ends = np.zeros((PROBLEM.domain.dim, step.batch_size(task, Target.on([device]))))
    with jax.enable_x64(True):
        found = by_the_engine(step.step, device, task, Interval(ends, ends))
    return ends.shape[1], Program(found).counts(re.search(r"^ENTRY %(\S+)", found.as_text(), re.M)[1])


def paths(method, device, is_brief):
    """For each entry point: its name, program, runs side by side, and steps to a turn of its main loop."""

    def solve(key):
        return im.minimize(PROBLEM, method, key=key, max_evals=10_000).fun

    search = method.bind(PROBLEM, max_evals=10_000)
    plan = make_plan(Job(search=search, key=KEY, start=None, recorders={}), Target.on([device]))
    yield "study", Program(plan.loop), plan.width, branch_free_steps(search.method.block or 1)
    if type(method).__name__ in (["SolisWets"] if is_brief else BUDGETS):
        yield "vmap(minimize)", compiled(jax.vmap(solve), device, (RUNS,)), RUNS, CHUNK
        yield "jit(minimize)", compiled(solve, device), 1, CHUNK
        inputs = search, KEY, jax.eval_shape(search.init, 0), np.int32(0)
        yield "minimize", Program(by_the_engine(fused_loop._chunk, device, *inputs)), 1, CHUNK


def count(names, is_brief):
    """Print the counts, and return those that are over budget."""
    device, over = a100(), []
    print_row(["method", "call", "points", "kernels", "copies", "steps a wait", "bytes a run"], header=True)
    for name in names:
        size = METHODS[name].bind(PROBLEM).method.block or 1
        for call, program, width, steps in paths(METHODS[name], device, is_brief):
            turn = program.main_loop()
            kernels, copies, apart = turn["kernels"] / steps, turn["copies"] / steps, steps / turn["waits"]
            print_row([name, call, size, kernels, copies, apart, turn["bytes"] / steps / width])
            most, fewest = BUDGETS.get(name, (np.inf, 0))
            most *= ALONE if width == 1 else 1
            if (kernels if size == 1 else (kernels + copies) / size) > most or apart * size < fewest:
                over.append(f"{name} in {call}")
    others = {
        "sample": lambda key: im.sample(PROBLEM.domain, key, RUNS),
        "HitAndRun.chains": lambda key: im.HitAndRun(PROBLEM.domain).chains(key, RUNS, 10),
        "minimum_interval": lambda key: im.minimum_interval(PROBLEM, key=key, tol=1e-2).lower,
    }
    print_row(["call", "waits inside chunks"], header=True)
    for call, function in others.items():
        print_row([call, waits := compiled(function, device).waits_in_chunks()])
        over += [call] * (waits > 0)
    boxes, counts = proof_step(device)
    print_row(["call", "boxes a step", "kernels", "copies", "waits"], header=True)
    print_row(["prove_minimum", boxes, counts["kernels"], counts["copies"], counts["waits"]])
    over += ["prove_minimum"] * (counts["waits"] > 0 or counts["kernels"] > PROOF_KERNELS)
    print(f"\nMatrix products below full precision: {(coarse := coarse_products(device))}")
    return over + ["precision"] * coarse


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true")
    is_brief = parser.parse_args().check
    print_machine()
    failures = count(BUDGETS if is_brief else [name for name in METHODS if name != "LevenbergMarquardt"], is_brief)
    sys.exit(f"Failed: {', '.join(failures)}" if failures else 0)
