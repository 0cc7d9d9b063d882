"""Random search for global optimisation on JAX, with statistics about the answer."""

import importlib
from typing import TYPE_CHECKING, Any

from infimum import inference, plot, problems
from infimum.base.per_run import PerRun
from infimum.base.pytree import static
from infimum.benchmarks.benchmark import benchmark
from infimum.domains.ball import Ball
from infimum.domains.box import Box
from infimum.domains.ellipsoid import Ellipsoid
from infimum.domains.finite_set import FiniteSet
from infimum.domains.polytope import Polytope
from infimum.domains.region import Region
from infimum.domains.surface import Surface
from infimum.engine.library import VERSION, note_definitions
from infimum.error_bar.interval import minimum_interval
from infimum.fitting.covariance import covariance, standard_errors
from infimum.fitting.profiles import profile_intervals
from infimum.fitting.summary import fit_summary
from infimum.inference.estimate import Estimate, estimate_minimum
from infimum.interop.evosax_method import from_evosax
from infimum.interop.sweep import sweep
from infimum.methods.default.choice import DefaultSearch
from infimum.methods.local.conjugate_directions import ConjugateDirections
from infimum.methods.local.levenberg_marquardt import LevenbergMarquardt
from infimum.methods.local.optax_descent import OptaxDescent
from infimum.methods.local.quasi_newton import QuasiNewton
from infimum.methods.papers.adaptive_mixing import AdaptiveMixing
from infimum.methods.papers.branch_and_bound import BranchAndProbabilityBound
from infimum.methods.papers.conceptual import ConceptualSearch
from infimum.methods.papers.gaviano import Gaviano
from infimum.methods.papers.hide_and_seek import HideAndSeek
from infimum.methods.papers.improving_hit_and_run import ImprovingHitAndRun
from infimum.methods.papers.pure_adaptive import PureAdaptiveSearch
from infimum.methods.papers.pure_random import PureRandomSearch
from infimum.methods.papers.solis_wets import GlobalSolisWets, SolisWets
from infimum.methods.papers.statistical import StatisticalSearch
from infimum.methods.papers.surveyed import Baba, FixedStep, Guimier, Matyas, SchrackChoit, SchumerSteiglitz
from infimum.methods.population.covariance import CovarianceSearch
from infimum.methods.population.differential import DifferentialEvolution
from infimum.methods.stopping import IntervalWidth, MissProbability, Stagnation, UnseenShare
from infimum.methods.wrappers.alternating import Alternating
from infimum.methods.wrappers.averaged import Averaged
from infimum.methods.wrappers.clustered import ClusteredMultistart
from infimum.methods.wrappers.mixture import MixedWithUniform
from infimum.methods.wrappers.multistart import Multistart
from infimum.problem.host import on_host
from infimum.problem.objectives import negative_log_likelihood, sum_of_squares
from infimum.problem.problem import Problem
from infimum.proof.prove import prove_minimum
from infimum.search.method import Method
from infimum.search.status import Status
from infimum.solver.minimize import minimize
from infimum.solver.result import Result
from infimum.solver.saving import load_state, save_state
from infimum.studies.failure import failure_probability, sufficient_budget
from infimum.studies.recording import BestAt, HittingTimes, Performance, Records, Statistic
from infimum.studies.results import Study, load_study
from infimum.studies.sampling import HitAndRun, sample
from infimum.studies.study import study

if TYPE_CHECKING:
    from infimum import theory
    from infimum.interop.scipy_method import scipy_method

__version__ = VERSION

__all__ = [
    "AdaptiveMixing",
    "Alternating",
    "Averaged",
    "Baba",
    "Ball",
    "BestAt",
    "Box",
    "BranchAndProbabilityBound",
    "ClusteredMultistart",
    "ConceptualSearch",
    "ConjugateDirections",
    "CovarianceSearch",
    "DefaultSearch",
    "DifferentialEvolution",
    "Ellipsoid",
    "Estimate",
    "FiniteSet",
    "FixedStep",
    "Gaviano",
    "GlobalSolisWets",
    "Guimier",
    "HideAndSeek",
    "HitAndRun",
    "HittingTimes",
    "ImprovingHitAndRun",
    "IntervalWidth",
    "LevenbergMarquardt",
    "Matyas",
    "Method",
    "MissProbability",
    "MixedWithUniform",
    "Multistart",
    "OptaxDescent",
    "PerRun",
    "Performance",
    "Polytope",
    "Problem",
    "PureAdaptiveSearch",
    "PureRandomSearch",
    "QuasiNewton",
    "Records",
    "Region",
    "Result",
    "SchrackChoit",
    "SchumerSteiglitz",
    "SolisWets",
    "Stagnation",
    "Statistic",
    "StatisticalSearch",
    "Status",
    "Study",
    "Surface",
    "UnseenShare",
    "benchmark",
    "covariance",
    "estimate_minimum",
    "failure_probability",
    "fit_summary",
    "from_evosax",
    "inference",
    "load_state",
    "load_study",
    "minimize",
    "minimum_interval",
    "negative_log_likelihood",
    "on_host",
    "plot",
    "problems",
    "profile_intervals",
    "prove_minimum",
    "sample",
    "save_state",
    "scipy_method",
    "standard_errors",
    "static",
    "study",
    "sufficient_budget",
    "sum_of_squares",
    "sweep",
    "theory",
]

# These take longer to import than all the rest, so each waits for its first use.
_LAZY = {
    "theory": lambda: importlib.import_module("infimum.theory"),
    "scipy_method": lambda: importlib.import_module("infimum.interop.scipy_method").scipy_method,
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'infimum' has no attribute {name!r}")
    return globals().setdefault(name, _LAZY[name]())


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})


note_definitions()
