"""Pure random search (Zhigljavsky and Zilinskas 2008, section 2.2.1)."""

from collections.abc import Callable
from typing import Any

from jax import Array

from infimum.base.draws import Draws
from infimum.problem.problem import Problem
from infimum.search.method import Method
from infimum.search.run import Run


class PureRandomSearch(Method):
    """Evaluate independent points, and keep the best.

    A set of probability p is hit within n points with probability 1 - (1 - p)**n (2.18).

    Args:
        distribution: A function from a JAX key to a point x; by default uniform on the
            domain. A draw outside the domain is moved to its boundary.

    >>> method = im.PureRandomSearch(lambda key: 0.1 * jax.random.normal(key, (2,)))
    >>> bool(im.minimize(im.problems.sphere(2), method, key=0, max_evals=500).fun < 1e-3)
    True
    """

    distribution: Callable[[Array], Any] | None = None
    needs_continuum = False
    draws_independently = True

    def __post_init__(self) -> None:
        if self.distribution is not None and not callable(self.distribution):
            raise TypeError("distribution must be a function from a JAX key to a point, or None.")

    @property
    def needs_uniform_law(self) -> bool:
        return self.distribution is None

    def draw_start(self, problem: Problem, random: Draws) -> Array:
        if self.distribution is None:
            return problem.domain.draw(random)
        return problem.domain.encode(self.distribution(random.key()))

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[Any, Array]:
        return (), self.draw_start(problem, random)
