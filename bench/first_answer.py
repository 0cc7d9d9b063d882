"""CPU seconds to the first answer in a new process, on the README's problem, beside an earlier commit.

python bench/first_answer.py --before FOLDER

FOLDER is a checkout of that commit. Imports are not counted. "Cached" is a second process with JAX's persistent cache.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import print_machine, print_row
from scipy.stats import gmean

SCRIPT = """
import time, jax, jax.numpy as jnp, numpy as np, infimum as im
jax.devices()
began = time.process_time()
problem = im.Problem(lambda x: jnp.sum(x**2 - jnp.cos(9 * x)), im.Box(-jnp.ones(3), jnp.ones(3)))
jax.block_until_ready({})
print(time.process_time() - began)
"""
CALLS = {
    "minimize": "im.minimize(problem, key=0, max_evals=2000).fun",
    "jit(vmap(minimize))": "jax.jit(jax.vmap(lambda k: im.minimize(problem, key=k, max_evals=2000).x))(np.arange(64))",
    "study": "im.study(problem, key=0, runs=64, max_evals=2000, progress=False).fun",
    "a Region": "im.minimize(im.Problem(problem.fun, im.Region(problem.domain, lambda x: 0.25 - x @ x)), "
    "key=0, max_evals=2000).fun",
    "minimum_interval": "im.minimum_interval(problem, key=0, tol=1e-4).lower",
}


def seconds(call, folder, cache=None):
    environment = os.environ | {"PYTHONPATH": str(Path(folder) / "src")}
    if cache is not None:
        environment |= {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    return float(subprocess.check_output([sys.executable, "-c", SCRIPT.format(call)], env=environment))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--before", metavar="FOLDER", required=True)
    earlier, here, ratios = parser.parse_args().before, Path(__file__).parents[1], []
    print_machine()
    print_row(["call", "before", "now", "cached", "before ÷ now", "before ÷ cached"], header=True)
    for name, call in CALLS.items():
        with tempfile.TemporaryDirectory() as cache:  # The cold run fills it, and pays for that.
            before, now, cached = seconds(call, earlier), seconds(call, here, cache), seconds(call, here, cache)
        ratios.append([before / now, before / cached])
        print_row([name, before, now, cached, *ratios[-1]])
    print_row(["geometric mean", "", "", "", *gmean(ratios).tolist()])
