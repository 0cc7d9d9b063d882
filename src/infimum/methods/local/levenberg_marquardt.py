"""Least squares from the residuals."""

from infimum.base.arrays import real
from infimum.methods.local.descent import Descent
from infimum.methods.parts.gauss_newton import GaussNewton
from infimum.methods.parts.gradients import scale_at
from infimum.problem.problem import Problem
from infimum.search.blocks import InPieces
from infimum.search.run import Trial
from infimum.search.stepper import Stepper


class LevenbergMarquardt(Descent):
    r"""A local search for a ``sum_of_squares``, which stays inside any continuous domain.

    Each step solves $(J^T J + \mu D^2)\, s = -J^T r$, where D holds the lengths of J's columns
    (Marquardt 1963; More 1978), subject to the linearised constraints. The damping $\mu$ copes
    with a Jacobian of deficient rank, and rises after a trial that is higher or NaN. A step is a block
    of dim + 1 points: the trial and its finite differences. ``nit`` counts the steps that lowered f.

    Args:
        gradient: Take the Jacobian from JAX, and not from differences.

    >>> valley = im.sum_of_squares(lambda x: jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]))
    >>> problem = im.Problem(valley, im.Box([-2, -2], [2, 2]))
    >>> bool(im.minimize(problem, im.LevenbergMarquardt(), key=0, max_evals=200, x0=[-1.2, 1]).fun < 1e-9)
    True
    """

    gradient: bool = False
    uses_residuals = True

    @property
    def uses_gradient(self) -> bool:
        return self.gradient

    def prepare(self, problem: Problem) -> Stepper:
        if problem.residual_count is None:
            raise ValueError(
                "LevenbergMarquardt needs residuals: write the objective as sum_of_squares(residuals). Those of an "
                "on_host function reach only minimize, outside jit; elsewhere use QuasiNewton."
            )
        method = super().prepare(problem)
        return InPieces(method, None) if self.gradient else method

    def start(self, problem: Problem, trial: Trial) -> GaussNewton:
        return GaussNewton.begin(problem.domain, trial.point, scale_at(problem.domain, trial.point), real(1))
