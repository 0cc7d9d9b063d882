"""Memory and time of large studies, and the cost of checkpointing. Each study has a process of its own.

python bench/scale.py
"""

import resource
import subprocess
import sys
import tempfile

import numpy as np
from common import print_machine, print_row, seconds

import infimum as im

PROBLEM, METHOD = im.problems.sphere(10), im.ImprovingHitAndRun()


def timed(runs, steps, is_saved):
    """The seconds that one study takes."""
    with tempfile.TemporaryDirectory() as folder:
        options = {"key": 0, "max_evals": steps, "progress": False, "checkpoint": folder if is_saved else None}
        return seconds(lambda: len(im.study(PROBLEM, METHOD, runs=runs, **options)))


def in_own_process(*arguments):
    """Seconds after compilation, and the peak memory in MiB."""
    return map(float, subprocess.check_output([sys.executable, __file__, *map(str, arguments)]).split())


if __name__ == "__main__":
    if len(sys.argv) > 1:  # The process of one study.
        runs, steps, is_saved = map(int, sys.argv[1:])
        timed(1, 1, is_saved)
        unit = 2**20 if sys.platform == "darwin" else 2**10
        print(timed(runs, steps, is_saved), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit)
        sys.exit()
    print_machine()
    print_row(["runs", "evaluations each", "checkpoint", "seconds", "peak MiB"], header=True)
    for runs, steps, is_saved in (
        (10**4, 10**3, 0),
        (10**4, 10**5, 0),
        (10**6, 100, 0),
        (10**7, 100, 0),
        (10**6, 100, 1),
        (10**7, 100, 1),
    ):
        print_row([f"{runs:,}", f"{steps:,}", "yes" if is_saved else "no", *in_own_process(runs, steps, is_saved)])
    timed(1, 1, True)
    plain, saved = np.median([[timed(300_000, 1000, is_saved) for is_saved in (False, True)] for _ in range(5)], axis=0)
    print(f"\n300,000 runs of 1,000 evaluations: {plain:.2f} s, and with a checkpoint {saved / plain - 1:+.1%}.")
