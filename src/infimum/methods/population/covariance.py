"""Random search that learns the shape of the level sets, as Zabinsky et al. (1992, section 4) propose.

The updates are those of matrix adaptation (Beyer and Sendhoff 2017), with the negative weights
of Jastrebski and Arnold (2006) and the growing restarts of Auger and Hansen (2005).
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from infimum.base import checks
from infimum.base.arrays import as_divisor, dot, epsilon, integer, norm, pick, put, real, real_zeros, repeat, select
from infimum.base.draws import Draws
from infimum.base.pytree import Node, static
from infimum.engine.loops import when
from infimum.methods.population.adaptation import Rates, has_settled, log_weights, ranks_among, widened
from infimum.methods.population.generations import Generations
from infimum.problem.problem import Problem
from infimum.search.method import Method
from infimum.search.run import Run, Trial, counting

# Values that range over less than this share of their distance from the best will not overtake it.
_HOPELESS = 1e-3
# The range of values is not trusted before this many generations.
_FIRST_GENERATIONS = 3
# The generations that a search waits for a gain.
_PATIENCE = 30


class _Strategy(Node):
    """Trials are mean + root z for standard normal z, in units of the domain's widths."""

    mean: Array
    root: Array
    path: Array
    size: Array
    generations: Array
    record: Array
    last_gain: Array
    recent_range: Array


class _Memory(Node):
    strategy: _Strategy
    normals: Array
    values: Array
    overshoots: Array
    count: Array
    aim: Array
    spare: Array  # A start for the next restart.
    extent: Array


class CovarianceSearch(Method):
    """Draw generations of normal trials, and fit their mean, scale and shape to the better half.

    It uses ranks alone, so it suits ill-conditioned, kinked and rugged objectives. When it has
    settled, it restarts with twice the population. ``nit`` counts generations. Under noise it
    recommends its mean, and does not restart. With ``batch=n`` a generation is one or more blocks of n.

    Args:
        spread: The first deviation, as a share of the domain's width.
        population: The first population; by default 4 + 3 ln(dim), and thrice that under noise.
        doublings: How often the population may double.

    >>> bool(im.minimize(im.problems.rosenbrock(4), im.CovarianceSearch(), key=0, max_evals=8000).fun < 1e-6)
    True
    """

    spread: float = 0.2
    population: int | None = static(default=None)
    doublings: int = static(default=3)
    recommends = True

    def __post_init__(self) -> None:
        checks.positive("spread", self.spread)
        population = None if self.population is None else checks.size("population", self.population, 4)
        self._set(population=population, doublings=checks.size("doublings", self.doublings, 0))

    def prepare(self, problem: Problem) -> Method:
        population = self.population or usual_population(problem.domain.dim) * (3 if problem.noisy else 1)
        return self.replace(population=population, doublings=0 if problem.noisy else self.doublings)

    def in_blocks(self, problem: Problem, batch: int) -> Method:
        return Generations.of(batch, self.population or 0, self.spread, self.doublings)

    @property
    def _capacity(self) -> int:
        return int((self.population or 0) * 2**self.doublings)

    def _fresh(self, mean: Array, size: Array) -> _Strategy:
        root, infinity = real(self.spread * jnp.eye(len(mean))), real(jnp.inf)
        return _Strategy(
            mean=mean,
            root=root,
            path=jnp.zeros_like(mean),
            size=size,
            generations=integer(0),
            record=infinity,
            last_gain=integer(0),
            recent_range=real(0),
        )

    def start(self, problem: Problem, trial: Trial) -> _Memory:
        point, zeros = trial.point, real_zeros(self._capacity)
        strategy, normals = self._fresh(point, integer(self.population)), jnp.outer(zeros, zeros[:1] * point)
        return _Memory(
            strategy=strategy,
            normals=normals,
            values=zeros,
            overshoots=zeros,
            count=integer(0),
            aim=point,
            spare=point,
            extent=problem.domain.extent(point),
        )

    def propose(self, problem: Problem, run: Run, random: Draws) -> tuple[_Memory, Array]:
        memory, strategy, z = run.memory, run.memory.strategy, random.normal(problem.domain.dim)
        aim = strategy.mean + memory.extent * dot(strategy.root, z)
        is_first = (strategy.generations == 0) & (memory.count == 0)
        spare = when(is_first, lambda _: problem.domain.draw_start(random), memory.spare)
        memory = memory.replace(normals=put(memory.normals, memory.count, z), aim=aim, spare=spare)
        return memory, problem.domain.project(aim, run.best)

    def _noise_index(self, problem: Problem, run: Run) -> tuple[Any, Any]:
        """A generation shares its common noise, though its points come one at a time."""
        return problem._clock - run.memory.count, 0

    def iterate(self, run: Run) -> Array:
        return run.memory.strategy.mean

    def update(self, problem: Problem, run: Run, trial: Trial) -> Run:
        memory = run.memory
        overshoot = jnp.sum(((trial.point - memory.aim) / memory.extent) ** 2)
        memory = memory.replace(
            values=put(memory.values, memory.count, trial.value),
            overshoots=put(memory.overshoots, memory.count, overshoot),
            count=memory.count + 1,
        )
        is_complete = memory.count == memory.strategy.size

        def next_generation(carry: tuple[_Strategy, Array]) -> tuple[_Strategy, Array]:
            # In a batch, runs in mid-generation would lengthen its loops.
            whole = memory.replace(strategy=carry[0], count=jnp.where(is_complete, memory.count, 0))
            strategy, best = _adapted(whole, self.population or 0), carry[1]
            if problem.domain.has_integers:
                strategy = strategy.replace(
                    root=widened(strategy.root, problem.domain.integer_spacing(best) / memory.extent)
                )
            if problem.noisy:
                mean = problem.domain.project(strategy.mean, best)
                return strategy, problem.domain.retract(best + (mean - best) / (1 + strategy.generations / 8), best)
            restarted = self._fresh(memory.spare, jnp.minimum(2 * strategy.size, self._capacity))
            return select(_is_spent(strategy, memory.extent, run.fun), restarted, strategy), best

        strategy, best = when(is_complete, next_generation, (memory.strategy, run.best))
        memory = memory.replace(strategy=strategy, count=jnp.where(is_complete, 0, memory.count))
        return counting(run.replace(best=best), memory, is_complete)


