"""Multistart that avoids descending to one minimum twice (Zhigljavsky and Zilinskas, section 2.6.2)."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from infimum.base import checks
from infimum.base.arrays import T, integer, least, put, real, select, smaller
from infimum.base.draws import Draws
from infimum.base.pytree import Node, static
from infimum.engine.loops import when
from infimum.methods.local.quasi_newton import QuasiNewton
from infimum.problem.problem import Problem
from infimum.search import protocol
from infimum.search.blocks import Wrapper
from infimum.search.method import Method, require_method
from infimum.search.run import Run, Trial, counting
from infimum.search.status import Status
from infimum.search.stepper import Stepper

# A descent this near to a better minimum, as a share of the domain's width, is taken to be bound for it.
_CAPTURE = 0.05
# A descent has levelled off when it expects under this share of what it lacks, and of what it has gained.
_LEVEL = 0.01
# One that is still behind after the cost of this many gradients is not worth waiting for.
_SLOW_GRADIENTS = 40


class _Pool(Node):
    """The best points so far. ``isolation`` is the squared distance to a better one, or 0 once used."""

    trials: Trial
    isolation: Array
    is_minimum: Array

    def distances(self, point: Array, extent: Array) -> Array:
        return jnp.sum(((self.trials.point - point) / extent) ** 2, axis=1)

    def added(self, trial: Trial, distances: Array, is_minimum: Array) -> "_Pool":
        values = self.trials.value
        own = jnp.where(is_minimum, 0, least(jnp.where(values <= trial.value, distances, jnp.inf)))
        isolation = jnp.where(values > trial.value, smaller(distances, self.isolation), self.isolation)
        row = jnp.where(trial.value < jnp.max(values), jnp.argmax(values), -1)
        gradients = None if trial.gradient is None else put(self.trials.gradient, row, trial.gradient)
        trials = Trial(put(self.trials.point, row, trial.point), put(values, row, trial.value), gradients)
        return _Pool(trials, put(isolation, row, own), put(self.is_minimum, row, is_minimum))


class _Memory(Node):
    pool: _Pool
    local: Run
    is_descending: Array
    first_value: Array
    samples: Array
    owed: Array  # Samples still to draw before the next descent.
    extent: Array


class ClusteredMultistart(Wrapper, Method):
    """Sample the domain, and descend only from points that have no better one nearby.

    "Nearby" shrinks as the sample grows, as in multi-level single linkage (Rinnooy Kan and Timmer
    1987). A descent is dropped once it nears a better known minimum, or levels off far above the
    best value. ``nit`` counts descents. The starts are not independent: for the statistics of
    minima, use ``Multistart``.

    Args:
        local: The local search.
        capacity: The number of points remembered.

    >>> round(float(im.minimize(im.problems.shekel(5), im.ClusteredMultistart(), key=0, max_evals=2000).fun), 3)
    -10.153
    """

    local: Method = QuasiNewton()
    capacity: int = static(default=48)
    wraps = ("local",)
    needs_continuum = True
    draw_start = Method.draw_start

    def __post_init__(self) -> None:
        require_method("local", self.local)
        self._set(capacity=checks.size("capacity", self.capacity, 2))

    def start(self, problem: Problem, trial: Trial) -> _Memory:
        is_first, points = jnp.arange(self.capacity) == 0, jnp.tile(trial.point, (self.capacity, 1))
        gradients = None if trial.gradient is None else jnp.tile(trial.gradient, (self.capacity, 1))
        trials = Trial(points, jnp.where(is_first, trial.value, jnp.inf), gradients)
        pool = _Pool(trials, real(jnp.where(is_first, jnp.inf, 0)), jnp.zeros(self.capacity, bool))
        local, owed = protocol.new_run(self.local, problem, trial.point), integer(min(4 * problem.domain.dim, 40))
        return _Memory(
            pool=pool,
            local=local,
            is_descending=jnp.asarray(False),
            first_value=trial.value,
            samples=integer(1),
            owed=owed,
            extent=problem.domain.extent(trial.point),
        )

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[_Memory, Array]:
        memory = run.memory
        local, point = protocol.next_point(self.local, problem, memory.local, random)
        return memory.replace(local=local), when(
            ~memory.is_descending, lambda _: problem.domain.draw_start(random), point
        )

    def _of_current(self, run: Run, read: Callable[[Stepper, Run], T]) -> T:
        local = run.memory.local  # Between descents it stands where one has just ended, and then at the best point.
        is_local = run.memory.is_descending | (local.nfev == 0)
        return read(self.local, select(is_local, local, local.restarted(run.best)))

    def _is_mid_step(self, run: Run) -> Any:
        return (run.memory.is_descending | (run.memory.local.nfev == 0)) & super()._is_mid_step(run)

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        memory, dim = run.memory, problem.domain.dim
        local = protocol.advance_run(self.local, problem, memory.local, trial)
        run = protocol.with_extra_gradients(
            self.local, run, memory.local, select(memory.is_descending, local, memory.local)
        )
        entry = select(memory.is_descending, trial.replace(point=local.best, value=local.fun), trial)
        distances = memory.pool.distances(entry.point, memory.extent)
        is_better_minimum = memory.pool.is_minimum & (memory.pool.trials.value <= local.fun)
        is_captured = jnp.any(is_better_minimum & (distances < _CAPTURE**2 * dim))
        ends = memory.is_descending & (
            is_captured | (local.status != Status.RUNNING) | self._is_spent(memory, local, run)
        )

        pool = when(
            ~memory.is_descending | (ends & ~is_captured), lambda pool: pool.added(entry, distances, ends), memory.pool
        )
        sample = run.replace(best=trial.point, fun=trial.value)
        run = select(
            memory.is_descending,
            self._answering(problem, run, memory.local, local),
            self._answering(problem, run, sample, sample),
        )
        memory = memory.replace(
            pool=pool,
            local=select(ends, local.restarted(protocol.iterate(self.local, local)), local),
            is_descending=memory.is_descending & ~ends,
            samples=memory.samples + integer(~memory.is_descending),
            owed=jnp.where(ends, dim, memory.owed - integer(~memory.is_descending)),
        )
        is_candidate = pool.isolation > _critical_distance(dim, memory.samples) ** 2
        begins = ~memory.is_descending & (memory.owed <= 0) & jnp.any(is_candidate)
        memory = when(begins, lambda memory: self._descending(problem, memory, is_candidate), memory)
        return counting(run, memory, begins)

    def _is_spent(self, memory: _Memory, local: Run, run: Run) -> Array:
        """Whether the descent has levelled off above the best value, or is too slow to wait for."""
        dim, gap = len(local.best), local.fun - run.fun
        remaining = self.local.remaining_gain(local)
        is_level = (remaining < _LEVEL * gap) & (remaining < _LEVEL * (memory.first_value - local.fun))
        return is_level | ((gap > 0) & (local.nfev > _SLOW_GRADIENTS * (dim + 1)))

    def _descending(self, problem: Problem, memory: _Memory, is_candidate: Array) -> _Memory:
        pool = memory.pool
        row = jnp.argmin(jnp.where(is_candidate, pool.trials.value, jnp.inf))
        gradient = None if pool.trials.gradient is None else pool.trials.gradient[row]
        start = Trial(pool.trials.point[row], pool.trials.value[row], gradient)
        local = protocol.initialise_run(self.local, problem, memory.local.restarted(start.point), start)
        pool = pool.replace(isolation=put(pool.isolation, row, 0))
        return memory.replace(pool=pool, local=local, is_descending=jnp.asarray(True), first_value=start.value)


def _critical_distance(dim: int, samples: Array) -> Array:
    """The radius of a ball that holds, on average, a quarter of ln(samples) points of the unit cube."""
    log_volume = jnp.log(0.25 * jnp.log(real(samples)) / samples)
    return jnp.exp((math.lgamma(1 + dim / 2) + log_volume) / dim) / math.sqrt(math.pi)
