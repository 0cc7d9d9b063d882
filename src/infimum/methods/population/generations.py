"""Covariance search by blocks, whose population can grow without end in fixed memory.

Offspring are ranked in groups of a few blocks, which saved searches call a ``brood``. A generation is a number of
those, whose weighted sums are all that is kept. So batched runs rank at the same steps, whatever their populations.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from infimum.base.arrays import as_divisor, dot, integer, larger, least, pick, put, real, real_zeros, select, smaller
from infimum.base.draws import Draws
from infimum.base.pytree import Node, static
from infimum.engine.loops import when
from infimum.methods.parts.gradients import scale_at
from infimum.methods.population.adaptation import (
    Rates,
    deviations,
    has_collapsed,
    has_settled,
    log_weights,
    ranks,
    widened,
)
from infimum.problem.domain import Domain
from infimum.problem.problem import Problem
from infimum.search.method import Method
from infimum.search.run import Run, Trial

_DENSE_DIMENSIONS = 100  # Above this, a matrix takes too long to learn, and only its diagonal is kept.
_FALL = 0.5  # Under noise, a fall of the median counts if it is this share of the values' quartile range.
_WAIT = 5  # Without one for so many generations a variable, and thrice that more, the population doubles.
_NARROWEST = 0.03  # A restart at the best point has down to this share of the first spread.


class _Offspring(Node):
    normals: Array
    values: Array
    overshoots: Array
    filled: Array


class _Sums(Node):
    """Over the broods of this generation: of z and z z' by their weights, and of the values' median and range."""

    shift: Array
    moment: Array
    median: Array
    spread: Array
    broods: Array


class _Watch(Node):
    """The least value (under noise, the median at its last real fall), and the generations since."""

    record: Array
    waited: Array
    spread: Array


class Strategy(Node):
    """Trials are mean + units * (root z), ``broods`` broods to a generation."""

    mean: Array
    units: Array
    root: Array
    path: Array
    broods: Array
    brood: _Offspring
    sums: _Sums
    watch: _Watch
    restarts: Array
    is_spent: Array


class Generations(Method):
    """Broods of ``pieces`` blocks of ``size`` points. Restarts are in turn global and larger, and local.

    Under noise it never restarts. It doubles the population when the median stops falling, which the
    ranks make proof against outliers, and recommends the average of its means since the last fall.
    """

    size: int = static()
    pieces: int = static()
    spread: float
    doublings: Any
    recommends = True

    @classmethod
    def of(cls, size: int, population: int, spread: float = 0.2, doublings: int = 16) -> "Generations":
        """With blocks of ``size`` points, and a first population of about ``population``."""
        pieces = max(round(population / size), math.ceil(4 / size))
        return cls(size=size, pieces=pieces, spread=spread, doublings=doublings)

    @property
    def block(self) -> int:
        return self.size

    def start(self, problem: Problem, trial: Trial) -> Strategy:
        dim, zero, zeros = len(trial.point), real(0), jnp.zeros_like(trial.point)
        root = real(self.spread * (jnp.eye(dim) if dim <= _DENSE_DIMENSIONS else jnp.ones(dim)))
        blank = real_zeros((self.pieces, self.size))
        return Strategy(
            mean=trial.point,
            units=_units(problem.domain, trial.point),
            root=root,
            path=zeros,
            broods=real(1),
            brood=_Offspring(normals=blank[..., None] * zeros, values=blank, overshoots=blank, filled=integer(0)),
            sums=_Sums(shift=zeros, moment=jnp.zeros_like(root), median=zero, spread=zero, broods=zero),
            watch=_Watch(record=real(jnp.inf), waited=zero, spread=zero),
            restarts=integer(0),
            is_spent=jnp.asarray(False),
        )

    def start_block(self, problem: Problem, trials: Trial) -> Strategy:
        """A block has been paid for, so it begins at the best of one."""
        return self.start(problem, trials.least())

    def _plan(self, restarts: Array, u: Array) -> tuple[Array, Array, Array]:
        """For a restart: whether it is from a uniform point, its share of the first spread, and its doublings."""
        is_global = restarts % 2 == 1
        narrower = jnp.where(is_global | (restarts == 0), 1, _NARROWEST**u)
        return is_global, narrower, jnp.where(is_global, (restarts + 1) // 2, 0)

    def restarted(self, problem: Problem, old: Strategy, best: Array, u: Array, anywhere: Array) -> Strategy:
        """The next strategy, from a uniform number and a random start."""
        domain, restarts = problem.domain, old.restarts + 1
        (is_global, narrower, doublings), fresh = self._plan(restarts, u), self.start(problem, Trial(best, real(0)))
        return fresh.replace(
            mean=jnp.where(is_global, anywhere, best),
            units=jnp.where(is_global, _widths(domain, best), fresh.units),
            root=fresh.root * narrower,
            broods=real(1 << jnp.minimum(doublings, self.doublings)),
            restarts=restarts,
            brood=old.brood,
        )

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[Strategy, Array]:
        def restart(old: Strategy) -> Strategy:
            return self.restarted(problem, old, run.best, random.uniform(), problem.domain.draw_start(random))

        return self.sampled(run.memory if problem.noisy else when(run.memory.is_spent, restart, run.memory), random)

    def sampled(self, old: Strategy, random: Draws) -> tuple[Strategy, Array]:
        """The next block of a strategy that is not spent."""
        z = random.normal(self.size * len(old.mean)).reshape(self.size, -1)
        brood = old.brood.replace(normals=self._with_piece(old.brood.normals, old.brood, z))
        return old.replace(brood=brood), old.mean + old.units * _shaped(old.root, z)

    def _with_piece(self, rows: Array, brood: _Offspring, piece: Array) -> Array:
        return piece[None] if self.pieces == 1 else put(rows, brood.filled, piece)

    def iterate(self, run: Run) -> Array:
        return run.memory.mean

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        old, brood = run.memory, run.memory.brood
        moves = _shaped(old.root, pick(brood.normals, jnp.arange(self.pieces) == brood.filled))
        overshoots = jnp.sum(((trial.point - (old.mean + old.units * moves)) / old.units) ** 2, axis=1)
        brood = brood.replace(
            values=self._with_piece(brood.values, brood, trial.value),
            overshoots=self._with_piece(brood.overshoots, brood, overshoots),
            filled=(brood.filled + 1) % self.pieces,
        )

        def learn(run: Run) -> Run:
            return self._after_ranking(problem, run.replace(memory=run.memory.replace(brood=brood)))

        # The brood stays outside the branch, which then has less to carry.
        run = run.replace(memory=old.replace(brood=None))
        learnt = learn(run) if self.pieces == 1 else when(brood.filled == 0, learn, run)
        return learnt.replace(memory=learnt.memory.replace(brood=brood))

    def _after_ranking(self, problem: Problem, run: Run) -> Run:
        old, dim, count = run.memory, len(run.best), self.pieces * self.size
        z, values = old.brood.normals.reshape(count, dim), old.brood.values.reshape(count)
        order = ranks(values)
        low, median, high = (pick(values, order == count * quarter // 4) for quarter in (1, 2, 3))
        # A trial that was pulled back into the domain pays for the distance, in ranks.
        order = ranks(order + count / 4 * old.brood.overshoots.reshape(count) * dim / jnp.sum(old.root**2))
        raw = np.log((count + 1) / 2 / np.arange(1, count + 1))
        good, bad = log_weights(order, count)
        good, bad = good / float(raw[raw > 0].sum()), bad / float(-raw[raw < 0].sum())
        parents = float(raw[raw > 0].sum() ** 2 / np.sum(raw[raw > 0] ** 2))
        rates = Rates.of(parents * old.broods, dim, is_diagonal=old.root.ndim == 1)
        shift, moment = rates.sums(good, bad, z, is_diagonal=old.root.ndim == 1)
        spread = (high - low) if problem.noisy else median - least(values)
        sums = _Sums(
            shift=old.sums.shift + shift,
            moment=old.sums.moment + moment,
            median=old.sums.median + median,
            spread=old.sums.spread + smaller(spread, jnp.inf),
            broods=old.sums.broods + 1,
        )
        shift = sums.shift / old.broods
        root, path = rates.adapted(old.root, old.path, shift, sums.moment / old.broods)
        if problem.domain.has_integers:
            root = widened(root, problem.domain.integer_spacing(run.best) / old.units)
        new = old.replace(mean=old.mean + old.units * _shaped(old.root, shift), root=root, path=path)
        new = new.replace(sums=jax.tree.map(jnp.zeros_like, sums))
        if problem.noisy:
            following = _under_noise(problem.domain, run.replace(memory=new), sums)
        else:
            following = run.replace(memory=_watched(new, least(values), sums.spread / old.broods, run.fun, count))
        run = select(
            sums.broods >= old.broods, following.replace(nit=run.nit + 1), run.replace(memory=old.replace(sums=sums))
        )
        return run.replace(memory=run.memory.replace(brood=None))


def _shaped(root: Array, z: Array) -> Array:
    return z * root if root.ndim == 1 else dot(z, root.T)


def _widths(domain: Domain, point: Array) -> Array:
    extent = domain.extent(point)
    return as_divisor(extent)


def _units(domain: Domain, point: Array) -> Array:
    """The widths, unless they are so much larger than x that they can only mean no bound."""
    widths, own = _widths(domain, point), scale_at(domain, point)
    return jnp.where(jnp.max(own / widths) < 0.1, own / 5, widths)


def _watched(strategy: Strategy, lowest: Array, spread: Array, best_value: Array, count: int) -> Strategy:
    """Marked as spent if precision has run out, it is stuck, or it has closed in on something worse than the best."""
    old, deviation = strategy.watch, deviations(strategy.root) * strategy.units
    watch = _Watch(
        record=smaller(lowest, old.record),
        waited=jnp.where(lowest < old.record, 0, old.waited + 1),
        spread=larger(jnp.where(old.spread < jnp.inf, old.spread / 2, 0), spread),
    )
    is_level = has_collapsed(watch.spread, watch.record, best_value) & (old.record < jnp.inf)
    is_spent = has_settled(deviation, strategy.mean, strategy.units, watch.waited, count * strategy.broods)
    return strategy.replace(watch=watch, is_spent=is_level | is_spent)


def _under_noise(domain: Domain, run: Run, sums: _Sums) -> Run:
    strategy, old = run.memory, run.memory.watch
    median, spread = sums.median / sums.broods, sums.spread / sums.broods
    has_fallen = ~(median >= old.record - _FALL * spread / jnp.sqrt(sums.broods))
    waited = jnp.where(has_fallen, 0, old.waited + 1)
    doubles = waited >= _WAIT * (3 + len(run.best))
    # Here ``spread`` holds the weight of the means that the recommended point averages.
    weight = jnp.where(has_fallen, 0, old.spread * (1 - 1 / (8 + waited))) + sums.broods
    watch = _Watch(record=jnp.where(has_fallen | doubles, median, old.record), waited=waited * ~doubles, spread=weight)
    best = domain.retract(run.best + (strategy.mean - run.best) * (sums.broods / weight), run.best)
    strategy = strategy.replace(watch=watch, broods=strategy.broods * jnp.where(doubles, 2, 1))
    return run.replace(best=best, fun=median, memory=strategy)
