"""The default's covariance search: large and small populations in turn, as in BIPOP (Hansen 2009)."""

import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import integer
from infimum.methods.population.adaptation import deviations
from infimum.methods.population.generations import Generations, Strategy
from infimum.problem.problem import Problem
from infimum.search.run import Run, Trial

_SMALL_SPREAD = 0.5  # A small search has this share of the usual spread, so that it stays in the basin where it starts.
_CAPTURE = 0.1  # It is bound for the best point once it lies within this share of each width.


class Restarts(Generations):
    """Restarts 1, 3, 9, 27, ... are larger each time. Of the small ones between, most start anywhere."""

    def postponed(self, problem: Problem, trial: Trial) -> Strategy:
        """A strategy that will begin at whatever is the best point when its first turn comes."""
        return self.start(problem, trial).replace(restarts=integer(-1), is_spent=jnp.asarray(True))

    def _plan(self, restarts: Array, u: Array) -> tuple[Array, Array, Array]:
        doublings = integer(sum((restarts == 3**power) * (power + 1) for power in range(10)))
        is_local, narrower = _is_local(restarts), super()._plan(restarts, u)[1]
        return ~is_local, jnp.where(is_local, narrower, jnp.where(doublings > 0, 1, _SMALL_SPREAD)), doublings

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        new = super().update(problem, run, trial).memory
        is_near = jnp.all(jnp.abs(new.mean - run.best) < (_CAPTURE - deviations(new.root)) * new.units)
        is_captured = is_near & (new.broods == 1) & ~_is_local(new.restarts) & (new.watch.record > run.fun)
        return run.replace(memory=new.replace(is_spent=new.is_spent | is_captured & (new.brood.filled == 0)))


def _is_local(restarts: Array) -> Array:
    return (restarts == 0) | (restarts & 3 == 2)
