"""Differential evolution (Storn and Price 1997), adapted as in JADE (Zhang and Sanderson 2009), with restarts."""

import math

import jax.numpy as jnp
from jax import Array

from infimum.base import checks
from infimum.base.arrays import integer, least, pick, real, real_zeros, select, smaller
from infimum.base.draws import Draws
from infimum.base.pytree import Node, static
from infimum.engine.loops import when
from infimum.methods.population.adaptation import has_collapsed, has_settled
from infimum.problem.domain import Domain
from infimum.problem.problem import Problem
from infimum.search.method import Method
from infimum.search.protocol import fresh_starts
from infimum.search.run import Run, Trial

_FIRST_STEP = 0.5  # JADE's first mean of F.
_FIRST_CROSSOVER = 0.8  # Above JADE's 0.5, since most real variables interact.
_STEP_SCALE = 0.1  # Of F's Cauchy law, as in JADE.
_CROSSOVER_SCALE = 0.2  # Of CR's normal law: twice JADE's, for a small population to learn from.
_LEARNING = 0.2  # The share of the way to its successes that a mean moves in a generation; JADE's largest.
_TOURNAMENT = 6  # A leader is the best of so many members, which needs no ranking.
_PULL = 2.0  # The step toward the leader is this many times F, which pays when evaluations are few.


class _Memory(Node):
    """Members in blocks, of which ``used`` take part. ``points`` has them, and then those that they last replaced."""

    points: Array
    values: Array
    used: Array
    # Blocks since the last restart, and generations since the best member last gained.
    age: Array
    waited: Array
    # The means of F and CR, and each trial's own.
    means: Array
    drawn: Array

    @property
    def needs_starts(self) -> Array:
        """Whether the population is still being filled."""
        return self.age < self.used


