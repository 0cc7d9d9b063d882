"""The base class of search methods."""

from typing import Any

from infimum.core.problem import Problem
from infimum.core.protocol import Stepper
from infimum.core.search import Search, bind


class Method(Stepper):
    """Base class of search methods, written for one run and one evaluation a step.

    A subclass declares its numbers as dataclass fields and defines ``propose``; ``start``
    and ``update`` if it remembers anything. The library evaluates the start, pulls each
    proposal into the domain, keeps the best point and counts. See docs/adding-a-method.md.

    >>> class Jitter(im.Method):
    ...     size: float = 0.1
    ...
    ...     def propose(self, problem, run, random):
    ...         return run.memory, run.best + self.size * random.normal(problem.domain.dim)
    >>> bool(im.minimize(im.problems.sphere(2), Jitter(), key=0, max_evals=500).fun < 1e-3)
    True
    """

    def bind(self, problem: Problem, *, max_evals: Any = None, target: Any = None) -> Search:
        """Join the method to a problem, giving ``init``, ``step``, ``ask`` and ``tell``.

        With ``max_evals`` or ``target``, the state's status says when either is reached.
        """
        return bind(self, problem, max_evals, target)


def require_method(name: str, method: Any) -> None:
    """Raise unless ``method`` is a method."""
    if not isinstance(method, Method):
        cure = "Call it, as in SolisWets()." if isinstance(method, type) else "Your own must subclass im.Method."
        raise TypeError(f"{name} must be a search method, not {method!r}. {cure}")
