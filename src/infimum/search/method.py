"""The base class of search methods."""

from typing import Any

from infimum.base.per_run import varies
from infimum.problem.precision import problem_entry
from infimum.problem.problem import Problem
from infimum.search.binding import bind
from infimum.search.search import Search
from infimum.search.stepper import Stepper
from infimum.search.stopping import Stop


class Method(Stepper):
    """Base class of search methods, written for one run.

    A subclass declares its numbers as dataclass fields and defines ``propose``; ``start``
    and ``update`` if it remembers anything; ``iterate`` if it stands elsewhere than at its best point.
    The library evaluates the start, pulls each
    proposal into the domain, keeps the best point and counts. A method whose ``block`` is n
    proposes n points a step, and its trials have a first axis. See docs/adding-a-method.md.

    >>> class Jitter(im.Method):
    ...     size: float = 0.1
    ...
    ...     def propose(self, problem, run, random):
    ...         return run.memory, run.best + self.size * random.normal(problem.domain.dim)
    >>> bool(im.minimize(im.problems.sphere(2), Jitter(), key=0, max_evals=500).fun < 1e-3)
    True
    """

    def bind(
        self,
        problem: Problem,
        *,
        max_evals: Any = None,
        target: Any = None,
        batch: int | None = None,
        stop: Stop = None,
    ) -> Search:
        """Join the method to a problem, giving ``init``, ``step``, ``ask`` and ``tell``.

        With ``max_evals``, ``target`` or ``stop``, the state's status says when to end. With
        ``batch=n`` a step evaluates n points: ``ask`` returns them along a first axis, and ``tell`` takes n values.
        """
        return _bound(problem, self, max_evals, target, batch, stop)


@problem_entry
def _bound(problem: Problem, method: Method, *options: Any) -> Search:
    return bind(method, problem, *options)


def require_method(name: str, method: Any) -> None:
    """Raise unless ``method`` is a method."""
    if varies(method):
        raise TypeError(f"{name} has a PerRun input, which is for study. To batch minimize, use jax.vmap.")
    if not isinstance(method, Method):
        cure = "Call it, as in SolisWets()." if isinstance(method, type) else "Your own must subclass im.Method."
        raise TypeError(f"{name} must be a search method, not {method!r}. {cure}")
