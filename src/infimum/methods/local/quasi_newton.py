"""BFGS from function values alone."""

from infimum.base import checks
from infimum.base.arrays import real
from infimum.base.pytree import static
from infimum.methods.local.descent import Descent
from infimum.methods.parts.bfgs import Bfgs
from infimum.methods.parts.gradients import scale_at
from infimum.methods.parts.serial_bfgs import SerialBfgs
from infimum.problem.problem import Problem
from infimum.search.blocks import InPieces
from infimum.search.run import Trial
from infimum.search.stepper import Stepper


class QuasiNewton(Descent):
    """A fast local search for smooth objectives: BFGS on finite differences, in a trust region, inside the domain.

    Differences are forward, and corrected by the curvature once a step has failed. It claims
    ``CONVERGED`` only if its model expects no gain; at a kink it may end with ``NO_PROGRESS``.
    ``nit`` counts the steps that lowered f. With ``batch=dim + 1`` a trial and its finite differences are one block.

    Args:
        first_step: The length of the first step, as a share of the domain's width.

    >>> bool(im.minimize(im.problems.rosenbrock(2), im.QuasiNewton(), key=0, max_evals=500).fun < 1e-6)
    True
    """

    first_step: float = 0.1
    is_serial: bool = static(default=False, kw_only=True)
    derived = ("size", "is_serial")

    def __post_init__(self) -> None:
        checks.positive("first_step", self.first_step)

    def prepare(self, problem: Problem) -> Stepper:
        return InPieces(super().prepare(problem).replace(is_serial=True), None)

    def in_blocks(self, problem: Problem, batch: int) -> Stepper | None:
        return self.replace(is_serial=False) if batch == self.size else None

    def start(self, problem: Problem, trial: Trial) -> Bfgs:
        kind = SerialBfgs if self.is_serial else Bfgs
        return kind.begin(problem.domain, trial.point, scale_at(problem.domain, trial.point), real(self.first_step))
