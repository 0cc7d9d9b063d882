"""The method that ``minimize`` uses when none is named, composed of public parts."""

import functools

from infimum.core.method import Method
from infimum.core.problem import Problem
from infimum.methods.local.optax_descent import OptaxDescent
from infimum.methods.local.quasi_newton import QuasiNewton
from infimum.methods.papers.pure_random import PureRandomSearch
from infimum.methods.papers.statistical import StatisticalSearch
from infimum.methods.population.covariance import CovarianceSearch, usual_population
from infimum.methods.wrappers.alternating import Alternating
from infimum.methods.wrappers.averaged import Averaged
from infimum.methods.wrappers.clustered import ClusteredMultistart


def default_method(problem: Problem, gradient: bool) -> Method:
    """Fast descents from clustered starts, in turn with a search that needs no smoothness."""
    if not problem.domain.is_continuous:
        if gradient:
            raise ValueError("A FiniteSet has no gradients: leave gradient=False.")
        return StatisticalSearch() if problem.noisy else PureRandomSearch()
    if problem.noisy:
        return Averaged(CovarianceSearch())
    dim = max(problem.domain.dim, 1)
    # The descents deal with smooth bowls, so the second method gets a population fit for rugged ones.
    rugged = CovarianceSearch(population=2 * usual_population(dim), doublings=2)
    # Whole generations to a turn keep batched runs in step, so they all adapt at the same moments.
    turn = 250 * dim - 250 * dim % (2 * usual_population(dim))
    return Alternating(ClusteredMultistart(_lbfgs() if gradient else QuasiNewton()), rugged, turn, 4 * turn)


@functools.cache
def _lbfgs() -> Method:
    """One optimiser for all calls, since a new one would be compiled anew."""
    import optax

    return OptaxDescent(optax.lbfgs())
