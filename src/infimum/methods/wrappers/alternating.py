"""Two methods that take turns."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from infimum.base import checks
from infimum.base.arrays import T, select
from infimum.base.draws import Draws
from infimum.base.pytree import Node
from infimum.engine.loops import when
from infimum.problem.problem import Problem
from infimum.search import protocol
from infimum.search.blocks import Wrapper
from infimum.search.method import Method, require_method
from infimum.search.run import Run, Trial
from infimum.search.status import Status
from infimum.search.stepper import Stepper


class _Memory(Node):
    first: Run
    second: Run
    best: Trial
    is_first: Array  # Whose turn the latest proposal was.


class Alternating(Wrapper, Method):
    """Run ``first`` for ``first_evals`` evaluations, then ``second`` for ``second_evals``, and repeat.

    ``second`` starts from the best point of the first turn. After that each goes on where it
    left off, and one that has ended gives up its turns. ``nit`` is the sum of theirs.

    >>> method = im.Alternating(im.PureRandomSearch(), im.SolisWets(), 200, 800)
    >>> round(float(im.minimize(im.problems.branin(), method, key=0, max_evals=1000).fun), 3)
    0.398
    """

    first: Method
    second: Method
    first_evals: int
    second_evals: int
    wraps = ("first", "second")

    def __post_init__(self) -> None:
        for name in self.wraps:
            require_method(name, getattr(self, name))
            self._set(**{f"{name}_evals": checks.count(f"{name}_evals", getattr(self, f"{name}_evals"))})

    def start(self, problem: Problem, trial: Trial) -> _Memory:
        first = protocol.initialised_run(self.first, problem, trial)
        return _Memory(first, protocol.new_run(self.second, problem, trial.point), trial, jnp.asarray(True))

    def _is_first(self, run: Run) -> Array:
        is_due = (run.nfev - 1) % (self.first_evals + self.second_evals) < self.first_evals
        return (run.memory.first.status == Status.RUNNING) & (is_due | (run.memory.second.status != Status.RUNNING))

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[_Memory, Array]:
        memory, is_first = run.memory, self._is_first(run)
        opens = ~is_first & (memory.second.nfev == 0)
        second = protocol.moved_run(self.second, problem, memory.second, opens, memory.best)
        first, point = when(
            is_first, lambda c: protocol.next_point(self.first, problem, c[0], random), (memory.first, run.best)
        )
        second, point = when(
            ~is_first, lambda c: protocol.next_point(self.second, problem, c[0], random), (second, point)
        )
        return memory.replace(first=first, second=second, is_first=is_first), point

    def _of_current(self, run: Run, read: Callable[[Stepper, Run], T]) -> T:
        memory = run.memory
        return select(memory.is_first, read(self.first, memory.first), read(self.second, memory.second))

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        def advanced(method: Method, inner: Run, is_turn: Array) -> Run:
            return when(is_turn, lambda inner: protocol.advance_run(method, problem, inner, trial), inner)

        memory, is_first = run.memory, self._is_first(run)
        first, second = advanced(self.first, memory.first, is_first), advanced(self.second, memory.second, ~is_first)
        run = protocol.with_extra_gradients(self.first, run, memory.first, first)
        run = protocol.with_extra_gradients(self.second, run, memory.second, second)
        best = select(trial.value < memory.best.value, trial, memory.best)
        run = self._answering(problem, self._answering(problem, run, memory.first, first), memory.second, second)
        run = run.replace(memory=_Memory(first, second, best, is_first), nit=first.nit + second.nit)
        return run.ending(first.status != Status.RUNNING, jnp.asarray(second.status))