def usual_population(dim: int) -> int:
    """Hansen's default."""
    return 4 + int(3 * math.log(dim))


def _adapted(memory: _Memory, piece: int) -> _Strategy:
    """The strategy after one generation. It goes ``piece`` trials at a time, since most of the room is seldom used."""

    def ranks(keys: Array) -> Array:
        return ranks_among(keys, memory.count, piece)

    def add(turn: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
        is_due = jnp.arange(len(z) // piece) == turn
        better, worse, normals = (pick(a.reshape(-1, piece, *a.shape[1:]), is_due) for a in (good, bad, z))
        shift, moment = rates.sums(better, worse, normals)
        return totals[0] + shift, totals[1] + moment

    old, z, dim = memory.strategy, memory.normals, len(memory.aim)
    is_used = jnp.arange(len(z)) < old.size
    lowest = jnp.min(jnp.where(is_used, memory.values, jnp.inf))
    # The largest float is a common way to say "not here", and is no measure of the values' scale.
    excess = jnp.where(is_used & (memory.values < jnp.finfo(z.dtype).max ** 0.75), memory.values - lowest, 0)
    # A trial that was pulled back into the domain pays for the distance, at the generation's own scale.
    typical = jnp.max(jnp.where(is_used & (ranks(memory.values) <= old.size // 2), excess, 0))
    scale = jnp.where(typical > 0, typical, as_divisor(jnp.max(excess)))
    penalty = scale * memory.overshoots / jnp.sum(old.root**2) * dim / 2
    order = ranks(memory.values - jnp.where(lowest < jnp.inf, lowest, 0) + penalty)
    good, bad = (jnp.where(is_used, weights, 0) for weights in log_weights(order, old.size))
    good, bad = good / jnp.sum(good), bad / -jnp.sum(bad)
    rates = Rates.of(1 / jnp.sum(good**2), dim)
    shift, moment = repeat(memory.count // piece, add, (jnp.zeros_like(old.mean), jnp.zeros_like(old.root)))
    root, path = rates.adapted(old.root, old.path, shift, moment)
    return old.replace(
        mean=old.mean + memory.extent * dot(old.root, shift),
        root=root,
        path=path,
        generations=old.generations + 1,
        record=jnp.minimum(old.record, lowest),
        last_gain=jnp.where(lowest < old.record, old.generations, old.last_gain),
        recent_range=jnp.maximum(old.recent_range / 2, jnp.max(excess)),
    )


def _is_spent(strategy: _Strategy, extent: Array, best_value: Array) -> Array:
    """Whether precision has run out, the run is stuck, or it has closed in on something worse than the best."""
    deviation, waited = norm(strategy.root) * extent, strategy.generations - strategy.last_gain
    floor = jnp.maximum(4 * epsilon() * jnp.abs(strategy.record), _HOPELESS * (strategy.record - best_value))
    is_level = (strategy.generations > _FIRST_GENERATIONS) & (strategy.recent_range <= floor)
    return is_level | has_settled(deviation, strategy.mean, extent, waited, strategy.size, _PATIENCE)
