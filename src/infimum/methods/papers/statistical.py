"""Devroye (1976), "On the convergence of statistical search"."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from infimum.base import checks
from infimum.base.arrays import integer, real, select
from infimum.base.draws import Draws
from infimum.base.pytree import Node
from infimum.engine.loops import when
from infimum.methods.papers.pure_random import PureRandomSearch
from infimum.methods.parts.readings import MOST_FOR_MEDIAN, Readings
from infimum.methods.parts.schedules import Schedule, checked_schedule, value_at
from infimum.problem.problem import Problem
from infimum.search import protocol
from infimum.search.blocks import Wrapper
from infimum.search.method import Method, require_method
from infimum.search.run import Run, Trial, counting
from infimum.search.status import Status


class _Memory(Node):
    base: Array
    trial: Array
    is_trial: Array
    readings: Readings
    base_value: Array
    generator: Any
    is_generated: Array
    last: Array
    differences: Array
    log_noise: Array


class StatisticalSearch(Wrapper, Method):
    """Random search that converges under noise, because it measures its base point afresh each time.

    Iteration j averages lambda_B readings at the base point and lambda_T at a trial, and moves
    if the trial's mean is lower by more than epsilon (3). The trial comes from g_B with
    probability alpha, and otherwise from ``generator``. Each schedule is a number, or a function
    of the count j - 1. The defaults meet Theorem 2 for noise of bounded variance;
    ``theory.devroye_theorems`` judges others. ``Performance`` records (12) and (13).

    Args:
        generator: Any method. It searches from the base point, and sees the means.
        alpha: By default j**-0.5 with a generator, and 1 without.
        epsilon: In the units of f; by default 0.05 j**-0.25 times the measured size of the noise.
        base_samples, trial_samples: lambda_B and lambda_T, rounded up; by default j**1.6.
        reading: "mean", or "median" for heavy tails.
        distribution: g_B, as in ``PureRandomSearch``; by default uniform.

    >>> result = im.minimize(im.problems.noisy_sphere(1), im.StatisticalSearch(), key=0, max_evals=100_000)
    >>> bool(abs(result.x[0]) < 0.3)
    True
    """

    generator: Method | None = None
    alpha: Schedule | None = None
    epsilon: Schedule | None = None
    base_samples: Schedule | None = None
    trial_samples: Schedule | None = None
    reading: str = "mean"
    distribution: Callable[[Array], Any] | None = None
    wraps = ("generator",)
    recommends = True
    # Its readings and its steps are its own, and not its generator's.
    _noise_index, _is_mid_step = Method._noise_index, Method._is_mid_step

    def __post_init__(self) -> None:
        if self.generator is not None:
            require_method("generator", self.generator)
        checks.one_of("reading", self.reading, "mean", "median")
        PureRandomSearch(self.distribution)
        rules = {"alpha": checks.probability, "epsilon": checks.nonnegative}
        for name in ("alpha", "epsilon", "base_samples", "trial_samples"):
            self._set(**{name: checked_schedule(name, getattr(self, name), rules.get(name, checks.positive))})

    @property
    def needs_uniform_law(self) -> bool:
        return self.distribution is None

    def draw_start(self, problem: Problem, random: Draws) -> Array:
        return PureRandomSearch(self.distribution).draw_start(problem, random)

    def start(self, problem: Problem, trial: Trial) -> _Memory:
        generator = None if self.generator is None else protocol.initialised_run(self.generator, problem, trial)
        no, readings = jnp.asarray(False), Readings.none(self.reading)
        return _Memory(
            base=trial.point,
            trial=trial.point,
            is_trial=no,
            readings=readings,
            base_value=trial.value,
            generator=generator,
            is_generated=no,
            last=real(0),
            differences=integer(0),
            log_noise=real(0),
        )

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[_Memory, Array]:
        def choose_trial(memory: _Memory) -> _Memory:
            point = self.draw_start(problem, random)
            if self.generator is None:
                return memory.replace(trial=point)
            alpha = real(run.nit + 1) ** -0.5 if self.alpha is None else value_at(self.alpha, run.nit)
            is_generated = (random.uniform() >= alpha) & (memory.generator.status == Status.RUNNING)
            generator = protocol.placed_run(self.generator, problem, memory.generator, memory.base, memory.base_value)
            own = protocol.next_point(self.generator, problem, generator, random)
            generator, point = select(is_generated, own, (generator, point))
            return memory.replace(trial=point, generator=generator, is_generated=is_generated)

        memory = when(run.memory.is_trial & (run.memory.readings.count == 0), choose_trial, run.memory)
        return memory, jnp.where(memory.is_trial, memory.trial, memory.base)

    def _samples(self, schedule: Schedule | None, count: Array) -> Array:
        samples = real(count + 1) ** 1.6 if schedule is None else value_at(schedule, count)
        return jnp.minimum(samples, MOST_FOR_MEDIAN) if self.reading == "median" else samples

    def _threshold(self, memory: _Memory, count: Array) -> Array:
        if self.epsilon is not None:
            return value_at(self.epsilon, count)
        return jnp.where(memory.differences > 0, 0.05 * jnp.exp(memory.log_noise) * real(count + 1) ** -0.25, 0)

    def iterate(self, run: Run) -> Array:
        return run.memory.base

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        memory = _measuring_noise(run.memory, trial.value)
        readings = memory.readings.added(trial.value)
        needed = jnp.where(
            memory.is_trial, self._samples(self.trial_samples, run.nit), self._samples(self.base_samples, run.nit)
        )
        is_complete = readings.count >= needed
        value, decides = readings.summary(is_complete), is_complete & memory.is_trial
        moves = decides & (value < memory.base_value - self._threshold(memory, run.nit))
        if self.generator is not None:
            told, method = trial.replace(value=value), self.generator
            generator = when(
                decides & memory.is_generated,
                lambda g: protocol.advance_run(method, problem, g, told),
                memory.generator,
            )
            memory = memory.replace(
                generator=protocol.moved_run(method, problem, generator, moves & ~memory.is_generated, told)
            )
        memory = memory.replace(
            base=jnp.where(moves, trial.point, memory.base),
            is_trial=memory.is_trial ^ is_complete,
            readings=readings.cleared(is_complete),
            base_value=jnp.where(moves | (is_complete & ~memory.is_trial), value, memory.base_value),
        )
        run = counting(run, memory, decides)
        is_finite = memory.base_value < jnp.inf
        return (
            run.replace(best=memory.base, fun=jnp.where(is_finite, memory.base_value, run.fun))
            if problem.noisy
            else run
        )


def _measuring_noise(memory: _Memory, value: Array) -> _Memory:
    """Keep the geometric mean of the changes between repeated readings, which exists for any tail."""
    log_change = jnp.log(jnp.abs(value - memory.last))
    counts = (memory.readings.count > 0) & jnp.isfinite(log_change)
    differences = memory.differences + integer(counts)
    log_noise = jnp.where(counts, memory.log_noise + (log_change - memory.log_noise) / differences, memory.log_noise)
    return memory.replace(last=value, differences=differences, log_noise=log_noise)
