"""Hide-and-Seek (Romeijn and Smith 1994), which Improving Hit-and-Run is at temperature zero."""

import jax.numpy as jnp
from jax import Array

from infimum.base import checks
from infimum.base.arrays import larger, real, select, smaller
from infimum.base.draws import Draws
from infimum.base.pytree import Node
from infimum.methods.parts.directions import random_chord
from infimum.methods.parts.schedules import Schedule, checked_schedule, value_at
from infimum.problem.problem import Problem
from infimum.search.method import Method
from infimum.search.run import Run, Trial


class _Memory(Node):
    point: Array
    value: Array
    runner_up: Array
    allowance: Array


class HideAndSeek(Method):
    """Try a uniform point of a random chord, and move with probability min(1, exp(-rise / T)).

    At a fixed T the walk's law tends to the one proportional to exp(-f / T). The result is
    the best point seen (Zabinsky et al. 1992, section 1).

    Args:
        temperature: T in the units of f: a number, or a function of the count of trials. By
            default it is the gap between the two least values seen, so it cools as they close up.

    >>> method = im.HideAndSeek(lambda count: 10 / (1 + count))
    >>> bool(im.minimize(im.problems.branin(), method, key=0, max_evals=5000).fun < 0.5)
    True
    """

    temperature: Schedule | None = None
    needs_uniform_law = True

    def __post_init__(self) -> None:
        self._set(temperature=checked_schedule("temperature", self.temperature, checks.nonnegative))

    def start(self, problem: Problem, trial: Trial) -> _Memory:
        return _Memory(point=trial.point, value=trial.value, runner_up=real(jnp.inf), allowance=real(0))

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[_Memory, Array]:
        domain, memory = problem.domain, run.memory
        direction, low, high = random_chord(domain, memory.point, random.normal(domain.dim), None)
        point = memory.point + domain.draw_on_chord(memory.point, direction, low, high, random) * direction
        temperature = memory.runner_up - run.fun if self.temperature is None else value_at(self.temperature, run.nit)
        allowance = jnp.where(
            domain.keeps_uniform(memory.point, point, random), temperature * random.exponential(), -jnp.inf
        )
        return memory.replace(allowance=allowance), point

    def iterate(self, run: Run) -> Array:
        return run.memory.point

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        memory = run.memory
        moved = memory.replace(point=trial.point, value=trial.value)
        memory = select(trial.value < memory.value + memory.allowance, moved, memory)
        runner_up = smaller(memory.runner_up, larger(trial.value, run.fun))
        return run.replace(memory=memory.replace(runner_up=runner_up), nit=run.nit + 1)
