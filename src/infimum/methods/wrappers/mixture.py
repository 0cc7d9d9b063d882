"""Mixing a method with uniform draws (Zhigljavsky and Zilinskas 2008, (2.7))."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from infimum.base import checks
from infimum.base.arrays import select
from infimum.base.draws import Draws
from infimum.base.pytree import Node
from infimum.methods.parts.schedules import Schedule, checked_schedule, value_at
from infimum.problem.problem import Problem
from infimum.search import protocol
from infimum.search.blocks import Wrapper
from infimum.search.method import Method, require_method
from infimum.search.run import Run, Trial
from infimum.search.status import Status


class _Memory(Node):
    inner: Run
    is_uniform: Array


class MixedWithUniform(Wrapper, Method):
    """Draw point j uniformly with probability alpha_j, and otherwise as ``method`` would.

    If the alphas sum to infinity, any method then converges globally (2.8). A uniform point that
    sets a record restarts the method there; while the method has ended, all draws are uniform.

    Args:
        probability: alpha: a number, or a function of the count of trials.

    >>> method = im.MixedWithUniform(im.SolisWets(), lambda count: (1 + count) ** -0.5)
    >>> round(float(im.minimize(im.problems.six_hump_camel(), method, key=0, max_evals=5000).fun), 3)
    -1.032
    """

    method: Method
    probability: Schedule = 0.1
    needs_uniform_law = True

    def __post_init__(self) -> None:
        require_method("method", self.method)
        self._set(probability=checked_schedule("probability", self.probability, checks.probability))

    def start(self, problem: Problem, trial: Trial) -> _Memory:
        return _Memory(protocol.initialised_run(self.method, problem, trial), jnp.asarray(False))

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[_Memory, Array]:
        inner = run.memory.inner
        is_uniform = (random.uniform() < value_at(self.probability, run.nit)) | (inner.status != Status.RUNNING)
        own = protocol.next_point(self.method, problem, inner, random)
        inner, point = select(is_uniform, (inner, problem.domain.draw(random)), own)
        return _Memory(inner, is_uniform), point

    def _noise_index(self, problem: Problem, run: Run) -> tuple[Any, Any]:
        return select(run.memory.is_uniform, (problem._clock, 0), super()._noise_index(problem, run))

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        before, is_uniform = run.memory.inner, run.memory.is_uniform
        inner = select(is_uniform, before, protocol.advance_run(self.method, problem, before, trial))
        run = protocol.with_extra_gradients(self.method, run, before, inner)
        inner = protocol.moved_run(self.method, problem, inner, is_uniform & (trial.value < run.fun), trial)
        run = self._answering(problem, run, before, inner)
        return run.replace(memory=_Memory(inner, is_uniform), nit=run.nit + 1)
