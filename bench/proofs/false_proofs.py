"""Looks for a false enclosure among random JAX programs, each on 100 boxes, half with x64 and half without.

python -m bench.proofs.false_proofs [--programs 10000] [--first SEED] [--workers 2]
python -m bench.proofs.false_proofs --planted

Most programs go through the rules one at a time. One in 100 is compiled whole, as prove_minimum compiles it.
With --planted, each of ten faults is put into the rules in turn, and the first seed to catch it is printed.
"""

import argparse
import concurrent.futures
import multiprocessing
import sys
from pathlib import Path

import numpy as np

from bench.support.common import print_machine, print_row
from infimum.base.machine import free_memory_maps
from infimum.engine import programs

sys.path.append(str(Path(__file__).parents[2] / "tests" / "proof"))
import fuzzing


def trial(seed):
    if free_memory_maps() < 5000:
        programs.forget()
    return fuzzing.trial(seed, is_whole=seed % 200 < 2)


def search(seeds, workers):
    shares, wrong = [], 0
    with concurrent.futures.ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        for count, found in enumerate(pool.map(trial, seeds), 1):
            shares.append(np.nan if found.finite is None else found.finite)
            wrong += bool(found.faults)
            if found.faults or count % 500 == 0:
                print(*found.faults[:1], f"{count:,} programs, {wrong} with a false claim", sep="\n", flush=True)
    print_row(["programs", "refused", "with a false claim", "share of bounds that are finite"], header=True)
    print_row([f"{len(shares):,}", int(np.isnan(shares).sum()), wrong, f"{np.nanmean(shares):.3f}"])
    return wrong


def plant(seeds):
    print_row(["fault", "first seed to catch it"], header=True)
    missed = 0
    for fault in fuzzing.FAULTS:
        print_row([fault, str(seed := fuzzing.first_to_catch(fault, seeds))])
        missed += seed is None
    return missed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--programs", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=100_000, help="the first seed")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--planted", action="store_true")
    options = parser.parse_args()
    print_machine()
    seeds = range(options.first, options.first + options.programs)
    sys.exit(bool(plant(seeds) if options.planted else search(seeds, options.workers)))
