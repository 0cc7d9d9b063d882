"""Methods around other methods: their one base, and the two that change the number of points in a step."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base.arrays import T, integer, is_first_least, pick, put, select
from infimum.base.draws import Draws
from infimum.base.pytree import Node, static
from infimum.engine.loops import when
from infimum.problem.problem import Problem
from infimum.search import protocol
from infimum.search.run import Run, Trial
from infimum.search.status import Status
from infimum.search.stepper import Stepper
from infimum.search.traits import Traits, joint_needs

# The least block that spreads the cost of a vectorised host function's call.
_VECTOR = 96


class Wrapper(Stepper):
    """Needs whatever the methods in the fields named by ``wraps`` need, and starts where the first of them would."""

    wraps: ClassVar[tuple[str, ...]] = ("method",)

    def _inner(self) -> dict[str, Stepper]:
        return {name: method for name in self.wraps if (method := getattr(self, name)) is not None}

    def _usual_traits(self) -> Traits:
        return joint_needs([method.traits for method in self._inner().values()])

    def prepare(self, problem: Problem) -> Stepper:
        """With each inner method checked, and taking one point a step."""
        inner = {name: protocol.checked(method, problem) for name, method in self._inner().items()}
        return self.replace(**{name: in_steps(method, problem, None) for name, method in inner.items()})

    def draw_start(self, problem: Problem, random: Draws) -> Array:
        return getattr(self, self.wraps[0]).draw_start(problem, random)

    def _of_current(self, run: Run, read: Callable[[Stepper, Run], T]) -> T:
        """``read`` of the inner method that proposed last, and of its run."""
        return read(getattr(self, self.wraps[0]), run.memory.inner)

    def iterate(self, run: Run) -> Array:
        return self._of_current(run, protocol.iterate)

    def _is_mid_step(self, run: Run) -> Any:
        return self._of_current(run, lambda method, inner: method._is_mid_step(inner))

    def _answering(self, problem: Problem, run: Run, before: Run, after: Run) -> Run:
        """Under noise, the answer is that of the inner run which holds the record. A user's may be no trial point."""
        if not (problem.noisy and self._runs_users):
            return run
        follows = ~after.is_initialising & ((after.fun < run.fun) | jnp.all(before.best == run.best))
        return select(follows, run.replace(best=after.best, fun=after.fun), run)

    def _noise_index(self, problem: Problem, run: Run) -> tuple[Any, Any]:
        def index(method: Stepper, inner: Run) -> tuple[Any, Any]:
            return select(inner.is_initialising, (problem._clock, 0), method._noise_index(problem, inner))

        return self._of_current(run, index)

    @property
    def _runs_users(self) -> bool:
        return any(method._runs_users for method in self._inner().values())

    @property
    def _has_first_block(self) -> bool:
        return self._first_size > 1 or any(method._has_first_block for method in self._inner().values())


class _Regrouped(Wrapper):
    """Changes only the number of points in a step, and so keeps these promises of its method."""

    method: Stepper

    @property
    def draws_independently(self) -> bool:
        return self.method.traits.draws_independently

    @property
    def recommends(self) -> bool:
        return self.method.traits.recommends


