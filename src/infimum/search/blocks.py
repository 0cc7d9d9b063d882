"""Gives any method the number of points a step that is asked for: chains side by side, or a block in pieces."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import integer, is_first_least, pick, put, select, when
from infimum.base.draws import Draws
from infimum.base.pytree import Node, static
from infimum.problem.problem import Problem
from infimum.search import protocol
from infimum.search.protocol import Run, Stepper, Trial
from infimum.search.status import Status


class Adapter(Stepper):
    """Wants of a problem whatever its prepared ``method`` wants."""

    method: Stepper

    @property
    def uses_gradient(self) -> bool:
        return self.method.uses_gradient

    @property
    def uses_residuals(self) -> bool:
        return self.method.uses_residuals

    @property
    def needs_uniform_law(self) -> bool:
        return self.method.needs_uniform_law

    @property
    def draws_independently(self) -> bool:
        return self.method.draws_independently

    def recommends(self, problem: Problem) -> bool:
        return self.method.recommends(problem)

    def draw_start(self, problem: Problem, random: Draws) -> Array:
        return self.method.draw_start(problem, random)


class Chains(Adapter):
    """``count`` independent runs of a one-point method, the first from x0. It ends when all have."""

    count: int = static()

    @property
    def block(self) -> int:
        return self.count

    def start_block(self, problem: Problem, trials: Trial) -> Run:
        return jax.vmap(lambda trial: protocol.opened_run(self.method, problem, trial))(trials.replace(counted=None))

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[Run, Array]:
        stream = random.stream()
        return jax.vmap(lambda chain, i: protocol.ask(self.method, problem, chain, stream(i)))(
            run.memory, jnp.arange(self.count)
        )

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        def told(chain: Run, trial: Trial) -> Run:
            return select(trial.counted, protocol.tell(self.method, problem, chain, trial.replace(counted=None)), chain)

        chains = jax.vmap(told)(run.memory, trial)
        is_best = is_first_least(chains.fun)
        if not self.uses_gradient:
            run = run.replace(njev=jnp.sum(chains.njev, dtype=jnp.int32))
        if self.recommends(problem):
            run = run.replace(best=pick(chains.best, is_best), fun=pick(chains.fun, is_best))
        run = run.replace(memory=chains, nit=jnp.sum(chains.nit, dtype=jnp.int32))
        return run.ending(jnp.all(chains.status != Status.RUNNING), pick(chains.status, is_best))


class _Pieces(Node):
    inner: Run
    trials: Trial
    done: Array


class InPieces(Adapter):
    """A block method whose block is evaluated ``piece`` points a step, or one by one, and only as far as it needs."""

    piece: int | None = static()

    @property
    def block(self) -> int | None:
        return self.piece

    def _split(self, leaf: Array) -> Array:
        return leaf if self.piece is None else leaf.reshape(-1, self.piece, *leaf.shape[1:])

    def remaining_gain(self, run: Run) -> Array:
        return jnp.where(run.memory.done == 0, self.method.remaining_gain(run.memory.inner), jnp.inf)

    def start(self, problem: Problem, trial: Trial) -> _Pieces:
        blank = protocol.blank_trial(self.method, problem, trial.point, self.method.block)
        return _Pieces(protocol.opened_run(self.method, problem, trial), blank, integer(0))

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[_Pieces, Array]:
        def next_block(memory: _Pieces) -> _Pieces:
            inner, points = protocol.next_point(self.method, problem, memory.inner, random)
            unread = jnp.full_like(memory.trials.value, jnp.inf)
            trials = memory.trials.replace(point=points, value=unread, counted=jnp.zeros_like(memory.trials.counted))
            return memory.replace(inner=inner, trials=trials)

        memory = when(run.memory.done == 0, next_block, run.memory)
        return memory, self._split(memory.trials.point)[memory.done]

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        def written(rows: Array, piece: Any) -> Array:
            return put(self._split(rows), memory.done, piece).reshape(rows.shape)

        memory = run.memory
        told = trial.replace(counted=True if trial.counted is None else trial.counted)
        # A wrapper may hold more of a trial than this method asked for, or less.
        trials = memory.trials.replace(
            **{
                name: written(rows, getattr(told, name))
                for name, rows in vars(memory.trials).items()
                if rows is not None
            }
        )
        is_over = (memory.done + 1 == len(self._split(trials.value))) | self.method.has_enough(memory.inner, trials)
        inner = when(is_over, lambda inner: protocol.advance_run(self.method, problem, inner, trials), memory.inner)
        run = run.replace(memory=_Pieces(inner, trials, jnp.where(is_over, 0, memory.done + 1)), nit=inner.nit)
        if self.recommends(problem):
            run = run.replace(best=inner.best, fun=inner.fun)
        return run.ending(True, inner.status)


def in_steps(method: Stepper, problem: Problem, batch: int | None) -> Stepper:
    """A checked method in the form that evaluates ``batch`` points a step; with None, a single point."""
    if batch is None:
        return method if method.block is None else InPieces(method.one_by_one(), None)
    own = method.in_blocks(problem, batch)
    return Chains(in_steps(method, problem, None), batch) if own is None else own


def prepared(method: Stepper, problem: Problem) -> Any:
    """A method checked against a problem, in the one-point form that a wrapper needs."""
    return in_steps(protocol.checked(method, problem), problem, None)
