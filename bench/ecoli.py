"""Sampling and minimum_interval on the flux polytope of the E. coli core model.

python bench/ecoli.py FOLDER [--only sampling|interval] [--runs 20]

FOLDER holds {S,lb,ub}_e_coli_core.csv, {A,b}_e_coli_core_rounded.csv and reaction_ids.txt, made
from the BiGG model e_coli_core (Orth, Fleming and Palsson 2010).
"""

import argparse
import time
from pathlib import Path

import jax
import numpy as np
from common import CORES, print_machine, print_row, seconds
from error_bar import intervals
from scipy import optimize

import infimum as im

# The descents may reach the minimum itself, which a linear program knows only to about this.
SLACK = 1e-9


def effective_samples(chains):
    """The worst coordinate's effective size of (chains, draws, dim) samples, by Geyer's positive sequence."""
    length = chains.shape[1]
    spectrum = np.abs(np.fft.rfft(chains - chains.mean(axis=(0, 1)), 2 * length, axis=1)) ** 2
    covariance = np.fft.irfft(spectrum.mean(axis=0), axis=0)[: length // 2 * 2]
    pairs = (covariance[::2] + covariance[1::2]) / covariance[0]
    return len(chains) * length / np.max(2 * np.sum(pairs * np.cumprod(pairs > 0, axis=0), axis=0) - 1)


def sampling(read):
    import hopsy

    A, b = read("A_e_coli_core_rounded"), read("b_e_coli_core_rounded")

    def by_hopsy():
        problem = hopsy.Problem(A, b)
        start = hopsy.compute_chebyshev_center(problem)
        chains = [hopsy.MarkovChain(problem, hopsy.UniformCoordinateHitAndRunProposal, start) for _ in range(CORES)]
        generators = [hopsy.RandomNumberGenerator(seed) for seed in range(CORES)]
        return hopsy.sample(chains, generators, n_samples=100_000, thinning=200, n_procs=CORES)[1]

    def by_infimum():
        return np.asarray(im.HitAndRun(im.Polytope(A, b), "coordinate").chains(0, 128 * CORES, 4000, sweeps=10))

    print_row(["sampler", "seconds, set-up and compilation included", "effective samples", "a second"], header=True)
    means = []
    for name, sampler in {"hopsy": by_hopsy, "infimum": by_infimum}.items():
        began = time.perf_counter()
        chains = sampler()
        elapsed, size = time.perf_counter() - began, effective_samples(chains)
        print_row([name, elapsed, size, size / elapsed])
        means.append((chains.mean(axis=(0, 1)), chains.var(axis=(0, 1)) / size))
    (ours, our_variance), (theirs, their_variance) = means
    gap = np.max(np.abs(ours - theirs) / np.sqrt(our_variance + their_variance))
    print(f"\nThe two samplers' means differ by at most {gap:.1f} standard errors.")


def interval(polytope, biomass, least, runs):
    problem = im.Problem(lambda flux: -flux[biomass], polytope)
    print_row(["settings", "runs", "covered", "width", "evaluations", "seconds", "statuses"], header=True)
    for options, count in (({}, runs), ({"order": 100, "steps": 48}, 4), ({"order": 200, "steps": 100}, 4)):
        began = time.perf_counter()
        found = intervals(problem, count, tol=1e-2, **options)
        covered = (found.success > 0) & (found.lower <= least) & (found.upper >= least - SLACK)
        statuses = ", ".join(sorted({im.Status(int(code)).name for code in found.status}))
        width, elapsed = np.max(found.upper - found.lower), (time.perf_counter() - began) * CORES / count
        print_row([options or "default", count, int(covered.sum()), width, np.median(found.nfev), elapsed, statuses])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", choices=["sampling", "interval"])
    parser.add_argument("--runs", type=int, default=20)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_machine()

    def read(name):
        return np.loadtxt(options.folder / f"{name}.csv", delimiter=",")

    def build():
        return im.Polytope(A_eq=S, b_eq=np.zeros(len(S)), lower=lower, upper=upper)

    S, lower, upper = (read(f"{name}_e_coli_core") for name in ("S", "lb", "ub"))
    polytope, fluxes = build(), np.asarray(im.sample(build(), 0, 10_000))
    violation = max(np.abs(fluxes @ S.T).max(), (lower - fluxes).max(), (fluxes - upper).max())
    print(f"{polytope} prepared in {seconds(build):.2f} s; the worst violation in 10,000 samples is {violation:.1e}.")
    if options.only != "interval":
        sampling(read)
    if options.only != "sampling":
        names = (options.folder / "reaction_ids.txt").read_text().lower().split()
        biomass = next(i for i, name in enumerate(names) if "biomass" in name)
        exact = optimize.linprog(
            -np.eye(len(names))[biomass], A_eq=S, b_eq=np.zeros(len(S)), bounds=np.c_[lower, upper]
        )
        print(f"A linear program gives {exact.fun:.10f}.")
        interval(polytope, biomass, exact.fun, options.runs)
