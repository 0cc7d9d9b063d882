"""Random search for global optimisation on JAX, with statistics about the answer."""
from infimum.core.problem import Problem, on_host
from infimum.core.method import Method
from infimum.core.status import Status
from infimum.domains.box import Box
from infimum.domains.ball import Ball
from infimum.domains.sampling import sample
from infimum.engine.minimize import minimize, Result
from infimum.engine.study import study
from infimum.engine.results import Study, load_study
from infimum.inference.estimate import estimate_minimum
from infimum.methods.pure_random import PureRandomSearch
from infimum.methods.solis_wets import SolisWets
from infimum.methods.improving_hit_and_run import ImprovingHitAndRun
