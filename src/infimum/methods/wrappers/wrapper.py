"""What a method that wraps another inherits from it."""

from jax import Array

from infimum.base.draws import Draws
from infimum.problem.problem import Problem
from infimum.search.blocks import prepared
from infimum.search.method import Method, require_method


class Wrapper(Method):
    """A method built around the one in its field ``method``."""

    method: Method

    def __post_init__(self) -> None:
        require_method("method", self.method)

    @property
    def uses_gradient(self) -> bool:
        return self.method.uses_gradient

    @property
    def uses_residuals(self) -> bool:
        return self.method.uses_residuals

    @property
    def needs_uniform_law(self) -> bool:
        return self.method.needs_uniform_law

    @property
    def needs_continuum(self) -> bool:
        return self.method.needs_continuum

    def prepare(self, problem: Problem) -> Method:
        return self.replace(method=prepared(self.method, problem))

    def draw_start(self, problem: Problem, random: Draws) -> Array:
        return self.method.draw_start(problem, random)