class Chains(_Regrouped):
    """``count`` independent runs of a method, the first from x0. It ends when all have."""

    count: int = static()

    @property
    def block(self) -> int:
        return self.count * (self.method.block or 1)

    @property
    def _first_size(self) -> int:
        return self.count * self.method._first_size

    def _is_going(self, chain: Run) -> Any:
        """A user's chain that has ended only repeats its best point. The library's own go on refining theirs."""
        return chain.status == Status.RUNNING if self._runs_users else True

    def _each(self, trials: Trial) -> Trial:
        if self.method.block is None:
            return trials.replace(counted=None)
        return jax.tree.map(lambda leaf: leaf.reshape(self.count, -1, *leaf.shape[1:]), trials)

    def start_block(self, problem: Problem, trials: Trial) -> Run:
        is_whole = self._first_size == self.block
        firsts = self._each(trials) if is_whole else trials.replace(counted=None).rows(slice(self.count))
        return jax.vmap(lambda trial: protocol.initialised_run(self.method, problem, trial))(firsts)

    def _of_current(self, run: Run, read: Callable[[Stepper, Run], T]) -> T:
        """That of the chain with the least value."""
        each = jax.vmap(lambda chain: read(self.method, chain))(run.memory)
        return jax.tree.map(lambda rows: pick(rows, is_first_least(run.memory.fun)), each)

    def _noise_index(self, problem: Problem, run: Run) -> tuple[Any, Any]:
        each = jax.vmap(lambda chain: self.method._noise_index(problem, chain))(run.memory)
        return jax.tree.map(lambda numbers: jnp.repeat(numbers, self.method.block or 1), each)

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[Run, Array]:
        def asked(chain: Run, number: Array) -> tuple[Run, Array]:
            found = protocol.ask(self.method, problem, chain, stream(number))
            return select(self._is_going(chain), found, (chain, chain.best)) if self._runs_users else found

        stream = random.stream()
        chains, points = jax.vmap(asked)(run.memory, jnp.arange(self.count))
        return chains, points.reshape(self.block, -1)

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        def told(chain: Run, trial: Trial, counted: Array) -> Run:
            return select(
                jnp.any(counted) & self._is_going(chain), protocol.tell(self.method, problem, chain, trial), chain
            )

        chains = jax.vmap(told)(run.memory, self._each(trial), trial.counted.reshape(self.count, -1))
        is_best = is_first_least(chains.fun)
        if not self.traits.uses_gradient:
            run = run.replace(njev=jnp.sum(chains.njev, dtype=jnp.int32))
        if problem.noisy and self._has_answer:
            run = run.replace(best=pick(chains.best, is_best), fun=pick(chains.fun, is_best))
        run = run.replace(memory=chains, nit=jnp.sum(chains.nit, dtype=jnp.int32))
        return run.ending(jnp.all(chains.status != Status.RUNNING), pick(chains.status, is_best))


class _Pieces(Node):
    inner: Run
    trials: Trial
    done: Array
    # Under common noise, the search's count of evaluations when this block began.
    began: Any = None


