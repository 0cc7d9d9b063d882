"""The list of methods that the shared tests run, and tolerances in standard errors."""

import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import infimum as im

ROOT = Path(__file__).parents[1]

METHODS = {
    "PureRandomSearch": im.PureRandomSearch(),
    "SolisWets": im.SolisWets(),
    "GlobalSolisWets": im.GlobalSolisWets("uniform"),
    "ImprovingHitAndRun": im.ImprovingHitAndRun(),
    "HideAndSeek": im.HideAndSeek(),
    "AdaptiveMixing": im.AdaptiveMixing(),
    "ConceptualSearch": im.ConceptualSearch("cube"),
    "Baba": im.Baba(),
    "Matyas": im.Matyas(),
    "FixedStep": im.FixedStep(reversal=True),
    "SchumerSteiglitz": im.SchumerSteiglitz(),
    "SchrackChoit": im.SchrackChoit(),
    "Guimier": im.Guimier(),
    "Gaviano": im.Gaviano(),
    "ConjugateDirections": im.ConjugateDirections(),
    "QuasiNewton": im.QuasiNewton(),
    "CovarianceSearch": im.CovarianceSearch(),
    "DifferentialEvolution": im.DifferentialEvolution(),
    "OptaxDescent": im.OptaxDescent(optax.lbfgs()),
    "StatisticalSearch": im.StatisticalSearch(base_samples=1, trial_samples=1),
    "PureAdaptiveSearch": im.PureAdaptiveSearch(),
    "BranchAndProbabilityBound": im.BranchAndProbabilityBound(),
    "Multistart": im.Multistart(im.SolisWets()),
    "ClusteredMultistart": im.ClusteredMultistart(im.SchumerSteiglitz()),
    "MixedWithUniform": im.MixedWithUniform(im.SolisWets()),
    "Averaged": im.Averaged(im.SolisWets(), 2),
    "Alternating": im.Alternating(im.PureRandomSearch(), im.SolisWets(), 50, 200),
    "DefaultSearch": im.DefaultSearch(),
    "LevenbergMarquardt": im.LevenbergMarquardt(),
}


class Population(im.Method):
    """Differential evolution, as a user would write it from the manual. It has no ``start``."""

    block: int = 20
    weight: float = 0.6

    def start_block(self, problem, trials):
        return trials.point, trials.value

    def propose(self, problem, run, random):
        points, (size, dim) = run.memory[0], run.memory[0].shape
        first, second, third = (points[(random.uniform(size) * size).astype(int)] for _ in range(3))
        is_crossed = random.uniform(size * dim).reshape(size, dim) < 0.9
        return run.memory, jnp.where(is_crossed, first + self.weight * (second - third), points)

    def update(self, problem, run, trial):
        points, values = run.memory
        wins = trial.value <= values
        memory = jnp.where(wins[:, None], trial.point, points), jnp.where(wins, trial.value, values)
        return run.replace(memory=memory, nit=run.nit + 1)


study = functools.partial(im.study, key=0, progress=False)


def thorough(*values):
    """A case that CI runs after the quick suite."""
    return pytest.param(*values, marks=pytest.mark.thorough)


def assert_mean(values, expected, reference_error=0.0):
    """The mean over the first axis is within four standard errors of ``expected``."""
    values = np.asarray(values, np.float64)
    error = np.hypot(values.std(axis=0, ddof=1) / len(values) ** 0.5, reference_error)
    assert np.all(np.abs(values.mean(axis=0) - expected) <= 4 * error), (
        f"{values.mean(axis=0)} ± {error}, not {expected}"
    )


def assert_share(events, expected):
    """The share of true entries is within four binomial standard errors of ``expected``."""
    error = np.sqrt(expected * (1 - expected) / len(events))
    assert np.all(np.abs(np.mean(events, axis=0) - expected) <= 4 * error), f"{np.mean(events, axis=0)}, not {expected}"


def assert_same_runs(a, b):
    """Two studies agree bit for bit."""
    for field in ("x", "fun", "nfev", "njev", "nit", "status", "success", "smallest", "recorded", "index"):
        jax.tree.map(np.testing.assert_array_equal, getattr(a, field), getattr(b, field))


def start_python(*arguments, **environment):
    """A new Python process, with XLA's usual settings unless they are given."""
    inherited = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(
        command, env=inherited | environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def finish(process):
    """The output of a process that must succeed."""
    try:
        output, errors = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0, errors[-2000:]
    return output
