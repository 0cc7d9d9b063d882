"""Seconds to the first answer in a new process, on the README's problem, beside an earlier commit.

python -m bench.speed.first_answer --before FOLDER [--rounds N] [--only WORD ...]

FOLDER is a checkout of that commit. The first process begins with an empty store and fills it. The second repeats its
call, and the third has an objective that the store has never seen. Each figure is the median of CPU seconds, without
imports; the second process's time by the clock follows it.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from bench.support.common import print_machine, print_row

SCRIPT = """
import time, jax, jax.numpy as jnp, numpy as np, infimum as im
jax.devices()
began = time.process_time(), time.perf_counter()
problem = im.Problem(lambda x: jnp.sum({objective}), im.Box(-jnp.ones(3), jnp.ones(3)))
jax.block_until_ready({call})
print(time.process_time() - began[0], time.perf_counter() - began[1])
"""
USUAL, UNSEEN = "x**2 - jnp.cos(9 * x)", "jnp.abs(x) ** 3 - jnp.exp(jnp.cos(7 * x))"
CALLS = {
    "minimize": "im.minimize(problem, key=0, max_evals=2000).fun",
    "minimize in a Region": "im.minimize(im.Problem(problem.fun, im.Region(problem.domain, lambda x: 0.25 - x @ x)), "
    "key=0, max_evals=2000).fun",
    "study": "im.study(problem, key=0, runs=64, max_evals=2000, progress=False).fun",
    "minimum_interval": "im.minimum_interval(problem, key=0, tol=1e-4).lower",
    "jit(vmap(minimize))": "jax.jit(jax.vmap(lambda k: im.minimize(problem, key=k, max_evals=2000).x))(np.arange(64))",
}


def seconds(call, folder, store, objective=USUAL):
    environment = os.environ | {"PYTHONPATH": str(Path(folder) / "src"), "INFIMUM_CACHE": store}
    script = SCRIPT.format(call=call, objective=objective)
    return list(map(float, subprocess.check_output([sys.executable, "-c", script], env=environment).split()))


def one_round(call, earlier):
    here = Path(__file__).parents[2]
    with tempfile.TemporaryDirectory() as store:
        before, first = seconds(call, earlier, "off")[0], seconds(call, here, store)[0]
        if call.startswith("jax.jit"):  # The user's own program is not stored.
            return before, first, *[np.nan] * 3
        return before, first, *seconds(call, here, store), seconds(call, here, store, UNSEEN)[0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--before", metavar="FOLDER", required=True)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--only", metavar="WORD", nargs="+", default=CALLS, help="take the calls with these names")
    options = parser.parse_args()
    print_machine()
    ratios = [f"before ÷ {name}" for name in ("first", "second", "unseen")]
    print_row(["call", "before", "first", "second", "by the clock", "unseen objective", *ratios], header=True)
    for name in options.only:
        times = np.median([one_round(CALLS[name], options.before) for _ in range(options.rounds)], axis=0)
        print_row([name, *times, *times[0] / times[[1, 2, 4]]])
