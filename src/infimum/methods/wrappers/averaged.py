"""Repeated readings for any method."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from infimum.base import checks
from infimum.base.arrays import integer, real, select
from infimum.base.draws import Draws
from infimum.base.pytree import Node
from infimum.engine.loops import when
from infimum.methods.parts.schedules import Schedule, checked_schedule, value_at
from infimum.problem.problem import Problem
from infimum.search import protocol
from infimum.search.blocks import Wrapper
from infimum.search.method import Method, require_method
from infimum.search.run import Run, Trial

# More than the readings of a point, so that those of one ``Averaged`` inside another have numbers of their own.
_APART = 1_000_003


class _Memory(Node):
    inner: Run
    mean: Trial
    count: Array


class Averaged(Wrapper, Method):
    """Show ``method`` the mean of several readings, and of their gradients, at each point it asks for.

    Args:
        samples: The number of readings: a number, or a function of the count k of points so
            far. By default 1 + (k / (60 dim))**2, which is cheap while differences are large.

    >>> problem, method = im.problems.noisy_sphere(2, scale=0.1), im.Averaged(im.CovarianceSearch())
    >>> bool(jnp.abs(im.minimize(problem, method, key=0, max_evals=20_000).x).max() < 0.3)
    True
    """

    method: Method
    samples: Schedule | None = None
    recommends = True

    def __post_init__(self) -> None:
        require_method("method", self.method)
        self._set(samples=checked_schedule("samples", self.samples, checks.positive))

    def start(self, problem: Problem, trial: Trial) -> _Memory:
        # The start is read again, so that it is not judged on one reading.
        return _Memory(protocol.new_run(self.method, problem, trial.point), trial, integer(0))

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[_Memory, Array]:
        def ask(memory: _Memory) -> _Memory:
            inner, point = protocol.ask(self.method, problem, memory.inner, random)
            return memory.replace(inner=inner, mean=memory.mean.replace(point=point))

        memory = when(run.memory.count == 0, ask, run.memory)
        return memory, memory.mean.point

    def _is_mid_step(self, run: Run) -> Any:
        return (run.memory.count > 0) | super()._is_mid_step(run)

    def _noise_index(self, problem: Problem, run: Run) -> tuple[Any, Any]:
        """The k-th readings of a block's points share a key."""
        began, reading = super()._noise_index(problem, run)
        return began, reading * _APART + run.memory.count

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        before, count = run.memory.inner, run.memory.count + 1
        mean = jax.tree.map(
            lambda old, new: old + (new - old) / count, run.memory.mean.replace(point=None), trial.replace(point=None)
        )
        mean = select((count == 1) | jnp.isnan(mean.value), trial, mean.replace(point=trial.point))
        default = 1 + (real(before.nfev) / (60 * max(problem.domain.dim, 1))) ** 2
        is_complete = count >= (jnp.floor(default) if self.samples is None else value_at(self.samples, before.nfev))
        inner = when(
            is_complete | (mean.value == jnp.inf),
            lambda inner: protocol.tell(self.method, problem, inner, mean),
            before,
        )
        run = protocol.with_extra_gradients(self.method, run, before, inner)
        run = run.replace(memory=_Memory(inner, mean, jnp.where(inner.nfev > before.nfev, 0, count)), nit=inner.nit)
        if problem.noisy:
            run = select(inner.is_initialising, run, run.replace(best=inner.best, fun=inner.fun))
        return run.ending(True, inner.status)
