"""Explorers and a covariance search, which take turns and get more of them by gaining."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import epsilon, integer, real, select, smaller, when
from infimum.base.draws import Draws
from infimum.base.pytree import Node, static
from infimum.methods.default.explorer import FAR_TOO_WIDE, Explorer, has_wide_bounds
from infimum.methods.default.limited_memory import LimitedMemory
from infimum.methods.default.moves import spare_moves
from infimum.methods.parts.bfgs import Bfgs
from infimum.methods.parts.gauss_newton import GaussNewton
from infimum.methods.parts.serial_bfgs import SerialBfgs
from infimum.methods.population.generations import Generations, Strategy
from infimum.problem.problem import Problem
from infimum.search.method import Method
from infimum.search.run import Run, Trial

# Above this dimension an explorer keeps no matrix.
DENSE_DIMENSIONS = 256
# A turn is about this many gradients' worth of blocks. The explorers have the first few to themselves.
_TURN, _FIRST_TURNS = 24, 6
# The covariance search's share while neither side gains; the same where f is a sum of squares or a sum over its
# variables, or its bounds are far too wide, which only explorers can use; and the share of a side that gains.
_SHARE, _SHARE_WITH_STRUCTURE, _WINNING = 0.7, 0.1, 0.9
# A side counts as gaining for this many of its own turns.
_RECENT = 4
# After this many turns with no gain the covariance search's share falls, as far as the next.
_GRACE, _LEAST_SHARE = 14, 0.3


class _Turns(Node):
    """Arrays of two hold the explorers' entry and then the covariance search's."""

    is_population: Array
    blocks_left: Array
    # The turns that the covariance search is owed.
    owed: Array
    bar: Array
    gains: Array
    waited: Array


class _Memory(Node):
    explorers: Any
    strategy: Strategy
    turns: _Turns


class Portfolio(Method):
    """A block holds as many explorers as fit, or one block of the covariance search.

    All runs change turns at the same steps, so a batch pays for both sides only once its runs disagree.
    """

    population: Generations
    dim: int = static()
    has_gradient: bool = static()
    has_residuals: bool = static()
    is_serial: bool = static(default=False, kw_only=True)
    needs_slopes = False

    @property
    def block(self) -> int:
        return self.population.size

    @property
    def uses_gradient(self) -> bool:
        return self.has_gradient

    @property
    def uses_residuals(self) -> bool:
        return self.has_residuals

    @property
    def _kind(self) -> Any:
        """The explorers' descent."""
        return GaussNewton if self.has_residuals else SerialBfgs if self.is_serial else Bfgs

    @property
    def _share(self) -> int:
        """The points of a block that one explorer takes."""
        return self.block if self.dim > DENSE_DIMENSIONS else 1 if self.has_gradient else self.dim + 1

    @property
    def _count(self) -> int:
        return self.block // self._share

    @property
    def _turn_blocks(self) -> int:
        """Whole broods, so that batched runs rank at the same steps."""
        blocks = _TURN * (2 if self.has_gradient else math.ceil((self.dim + 1) / self._share))
        return self.population.pieces * math.ceil(blocks / self.population.pieces)

    def _each(self, function: Any, *args: Any) -> Any:
        """Map over the explorers. A lone one keeps its branches."""
        if self._count > 1:
            return jax.vmap(function)(*args)
        return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], args)))

    def start_block(self, problem: Problem, trials: Trial) -> _Memory:
        return self.start(problem, trials.least(), seen=self.block)

    def start(self, problem: Problem, trial: Trial, seen: int = 1) -> _Memory:
        def begin(is_leader: Array) -> Any:
            if self.dim > DENSE_DIMENSIONS:
                return LimitedMemory.begin(problem.domain, trial)
            return Explorer.begin(self._kind, problem.domain, trial, is_leader, self._share, seen)

        turns = _Turns(
            is_population=jnp.asarray(False),
            blocks_left=integer(_FIRST_TURNS * self._turn_blocks),
            owed=real(1),
            bar=real(-jnp.inf),
            gains=real([0, 0]),
            waited=integer([_RECENT, _RECENT]),
        )
        strategy = self.population.postponed(self.population.start(problem, trial))
        return _Memory(self._each(begin, jnp.arange(self._count) == 0), strategy, turns)

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[_Memory, Array]:
        memory, domain, stream = run.memory, problem.domain, random.stream()

        def explore(carry: tuple[Any, Array]) -> tuple[Any, Array]:
            explorers, points = self._each(
                lambda explorer, i: explorer.propose(domain, run, stream(i), self._share, self.has_gradient),
                carry[0],
                jnp.arange(self._count),
            )
            points = points.reshape(-1, self.dim)
            if spare := self.block - len(points):
                points = jnp.concatenate([points, spare_moves(domain, run.best, random, spare)])
            return explorers, points

        def evolve(carry: tuple[Strategy, Array]) -> tuple[Strategy, Array]:
            return self.population.propose(problem, run.replace(memory=carry[0]), random)

        points = real(jnp.zeros((self.block, self.dim)))
        explorers, points = when(~memory.turns.is_population, explore, (memory.explorers, points))
        strategy, points = when(memory.turns.is_population, evolve, (memory.strategy, points))
        return memory.replace(explorers=explorers, strategy=strategy), points

    def has_enough(self, run: Run, trials: Trial) -> Array:
        if self._count > 1:
            return jnp.asarray(False)
        explorer = jax.tree.map(lambda a: a[0], run.memory.explorers)
        return ~run.memory.turns.is_population & explorer.has_enough(trials)

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        memory, taken = run.memory, self._count * self._share

        def explore(explorers: Any) -> Any:
            shares = jax.tree.map(lambda a: a[:taken].reshape(self._count, self._share, *a.shape[1:]), trial)
            return self._each(lambda explorer, trials: explorer.told(problem.domain, run, trials), explorers, shares)

        def evolve(strategy: Strategy) -> Any:
            return self.population.update(problem, run.replace(memory=strategy), trial).memory

        turns = self._turned(memory.turns, smaller(jnp.min(trial.value), run.fun), self._has_structure(problem, run))
        memory = _Memory(
            explorers=when(~memory.turns.is_population, explore, memory.explorers),
            strategy=when(memory.turns.is_population, evolve, memory.strategy),
            turns=select(trial.counted[-1], turns, memory.turns) if self.is_serial else turns,
        )
        return run.replace(memory=memory, nit=run.nit + 1)

    def _has_structure(self, problem: Problem, run: Run) -> Array:
        if self.has_residuals or self.dim > DENSE_DIMENSIONS:
            return jnp.asarray(self.has_residuals)
        is_additive = jnp.any(run.memory.explorers.sweep.is_additive)
        return is_additive | has_wide_bounds(problem.domain, run.best, FAR_TOO_WIDE)

    def _turned(self, old: _Turns, fun: Array, has_structure: Array) -> _Turns:
        is_own = jnp.array([False, True]) == old.is_population
        gain = old.bar - fun
        has_gained = is_own & (gain > epsilon() ** 0.75 * jnp.abs(fun))
        waited = jnp.where(has_gained, 0, old.waited + integer(is_own))
        gains = jnp.where(has_gained, gain, jnp.where(waited < _RECENT, old.gains, 0))
        usual = jnp.where(
            has_structure, _SHARE_WITH_STRUCTURE, jnp.clip(_SHARE * _GRACE / waited[1], _LEAST_SHARE, _SHARE)
        )
        share = jnp.where(
            gains[1] > gains[0], _WINNING, jnp.where(gains[0] > gains[1], jnp.minimum(1 - _WINNING, usual), usual)
        )
        owed = old.owed + share - real(old.is_population)
        new = _Turns(
            is_population=owed >= 1,
            blocks_left=integer(self._turn_blocks),
            owed=owed,
            bar=fun,
            gains=gains,
            waited=waited,
        )
        return select(old.blocks_left <= 1, new, old.replace(blocks_left=old.blocks_left - 1))
