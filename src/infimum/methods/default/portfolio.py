"""Descents, differential evolution and a covariance search, which share the effort by what each gains."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from infimum.base.arrays import AnyFunction, indexed, least, real, real_zeros, smaller
from infimum.base.draws import Draws
from infimum.base.pytree import Node, static
from infimum.engine.loops import when
from infimum.methods.default.descents import Descents, is_gain
from infimum.methods.default.limited_memory import LimitedMemory
from infimum.methods.default.restarts import Restarts
from infimum.methods.parts.bfgs import Bfgs
from infimum.methods.parts.gauss_newton import GaussNewton
from infimum.methods.parts.serial_bfgs import SerialBfgs
from infimum.methods.population.covariance import usual_population
from infimum.methods.population.differential import InBlocks
from infimum.problem.problem import Problem
from infimum.search.method import Method
from infimum.search.run import Run, Trial

DENSE_DIMENSIONS = 256  # Above this a descent keeps no matrix, and no population grows in memory.
_MEMBERS = 8  # Differential evolution begins with about so few, since the budget may be small.
_POPULATION = 1.5  # The covariance search begins with so many of Hansen's, since descents see to smooth bowls.
_COVARIANCE_SHARE = 1.5  # Of the effort, beside 1 for each other part: it has large and small searches to pay for.
_QUICK_SHARE = 20.0  # Added while descents converge quickly, since then nothing is cheaper.
_TIRING = 20.0  # After so many descents a quarter of that is left, since more are ever less likely to be new.
_REWARD = 4.0  # A part with all the recent gains has so many times its share more.
_FADING = 0.25  # A part's gains fade by this share at each of its blocks.
_HEAD_START = 6.0  # Of the descents, on the clock: about a hundred blocks, if they are quick.
_WAIT = 40.0  # The covariance search, and descents once they prove slow, wait so long for the first population.


# The place of each part in the memory. Saved searches hold them in this order.
_PARTS = _DESCENTS, _EVOLUTION, _COVARIANCE = range(3)


class _Memory(Node):
    """For each part: its own memory, its clock, and its recent gains."""

    parts: tuple[Any, Any, Any]
    clocks: Array
    gains: Array

    @property
    def turn(self) -> Array:
        """The first part whose clock is earliest."""
        descents, evolution, covariance = self.clocks
        population = jnp.where(evolution <= covariance, _EVOLUTION, _COVARIANCE)
        return jnp.where(descents <= smaller(evolution, covariance), _DESCENTS, population)


class Portfolio(Method):
    """The part whose clock is earliest takes the next block, which moves its clock by 1 over its share.

    A block of ``size`` points holds as many descents as fit.
    """

    size: int = static()
    dim: int = static()
    uses_gradient: bool = static()
    uses_residuals: bool = static()
    is_serial: bool = static(default=False)
    needs_slopes = False
    fits_any_batch = True
    spares_by_first = True

    @property
    def block(self) -> int:
        return self.size

    def in_blocks(self, problem: Problem, batch: int) -> "Portfolio":
        return self.replace(size=batch * -(-self.size // batch), is_serial=batch == 1 and not self.uses_gradient)

    @property
    def _evolution(self) -> InBlocks:
        return InBlocks(_MEMBERS, 0, self.size) if self.dim > DENSE_DIMENSIONS else InBlocks(_MEMBERS, size=self.size)

    @property
    def _covariance(self) -> Any:
        return Restarts.of(self.size, round(_POPULATION * usual_population(self.dim)))

    @property
    def _width(self) -> int:
        """The points of a block that one descent takes."""
        return self.size if self.dim > DENSE_DIMENSIONS else 1 if self.uses_gradient else self.dim + 1

    @property
    def _count(self) -> int:
        return self.size // self._width

    def _each(self, function: Any, *args: Any) -> Any:
        """Map over the descents. A lone one keeps its branches."""
        if self._count > 1:
            return jax.vmap(function)(*args)
        return indexed(function(*indexed(args, 0)), None)

    def start_block(self, problem: Problem, trials: Trial) -> _Memory:
        def begin(number: Array) -> Any:
            if self.dim > DENSE_DIMENSIONS:
                return LimitedMemory.begin(problem.domain, first)
            kind = GaussNewton if self.uses_residuals else SerialBfgs if self.is_serial else Bfgs
            return Descents.begin(kind, problem.domain, first, number, self._width)

        first = trials.least()
        populations = self._evolution.start_block(problem, trials), self._covariance.postponed(problem, first)
        clocks = jnp.stack([real(0), real(_HEAD_START), real(_WAIT)])
        return _Memory((self._each(begin, jnp.arange(self._count)), *populations), clocks, jnp.zeros_like(clocks))

    def _starts(self, problem: Problem, is_needed: Array, random: Draws) -> tuple[Array, Array]:
        """A block of random starts, and uniform numbers for each descent. In a region they are costly to compile."""

        def draw(_: Any) -> tuple[Array, Array]:
            return random.each(problem.domain.draw_start, self.size), random.uniform(u.size).reshape(u.shape)

        anywhere, u = (real_zeros(s) for s in [(self.size, self.dim), (self._count, self._width * self.dim + 2)])
        return when(is_needed, draw, (anywhere, u))

    def _descended(self, problem: Problem, run: Run, trial: Trial) -> Run:
        own = jax.tree.map(lambda a: a[: self._count * self._width].reshape(self._count, -1, *a.shape[1:]), trial)
        return run.replace(
            memory=self._each(lambda one, trials: one.told(problem.domain, run, trials), run.memory, own)
        )

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[_Memory, Array]:
        def descend(old: Any) -> tuple[Any, Array]:
            descents, points = self._each(
                lambda one, anywhere, u: one.propose(problem.domain, run, anywhere, u, self.uses_gradient),
                old[0],
                anywhere[:used].reshape(self._count, self._width, self.dim),
                u,
            )
            return descents, jnp.concatenate([points.reshape(used, self.dim), anywhere[used:]])

        def evolve(old: Any) -> tuple[Any, Array]:
            members, points = self._evolution.challengers(problem.domain, old[0], random)
            return members, jnp.where(members.needs_starts, anywhere, points)

        def restart(old: Any) -> Any:
            return self._covariance.restarted(problem, old, run.best, u[0, 0], anywhere[0])

        descents, members, strategy = run.memory.parts
        descends, evolves, samples = (run.memory.turn == part for part in _PARTS)
        used, restarts = self._count * self._width, samples & strategy.is_spent
        seeks_start = descends & (jnp.any(descents.needs_starts) | (used < self.size))
        anywhere, u = self._starts(problem, seeks_start | (evolves & members.needs_starts) | restarts, random)
        descents, points = when(descends, descend, (descents, anywhere))
        members, points = when(evolves, evolve, (members, points))
        strategy = when(restarts, restart, strategy)
        strategy, points = when(samples, lambda old: self._covariance.sampled(old[0], random), (strategy, points))
        return run.memory.replace(parts=(descents, members, strategy)), points

    def has_enough(self, run: Run, trials: Trial) -> Array:
        descents = indexed(run.memory.parts[_DESCENTS], 0)
        return (run.memory.turn == _DESCENTS) & descents.has_enough(trials) & (self._count == 1)

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        def told(part: int, update: AnyFunction) -> Any:
            own = run.memory.parts[part]
            return when(
                run.memory.turn == part, lambda own: update(problem, run.replace(memory=own), trial).memory, own
            )

        descents = told(_DESCENTS, self._descended)
        parts = descents, told(_EVOLUTION, self._evolution.update), told(_COVARIANCE, self._covariance.update)
        return run.replace(memory=_Memory(parts, *self._charged(run, trial, descents)), nit=run.nit + 1)

    def _charged(self, run: Run, trial: Trial, descents: Any) -> tuple[Array, Array]:
        """The clocks and the gains, once the part whose turn it was has paid for its block."""
        old, is_due, found = run.memory, jnp.arange(3) == run.memory.turn, least(trial.value)
        gain = jnp.where(is_gain(found, run.fun), run.fun - found, 0)
        gains = jnp.where(is_due, (1 - _FADING) * old.gains + gain, old.gains)
        extra, wait = self._favour(old.parts[_DESCENTS], descents)
        shares = jnp.stack([real(1), real(1), real(_COVARIANCE_SHARE)])
        shares *= 1 + _REWARD * jnp.where(gains / jnp.sum(gains) > 0, gains / jnp.sum(gains), 0)
        is_descent = jnp.arange(3) == _DESCENTS
        clocks = old.clocks + is_due * (jnp.mean(real(trial.counted)) / (shares + is_descent * extra) + wait)
        return clocks - least(clocks), gains

    def _favour(self, before: Any, after: Any) -> tuple[Any, Any]:
        """The descents' extra share, and how long they must wait if they have just proved slow."""
        if self.uses_residuals or self.dim > DENSE_DIMENSIONS:  # No population can rival them there.
            return _QUICK_SHARE, 0
        is_quick, count = jnp.all(after.is_quick), jnp.mean(real(after.count))
        extra = is_quick * _QUICK_SHARE / (1 + count / _TIRING) ** 2 + jnp.any(after.repeats > 0) * _REWARD
        return extra, (jnp.all(before.is_quick) & ~is_quick) * _WAIT
