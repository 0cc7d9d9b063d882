"""The methods that Solis and Wets (1981) survey, as cases of their conceptual algorithm."""

import math
from typing import Any

from jax import Array

from infimum.base import checks
from infimum.methods.papers.conceptual import ConceptualSearch
from infimum.methods.parts.settling import first_step_length
from infimum.problem.problem import Problem

# The chance of success at the best step size on a sphere (Schumer and Steiglitz 1968).
_BEST_ODDS = 0.27


class _Case(ConceptualSearch):
    """Takes the arguments of its own paper, and fills in the general ones."""

    def _configure(self, **fields: Any) -> None:
        self._set(**vars(ConceptualSearch(**fields)))

    def _follow_successes(self, expansion: float, **fields: Any) -> None:
        checks.require("expansion", expansion, lambda v: (v > 1) & (v < 1e6), "above 1")
        self._configure(on_success=expansion, on_failure=expansion ** (-_BEST_ODDS / (1 - _BEST_ODDS)), **fields)


class Baba(_Case):
    """Normal trials of a fixed deviation ``step_size``; any improvement is taken. It converges globally.

    >>> bool(im.minimize(im.problems.sphere(2), im.Baba(0.1), key=0, max_evals=2000).fun < 1e-3)
    True
    """

    def __init__(self, step_size: Any = None, *, reversal: bool = False) -> None:
        self._configure(step_size=step_size, reversal=reversal)


class Matyas(_Case):
    """Normal trials, taken only if f(xi) <= f(x) - ``threshold``. It ends within that of the minimum.

    >>> bool(im.minimize(im.problems.sphere(2), im.Matyas(0.1, threshold=1e-3), key=0, max_evals=2000).fun < 1e-3)
    True
    """

    threshold: float = 0.0

    def __init__(self, step_size: Any = None, *, threshold: float = 0.0, reversal: bool = False) -> None:
        checks.nonnegative("threshold", threshold)
        self._configure(step_size=step_size, reversal=reversal)
        self._set(threshold=threshold * 1.0)

    def accepts(self, value: Array, current: Array) -> Array:
        return value <= current - self.threshold


class FixedStep(_Case):
    """Rastrigin's search: trials on the sphere of radius ``step_size``, with or without reversals.

    >>> bool(im.minimize(im.problems.sphere(2), im.FixedStep(0.1, reversal=True), key=0, max_evals=500).fun < 0.01)
    True
    """

    def __init__(self, step_size: Any = None, *, reversal: bool = False) -> None:
        self._configure(proposal="sphere", step_size=step_size, reversal=reversal)


class SchumerSteiglitz(_Case):
    """Adaptive step size: the sphere grows by ``expansion`` after a success and shrinks after a failure.

    Solis and Wets leave the policy open. This one is steady when 27% of trials succeed, the
    rate of the best step on a sphere.

    >>> bool(im.minimize(im.problems.sphere(5), im.SchumerSteiglitz(), key=0, max_evals=1000).fun < 1e-8)
    True
    """

    def __init__(self, step_size: Any = None, *, expansion: float = 1.5, reversal: bool = False) -> None:
        self._follow_successes(expansion, proposal="sphere", step_size=step_size, reversal=reversal)


class SchrackChoit(_Case):
    """Optimised relative step size: the sphere's radius is multiplied by ``alpha`` after each success.

    By default alpha is exp(-0.75 / n), by which a success at the best step shrinks the distance
    to a sphere's centre. Nothing corrects a first step far from 1.225 distance / sqrt(n).

    >>> method = im.SchrackChoit(1.225 / 10**0.5)
    >>> bool(im.minimize(im.problems.sphere(10), method, key=0, max_evals=500, x0=jnp.eye(10)[0]).fun < 0.1)
    True
    """

    alpha: float | None = None

    def __init__(self, step_size: Any = None, *, alpha: float | None = None, reversal: bool = True) -> None:
        checks.fraction("alpha", alpha)
        self._configure(proposal="sphere", step_size=step_size, reversal=reversal)
        self._set(alpha=alpha)

    def prepare(self, problem: Problem) -> ConceptualSearch:
        return self.replace(on_success=math.exp(-0.75 / problem.domain.dim) if self.alpha is None else self.alpha)


class Guimier(_Case):
    """Trials uniform in a ball whose radius adapts but stays above ``min_step_size``.

    The floor, by default a thousandth of the first radius, gives (H3): convergence when the
    level sets are convex and compact.

    >>> bool(im.minimize(im.problems.sphere(3), im.Guimier(), key=0, max_evals=1000).fun < 1e-6)
    True
    """

    def __init__(
        self,
        step_size: Any = None,
        *,
        min_step_size: float | None = None,
        expansion: float = 1.5,
        reversal: bool = False,
    ) -> None:
        self._follow_successes(
            expansion, proposal="ball", step_size=step_size, min_step_size=min_step_size, reversal=reversal
        )

    def prepare(self, problem: Problem) -> ConceptualSearch:
        if self.min_step_size is not None:
            return self
        return self.replace(min_step_size=first_step_length(problem.domain, self.step_size) / 1000)
