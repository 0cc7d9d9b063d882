"""Random search for global optimisation on JAX, with statistics about the answer."""

from importlib.metadata import version as _version

from infimum import inference, plot, problems, theory
from infimum.core.method import Method
from infimum.core.problem import Problem, on_host
from infimum.core.status import Status
from infimum.domains.ball import Ball
from infimum.domains.box import Box
from infimum.domains.ellipsoid import Ellipsoid
from infimum.domains.finite_set import FiniteSet
from infimum.domains.polytope import Polytope
from infimum.domains.region import Region
from infimum.domains.surface import Surface
from infimum.engine.interval import minimum_interval
from infimum.engine.minimize import Result, minimize
from infimum.engine.recording import BestAt, HittingTimes, Performance, Records, Statistic
from infimum.engine.results import Study, load_study
from infimum.engine.sampling import HitAndRun, sample
from infimum.engine.study import study
from infimum.inference.estimate import Estimate, estimate_minimum
from infimum.interop.scipy_method import scipy_method
from infimum.interop.sweep import sweep
from infimum.methods.adaptive_mixing import AdaptiveMixing
from infimum.methods.alternating import Alternating
from infimum.methods.averaged import Averaged
from infimum.methods.branch_and_bound import BranchAndProbabilityBound
from infimum.methods.clustered import ClusteredMultistart
from infimum.methods.conceptual import ConceptualSearch
from infimum.methods.conjugate_directions import ConjugateDirections
from infimum.methods.covariance import CovarianceSearch
from infimum.methods.gaviano import Gaviano
from infimum.methods.hide_and_seek import HideAndSeek
from infimum.methods.improving_hit_and_run import ImprovingHitAndRun
from infimum.methods.mixture import MixedWithUniform
from infimum.methods.multistart import Multistart
from infimum.methods.optax_descent import OptaxDescent
from infimum.methods.pure_adaptive import PureAdaptiveSearch
from infimum.methods.pure_random import PureRandomSearch
from infimum.methods.quasi_newton import QuasiNewton
from infimum.methods.solis_wets import GlobalSolisWets, SolisWets
from infimum.methods.statistical import StatisticalSearch
from infimum.methods.stopping import IntervalWidth, MissProbability, Stagnation, UnseenShare
from infimum.methods.surveyed import Baba, FixedStep, Guimier, Matyas, SchrackChoit, SchumerSteiglitz

__version__ = _version("infimum")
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
    "Matyas",
    "Method",
    "MissProbability",
    "MixedWithUniform",
    "Multistart",
    "OptaxDescent",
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
    "estimate_minimum",
    "inference",
    "load_study",
    "minimize",
    "minimum_interval",
    "on_host",
    "plot",
    "problems",
    "sample",
    "scipy_method",
    "study",
    "sweep",
    "theory",
]