class InPieces(_Regrouped):
    """A block method whose block is evaluated ``piece`` points a step, or one by one, and only as far as it needs.

    Its first block is as real as any other. Copies of its last point fill the last piece, and are not evaluated.
    """

    piece: int | None = static()

    @property
    def block(self) -> int | None:
        return self.piece

    @property
    def _count(self) -> int:
        return math.ceil(self.method.block / (self.piece or 1))

    @property
    def _spare(self) -> int:
        return -self.method.block % (self.piece or 1)

    @property
    def _first_size(self) -> int:
        return min(self.method._first_size, self.piece or 1)

    @property
    def starts_at_once(self) -> bool:
        """Whether the method begins from one point. Nothing is then compiled for a first block."""
        return self.method.traits.is_local or self.method._starts_alone

    @property
    def _has_first_block(self) -> bool:
        return self.method._first_size > 1 and not (self.starts_at_once and self.piece is None)

    def _next_block_length(self, run: Run) -> Any:
        size = self.piece or 1
        return jnp.minimum(size, self.method.block - run.memory.done * size) if self._spare else size

    def _is_mid_step(self, run: Run) -> Any:
        return run.memory.done > 0

    def iterate(self, run: Run) -> Array:
        """A method that stands at its best point has that of a last block too, which it is never told."""
        point = super().iterate(run)
        return run.best if point is run.memory.inner.best else point

    def _noise_index(self, problem: Problem, run: Run) -> tuple[Any, Any]:
        return run.memory.began, 0

    def _split(self, rows: Array) -> Array:
        rows = protocol.padded(rows, len(rows) + self._spare) if self._spare else rows
        return rows if self.piece is None else rows.reshape(-1, self.piece, *rows.shape[1:])

    def in_blocks(self, problem: Problem, batch: int) -> Stepper | None:
        return self.method.in_blocks(problem, batch)

    def remaining_gain(self, run: Run) -> Array:
        return jnp.where(run.memory.done == 0, self.method.remaining_gain(run.memory.inner), jnp.inf)

    def start(self, problem: Problem, trial: Trial) -> _Pieces:
        first = trial if self.piece is None else trial.least()
        blank = protocol.blank_trial(self.method, problem, first.point, self.method.block)
        began = problem._clock if problem.noisy == "common" else None
        if self.starts_at_once:
            return _Pieces(protocol.initialised_run(self.method, problem, first), blank, integer(0), began)
        trials = self._with_piece(blank, integer(0), trial)
        if self._count == 1:
            return _Pieces(protocol.initialised_run(self.method, problem, trials), trials, integer(0), began)
        return _Pieces(protocol.new_run(self.method, problem, first.point), trials, integer(1), began)

    start_block = start  # type: ignore[assignment]

    def _with_piece(self, trials: Trial, done: Array, piece: Trial) -> Trial:
        def written(rows: Array, new: Any) -> Array:
            return put(self._split(rows), done, new).reshape(-1, *rows.shape[1:])[: len(rows)]

        piece = piece.replace(counted=np.True_ if piece.counted is None else piece.counted)
        return jax.tree.map(written, trials, piece)

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[_Pieces, Array]:
        def next_block(memory: _Pieces) -> _Pieces:
            inner, points = protocol.next_point(self.method, problem, memory.inner, random)
            unread = jnp.full_like(memory.trials.value, jnp.inf)
            trials = memory.trials.replace(point=points, value=unread, counted=jnp.zeros_like(memory.trials.counted))
            return _Pieces(inner, trials, memory.done, None if memory.began is None else problem._clock)

        def starts(_: Array) -> Array:
            return protocol.fresh_starts(self.method, problem, random, self.piece)

        is_initialising = self._is_initialising(run.memory)
        memory = when((run.memory.done == 0) & ~is_initialising, next_block, run.memory)
        points = self._split(memory.trials.point)[memory.done]
        return memory, points if self.starts_at_once else when(is_initialising, starts, points)

    def foreseen(self, run: Run, point: Array) -> tuple[Array, Array]:
        """When single points are evaluated: the one just asked for and those after it, and how many are sure to be."""
        memory, size = run.memory, self.method.block
        is_sure = ~run.is_initialising & ~self._is_initialising(memory)
        if self.method.traits.spares_by_first:
            is_sure &= (memory.done > 0) | ~self.method.has_enough(memory.inner, memory.trials)
        elif type(self.method).has_enough is not Stepper.has_enough:
            is_sure = jnp.asarray(False)
        rows = memory.trials.point[jnp.minimum(memory.done + jnp.arange(size), size - 1)]
        return put(rows, 0, point), jnp.where(is_sure, size - memory.done, 1)

    def _is_initialising(self, memory: _Pieces) -> Any:
        return np.False_ if self.starts_at_once else memory.inner.is_initialising

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        memory = run.memory
        trials = self._with_piece(memory.trials, memory.done, trial)
        is_over = memory.done + 1 == self._count
        is_over |= self.method.has_enough(memory.inner, trials) & ~self._is_initialising(memory)
        tell = protocol.advance_run if self.starts_at_once else protocol.tell
        inner = when(is_over, lambda inner: tell(self.method, problem, inner, trials), memory.inner)
        run = protocol.with_extra_gradients(self.method, run, memory.inner, inner)
        nit = run.nit + inner.nit - memory.inner.nit
        run = run.replace(memory=_Pieces(inner, trials, jnp.where(is_over, 0, memory.done + 1), memory.began), nit=nit)
        if problem.noisy and self._has_answer:
            run = select(inner.is_initialising, run, run.replace(best=inner.best, fun=inner.fun))
        return run.ending(True, inner.status)


def usual_batch(method: Stepper, problem: Problem) -> int | None:
    """What ``batch=None`` stands for: a method's own block, or one that keeps a host objective's workers busy."""
    if method.block is None or problem.is_serial:
        return None
    if problem.host is None or not method.traits.fits_any_batch:
        return method.block
    # Under noise a block is a generation, and keeps its size.
    least = method.block * math.ceil(_VECTOR / method.block if problem.host.vectorized and not problem.noisy else 1)
    return problem.host.width * math.ceil(least / problem.host.width)


def in_steps(method: Stepper, problem: Problem, batch: int | None) -> Stepper:
    """A checked method in the form that evaluates ``batch`` points a step; with None, a single point."""
    if batch is None:
        if method.block is None:
            return method
        return InPieces((method.traits.fits_any_batch and method.in_blocks(problem, 1)) or method, None)
    own = method.in_blocks(problem, batch)
    if own is None and (method.block is None or method.traits.is_local or method.traits.draws_independently):
        return Chains(in_steps(method, problem, None), batch)
    if own is None:
        own = method if batch < 2 * method.block else Chains(method, batch // method.block)
    return own if own.block in (batch, None) else InPieces(own, batch)
