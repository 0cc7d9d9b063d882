"""What the local searches that step by blocks share."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import select
from infimum.base.draws import Draws
from infimum.base.pytree import static
from infimum.problem.problem import Problem
from infimum.search.method import Method
from infimum.search.run import Run, Trial, counting
from infimum.search.stepper import Stepper


class Descent(Method):
    """Runs one ``Bfgs`` or ``GaussNewton`` descent in blocks of ``size`` points."""

    size: int | None = static(default=None, kw_only=True)
    derived: ClassVar[tuple[str, ...]] = ("size",)
    needs_slopes = True
    is_local = True
    spares_by_first = True

    @property
    def block(self) -> int | None:
        return self.size

    def prepare(self, problem: Problem) -> Stepper:
        return self.replace(size=1 if self.traits.uses_gradient else problem.domain.dim + 1)

    @abc.abstractmethod
    def start(self, problem: Problem, trial: Trial) -> Any:
        """The descent."""

    def start_block(self, problem: Problem, trials: Trial) -> Any:
        """A local search keeps to its start, unless f is not finite there."""
        return self.start(
            problem, select(trials.value[0] < jnp.inf, trials.replace(counted=None).rows(0), trials.least())
        )

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[Any, Array]:
        return run.memory.propose(problem.domain, self.traits.uses_gradient)

    def has_enough(self, run: Run, trials: Trial) -> Array:
        return run.memory.rejects(trials.value[0])

    def iterate(self, run: Run) -> Array:
        return run.memory.site.point

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        descent = run.memory.told(problem.domain, trial)
        has_moved = jnp.any(descent.site.point != run.memory.site.point)
        return counting(run, descent, has_moved).ending(True, descent.status)

    def remaining_gain(self, run: Run) -> Array:
        return run.memory.expected
