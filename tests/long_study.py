"""A study for the tests that need a process of their own.

python long_study.py RESULT FOLDER [PORT PROCESSES INDEX]
"""

import sys

import jax

import infimum as im
from infimum.engine import workers

RUNS = 1003

if __name__ == "__main__":
    result, folder, *cluster = sys.argv[1:]
    if cluster:
        address, (processes, index) = f"127.0.0.1:{cluster[0]}", map(int, cluster[1:])
        # The collectives would listen on the machine's public interface, and a checkpoint needs none.
        jax.config.update("jax_cpu_collectives_implementation", None)
        jax.distributed.initialize(address, processes, index, coordinator_bind_address=address)
    workers._SAVE_SECONDS, workers._CALL_SECONDS = 0.0, 0.02
    done = im.study(
        im.problems.rastrigin(4),
        im.ImprovingHitAndRun(),
        key=7,
        runs=RUNS,
        max_evals=30_000,
        target=2.0,
        keep=3,
        tile=32,
        checkpoint=folder or None,
        progress=False,
    )
    done.save(result)