class DifferentialEvolution(Method):
    r"""Improve a population by the differences between its members. It needs no smoothness and no scale.

    Member x is challenged by $x + \min(2F, 1)(x_{lead} - x) + F(x_1 - x_2)$, of which each variable is taken with
    chance CR. The leader is the best of six members, $x_1$ is another, and $x_2$ may also be one that was replaced.
    Each trial draws its own F and CR, whose means follow the gains that they made (Zhang and Sanderson 2009;
    Tanabe and Fukunaga 2013). When the population has collapsed, it restarts at twice the size.
    ``nit`` counts generations. It compares single readings, so under noise wrap it in ``Averaged``.

    Args:
        population: The first population, which is also the block; by default 10 + 4 dim.
        doublings: How often the population may double. Room for the largest is held from the start.

    >>> found = im.minimize(im.problems.rosenbrock(4), im.DifferentialEvolution(), key=0, max_evals=20_000)
    >>> bool(found.fun < 1e-6)
    True
    """

    population: int | None = static(default=None)
    doublings: int = static(default=3)

    def __post_init__(self) -> None:
        checks.require("doublings", self.doublings, lambda v: v <= 12, "at most 12, since each doubles the memory")
        population = None if self.population is None else checks.size("population", self.population, 4)
        self._set(population=population, doublings=checks.size("doublings", self.doublings, 0))

    @property
    def block(self) -> int | None:
        return self.population

    def prepare(self, problem: Problem) -> Method:
        return self.replace(population=self.population or 10 + 4 * problem.domain.dim)

    def in_blocks(self, problem: Problem, batch: int) -> "DifferentialEvolution":
        return self if batch == self.block else InBlocks(self.population, self.doublings, batch)

    @property
    def _pieces(self) -> int:
        """The blocks of the first population."""
        return max(round((self.population or 0) / (self.block or 1)), math.ceil(4 / (self.block or 1)))

    def start_block(self, problem: Problem, trials: Trial) -> _Memory:
        members = jnp.broadcast_to(trials.point, (self._pieces * 2**self.doublings, *trials.point.shape))
        values = jnp.broadcast_to(trials.value, members.shape[:2])
        drawn = real_zeros((2, len(trials.value)))
        return _Memory(
            jnp.stack([members, members]), values, integer(self._pieces), integer(1), real(0), _first_means(), drawn
        )

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[_Memory, Array]:
        memory, points = self.challengers(problem.domain, run.memory, random)
        return memory, when(memory.needs_starts, lambda _: fresh_starts(self, problem, random, len(points)), points)

    def challengers(self, domain: Domain, memory: _Memory, random: Draws) -> tuple[_Memory, Array]:
        """A trial for each member of the block whose turn it is."""
        (blocks, size, dim), piece = memory.points.shape[1:], memory.age % memory.used
        u, z = random.uniform((dim + 4) * size).reshape(-1, size), random.normal(3 * size).reshape(3, size)
        step = smaller(jnp.abs(memory.means[0] + _STEP_SCALE * z[0] / z[1]), 1)
        crossover = jnp.clip(memory.means[1] + _CROSSOVER_SCALE * z[2], 0, 1)

        # Members are in no order, so neighbours make as fair a tournament as any.
        count = memory.used * size
        entrants = _wrapped(integer(u[0] * count) + jnp.arange(min(_TOURNAMENT, self._pieces * size))[:, None], count)
        scores = _rows(memory.values.reshape(-1), entrants)
        leader = jnp.min(jnp.where(scores == jnp.min(scores, axis=0), entrants, count), axis=0)
        own = piece * size + jnp.arange(size)
        first = _wrapped(own + 1 + integer(u[1] * (count - 1)), count)
        other = integer(u[2] * (2 * count - 1))
        second = _wrapped(first + 1 + _wrapped(other, count - 1), count) + jnp.where(
            other < count - 1, 0, blocks * size
        )
        lead, one, two, parents = _rows(memory.points.reshape(-1, dim), jnp.stack([leader, first, second, own]))

        mutants = parents + smaller(_PULL * step, 1)[:, None] * (lead - parents) + step[:, None] * (one - two)
        is_crossed = (crossover[:, None] > u[4:].T) | (jnp.arange(dim) == integer(u[3] * dim)[:, None])
        points = jnp.where(is_crossed, mutants, parents)
        if domain.bounds is not None:  # Halfway to a bound, lest the population should pile up on it.
            inside = jnp.clip(points, *domain.bounds)
            points = jnp.where(inside == points, points, inside / 2 + parents / 2)
        return memory.replace(drawn=jnp.stack([step, crossover])), points

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        old, blocks = run.memory, jnp.arange(len(run.memory.values))
        is_piece, is_new, is_used = blocks == old.age % old.used, old.needs_starts, (blocks < old.used)[:, None]
        wins = is_piece[:, None] & ((trial.value <= old.values) | is_new)
        is_taken = (jnp.arange(2) == 0)[:, None, None, None] | is_new
        gains = pick(old.values, is_piece) - trial.value
        new = old.replace(
            points=jnp.where(wins[..., None], jnp.where(is_taken, trial.point, old.points[0]), old.points),
            values=jnp.where(wins, trial.value, old.values),
            age=old.age + 1,
            means=_adapted(old, jnp.where(~is_new & (gains > 0) & (gains < jnp.inf), gains, 0)),
        )
        record, found = jnp.min(jnp.where(is_used, old.values, jnp.inf)), least(trial.value)
        new = new.replace(waited=jnp.where(is_new | (found < record), 0, old.waited + 1 / real(old.used)))

        # One block is a fair sample of the population's extent. To read it from the new table would store that twice.
        points = jnp.where(jnp.any(wins, axis=0)[:, None], trial.point, pick(old.points[0], is_piece))
        points = points if len(points) >= 4 else new.points[0, : self._pieces].reshape(-1, len(run.best))
        extent = problem.domain.extent(run.best)
        deviation, record = jnp.max(jnp.abs(points - points[0]), axis=0), smaller(found, record)
        is_spent = has_collapsed(jnp.max(jnp.where(is_used, new.values, -jnp.inf)) - record, record, run.fun)
        is_spent |= has_settled(deviation, points[0], extent, new.waited, old.used * len(trial.value))
        used = jnp.minimum(2 * old.used, len(blocks))
        restarted = new.replace(used=used, age=integer(0), means=_first_means())
        nit = run.nit + integer(new.age % new.used == 0)
        return run.replace(memory=select(is_spent & ~is_new, restarted, new), nit=nit)


class InBlocks(DifferentialEvolution):
    """With a population of whole blocks of ``size``, which are challenged in turn."""

    size: int = static(default=1)

    @property
    def block(self) -> int:
        return self.size


def _first_means() -> Array:
    return jnp.stack([real(_FIRST_STEP), real(_FIRST_CROSSOVER)])


def _wrapped(index: Array, count: Array) -> Array:
    """``index % count`` for an index below twice the count, without a division."""
    return jnp.where(index < count, index, index - count)


def _rows(table: Array, indices: Array) -> Array:
    return table.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _adapted(memory: _Memory, gains: Array) -> Array:
    """Toward the mean of CR and the Lehmer mean of F, which favours long steps, both weighted by the gains."""
    weights = gains / jnp.max(gains) * jnp.stack([memory.drawn[0], jnp.ones_like(gains)])
    successful = jnp.sum(weights * memory.drawn, axis=1) / jnp.sum(weights, axis=1)
    return jnp.where(
        successful >= 0, memory.means + _LEARNING / memory.used * (successful - memory.means), memory.means
    )
