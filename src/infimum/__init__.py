"""Random search for global optimisation on JAX, with statistics about the answer."""

from importlib.metadata import version as _version

from infimum import inference, problems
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
from infimum.engine.minimize import Result, minimize
from infimum.engine.recording import BestAt, HittingTimes, Performance, Records, Statistic
from infimum.engine.results import Study, load_study
from infimum.engine.sampling import HitAndRun, sample
from infimum.engine.study import study
from infimum.inference.estimate import Estimate, estimate_minimum
from infimum.methods.improving_hit_and_run import ImprovingHitAndRun
from infimum.methods.multistart import Multistart
from infimum.methods.pure_random import PureRandomSearch
from infimum.methods.solis_wets import GlobalSolisWets, SolisWets
from infimum.methods.stopping import IntervalWidth, MissProbability, Stagnation, UnseenShare

__version__ = _version("infimum")
__all__ = ["Ball", "BestAt", "Box", "Ellipsoid", "Estimate", "FiniteSet", "GlobalSolisWets", "HitAndRun", "HittingTimes", "ImprovingHitAndRun", "IntervalWidth", "Method", "MissProbability", "Multistart", "Performance", "Polytope", "Problem", "PureRandomSearch", "Records", "Region", "Result", "SolisWets", "Stagnation", "Statistic", "Status", "Study", "Surface", "UnseenShare", "estimate_minimum", "inference", "load_study", "minimize", "on_host", "problems", "sample", "study"]
