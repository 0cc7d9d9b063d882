"""An honest value for the point that a method recommends: fresh readings under noise, and else one evaluation."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import integer, real, select
from infimum.base.draws import Draws
from infimum.base.pytree import Node
from infimum.problem.problem import Problem
from infimum.search.blocks import Wrapper
from infimum.search.protocol import advance_run, initialised_run, iterate, next_point
from infimum.search.run import Run, Trial
from infimum.search.status import Status
from infimum.search.stepper import Stepper

_PERIOD = 10


class Readings(Node):
    """The inner search, and how many fresh readings the reported value averages."""

    inner: Run
    count: Array


class Confirmed(Wrapper):
    """Runs ``method``, but reports the mean of readings that played no part in any choice.

    With a budget N these are the last min(N/10, 4 sqrt(N)) evaluations; without one, every tenth step.
    """

    method: Stepper
    max_evals: Any
    recommends = True

    @property
    def block(self) -> int | None:
        return self.method.block

    def start(self, problem: Problem, trial: Trial) -> Readings:
        return Readings(initialised_run(self.method, problem, trial), integer(0))

    start_block = start  # type: ignore[assignment]

    @property
    def _first_size(self) -> int:
        return self.method._first_size

    def _next_block_length(self, run: Run) -> Any:
        return jnp.where(self._is_confirming(run), self.block or 1, self.method._next_block_length(run.memory.inner))

    def _noise_index(self, problem: Problem, run: Run) -> tuple[Any, Any]:
        apart = problem._clock, 0 if self.block is None else jnp.arange(self.block, dtype=jnp.int32)
        return select(self._is_confirming(run), apart, super()._noise_index(problem, run))

    def _answer(self, inner: Run) -> Array:
        return inner.best

    def _reserve(self) -> Array:
        budget = real(1000 if self.max_evals is None else self.max_evals)
        return integer(jnp.maximum(jnp.minimum(budget / _PERIOD, 4 * jnp.sqrt(budget)), 1))

    def _is_confirming(self, run: Run) -> Array:
        has_ended = run.memory.inner.status != Status.RUNNING
        size = self.block or 1
        if self.max_evals is None:
            return has_ended | (run.nfev // size % _PERIOD == _PERIOD - 1)
        return has_ended | (
            run.nfev + self.method._next_block_length(run.memory.inner) > self.max_evals - self._reserve()
        )

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[Readings, Array]:
        inner = run.memory.inner
        proposal = next_point(self.method, problem, inner, random)
        inner, point = select(self._is_confirming(run), (inner, self._answer(inner)), proposal)
        return run.memory.replace(inner=inner), point

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        inner, is_confirming = run.memory.inner, self._is_confirming(run)
        inner = select(is_confirming, inner, advance_run(self.method, problem, inner, trial))
        point = trial.point.reshape(-1, *run.best.shape)[0]
        is_finite, earlier = jnp.isfinite(trial.value), jnp.where(jnp.all(point == run.best), run.memory.count, 0)
        count, base = earlier + jnp.sum(is_finite, dtype=jnp.int32), jnp.where(earlier > 0, run.fun, 0)
        mean = base + jnp.sum(jnp.where(is_finite, trial.value - base, 0)) / count
        best, fun, count = select(
            is_confirming & jnp.any(is_finite), (point, mean, count), (run.best, run.fun, run.memory.count)
        )
        run = run.replace(best=best, fun=fun, nit=inner.nit, memory=Readings(inner, count))
        return run.ending(is_confirming & (count >= self._reserve()), inner.status)


class Concluded(Confirmed):
    """Runs a method that ``recommends`` without noise, and spends the last evaluation where it stands."""

    def _is_confirming(self, run: Run) -> Array:
        return (run.memory.inner.status != Status.RUNNING) | (run.nfev + 1 >= self.max_evals)

    def _next_block_length(self, run: Run) -> Any:
        return jnp.where(
            self._is_confirming(run), 1, jnp.minimum(super()._next_block_length(run), self.max_evals - 1 - run.nfev)
        )

    def _answer(self, inner: Run) -> Array:
        return iterate(self.method, inner)

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        inner, is_confirming = run.memory.inner, self._is_confirming(run)
        inner = select(is_confirming, inner, advance_run(self.method, problem, inner, trial))
        return run.replace(nit=inner.nit, memory=run.memory.replace(inner=inner)).ending(is_confirming, inner.status)
