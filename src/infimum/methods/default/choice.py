"""Chooses the default's form and block for a problem."""

from typing import Any

from jax import Array

from infimum.base.draws import Draws
from infimum.methods.default.portfolio import DENSE_DIMENSIONS, Portfolio
from infimum.methods.papers.pure_random import PureRandomSearch
from infimum.methods.papers.statistical import StatisticalSearch
from infimum.methods.population.covariance import usual_population
from infimum.methods.population.generations import Generations
from infimum.problem.problem import Problem
from infimum.search.method import Method
from infimum.search.protocol import checked
from infimum.search.run import Run
from infimum.search.stepper import Stepper

_LINE_POINTS = 4  # In many dimensions, a block is so many lengths along a gradient.
_DIFFERENCES = 32  # Or without one, so many finite-difference points.
_NOISY_POPULATIONS = 4  # Under noise the first population is so many of Hansen's.


class DefaultSearch(Method):
    """The best general method we have, which ``method=None`` stands for. It may improve between releases.

    Three parts share the effort by what each gains: descents by BFGS, or by Levenberg-Marquardt where there are
    residuals; differential evolution; and a covariance search. The descents lead while they converge quickly. Under
    noise the covariance search runs alone. A step is a block of dim + 1 points; a larger ``batch`` holds several
    descents side by side. ``nit`` counts blocks. See docs/choosing-a-method.md.

    Args:
        gradient: Take gradients from JAX, and not from differences.

    >>> search = im.DefaultSearch().bind(im.problems.branin(), batch=6)
    >>> state, points = search.ask(search.init(0), 0)
    >>> points.shape
    (6, 2)
    """

    gradient: bool = False
    needs_slopes = False

    @property
    def uses_gradient(self) -> bool:
        return self.gradient

    @property
    def needs_continuum(self) -> bool:
        return self.gradient

    def prepare(self, problem: Problem) -> Stepper:
        dim = problem.domain.dim
        if not problem.domain.is_continuous:
            return checked(StatisticalSearch() if problem.noisy else PureRandomSearch(), problem)
        if problem.noisy:
            return _Noisy.sized(_NOISY_POPULATIONS * usual_population(dim), dim)
        with_gradient, without = (_LINE_POINTS, _DIFFERENCES) if dim > DENSE_DIMENSIONS else (1, dim + 1)
        size = with_gradient if self.gradient else without
        return Portfolio(size, dim, self.gradient, dim <= DENSE_DIMENSIONS and problem.residual_count is not None)

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[Any, Array]:
        raise TypeError("DefaultSearch takes its form from the problem: call bind, and step what that returns.")


class _Noisy(Generations):
    fits_any_batch = True
    iterate = Method.iterate  # The average of its means.

    @classmethod
    def sized(cls, size: int, dim: int) -> Generations:
        return cls.of(size, _NOISY_POPULATIONS * usual_population(dim))

    def in_blocks(self, problem: Problem, batch: int) -> Stepper:
        return self if batch == 1 else self.sized(batch, problem.domain.dim)
